"""The user's functions as objectives and Hessians: counted, kept to the free variables, and their answers checked."""
