"""Simulations that are no callbacks: the solver waits in a thread, and their results are kept in a record."""
