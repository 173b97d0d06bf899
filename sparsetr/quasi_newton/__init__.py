"""Secant approximations of the Hessian."""
