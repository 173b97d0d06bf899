"""Tests of the user's derivatives."""
