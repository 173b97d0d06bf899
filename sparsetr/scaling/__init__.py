"""The diagonal scaling of the variables, and their typical sizes."""
