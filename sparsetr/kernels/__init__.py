"""Compiled loops over arrays. They hold no policy."""
