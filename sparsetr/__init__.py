"""Bound-constrained minimisation at scale, by an interior trust-region reflective method."""
