"""Finite differences for gradients, Jacobians and Hessians, with every probe inside the bounds."""
