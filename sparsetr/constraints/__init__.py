"""Constraints beyond bounds, by sequential quadratic programming on the one loop."""
