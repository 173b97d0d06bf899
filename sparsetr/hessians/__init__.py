"""The Hessian as a symmetric operator, whether it is stored as a matrix or known by its products."""
