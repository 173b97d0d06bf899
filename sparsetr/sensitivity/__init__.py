"""What follows from the Hessian at a minimiser: its inverse, variances and samples."""
