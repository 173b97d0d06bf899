"""The objective as a record of each evaluation, and the user's functions behind it."""
