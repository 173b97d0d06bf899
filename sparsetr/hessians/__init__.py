"""The Hessian as an operator, wherever its curvature comes from."""
