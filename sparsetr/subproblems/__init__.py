"""The trust-region subproblem (4.5) and its solvers, which take no notice of the bounds."""
