"""Constraints beyond bounds, as a layer on the one loop: it minimises an augmented Lagrangian, which changes as it goes."""
