"""Constraints beyond bounds, as a layer on the one loop: it minimises a changing augmented Lagrangian."""
