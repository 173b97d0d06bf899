"""Checking what the user passes, before any of their functions is called."""
