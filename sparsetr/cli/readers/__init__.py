"""Reading vectors and matrices from files, whose format is told from their contents.

Every fault is a `ValueError` that names the file, the line where there is one, and the cause.
"""
