"""The user's functions, wrapped: counted, kept to the free variables, and with their answers checked."""
