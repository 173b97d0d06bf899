"""The `sparsetr` command. Nothing here imports NumPy until the arguments have been parsed."""
