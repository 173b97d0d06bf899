"""Correctors, which propose further trial points once f is known at the end of a step."""
