"""The estimation of the noise in f and in its gradient."""
