"""The providers of curvature. Each supplies a Hessian, a scaling, and the solver of the subproblem that suits them."""
