"""Algorithm 1 as one loop, with its state, its stopping test and its checkpoints."""
