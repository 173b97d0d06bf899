"""From the scaled model at an iterate to a strictly feasible step."""
