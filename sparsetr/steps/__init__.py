"""From a solution of the subproblem to a strictly feasible step."""
