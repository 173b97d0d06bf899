"""Approximate inverses of H + C behind one interface, and the automatic choice between them."""
