"""The box, and the vector space through which every reduction goes."""
