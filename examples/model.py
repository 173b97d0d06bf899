"""A model file for the command line: a taut string, sagging under its weight onto a bumpy floor.

    sparsetr check examples/model.py
    sparsetr run examples/model.py --n 2000 --load 1.5 --plot string.png

It minimises length plus potential energy over the heights u of n nodes, with both ends held at zero.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds


def problem(n=500, load=1.8):
    """Each argument becomes an option. A model with none can define these names at the top level instead."""
    h = 1 / (n + 1)
    t = h * np.arange(1, n + 1)
    floor = -0.12 + 0.04 * np.cos(6 * np.pi * t)
    slope = sparse.diags_array([1 / h, -1 / h], offsets=[0, -1], shape=(n + 1, n), format="csr")

    def fun(u):
        return h * np.sum(np.hypot(1, slope @ u)) + load * h * np.sum(u)

    def jac(u):
        s = slope @ u
        return h * (slope.T @ (s / np.hypot(1, s))) + load * h

    def hess(u):
        return slope.T @ sparse.diags_array(h / np.hypot(1, slope @ u) ** 3) @ slope

    return {"fun": fun, "jac": jac, "hess": hess, "x0": np.zeros(n), "bounds": Bounds(floor, np.inf)}
