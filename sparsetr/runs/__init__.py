"""A run from start to result: assembling the solver, reports and checkpoints."""
