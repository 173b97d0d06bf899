"""The public functions, and all checking of what the user passes to them."""
