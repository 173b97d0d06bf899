"""Sums of squares, as objectives for the solver."""
