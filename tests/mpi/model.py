"""A small problem whose every callback is collective, so that ranks out of step cannot go unnoticed."""

from collections import Counter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import sparsetr


def cuts_for(layout, n, ranks):
    """Where the slices start and end. They are uneven, and two layouts leave a rank with none."""
    if ranks > 1 and layout in ("first_empty", "last_empty"):
        others = cuts_for("uneven", n, ranks - 1)
        return [0, *others] if layout == "first_empty" else [*others, n]
    return [round(n * (rank / ranks) ** 2) for rank in range(ranks + 1)]


class Model:
    """f = x'Kx/2 + sum(x^4)/4 - b'x on a grid, between bounds. With `saddle`, x = 0 is a saddle point.

    Attributes
    ----------
    calls
        How often each callback has run.
    fault
        If set, `fault(name, answer)` replaces each answer, after the callback's own collective.
    """

    def __init__(self, comm=None, layout="uneven", shape=(4, 6), saddle=False):
        self.comm, self.n = comm, shape[0] * shape[1]
        self.rank, ranks = (0, 1) if comm is None else (comm.rank, comm.size)
        self.cuts = cuts_for(layout, self.n, ranks)
        self.own = slice(*self.cuts[self.rank : self.rank + 2])
        lines = [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) for side in shape]
        self.K = sp.csr_array(sp.kronsum(*lines) - 0.8 * saddle * sp.identity(self.n))
        self.b = np.zeros(self.n) if saddle else 1.5 * np.sin(7 * np.arange(self.n) / self.n)
        self.lower, self.upper = np.full(self.n, -0.6), np.full(self.n, 0.6)
        if layout == "fixed":  # All that rank 0 holds, on two ranks or three.
            self.lower[: self.n // 4] = self.upper[: self.n // 4] = 0.1
        self.x0 = np.zeros(self.n) if saddle else np.full(self.n, 0.05)
        self.calls, self.fault, self.stateful, self._latest = Counter(), None, False, None

    def solve(self, **options):
        self.stateful = options.get("stateful", False)
        bounds = np.column_stack([self.lower, self.upper])[self.own]
        defaults = {"fun": self.fun, "x0": self.x0[self.own], "jac": self.jac, "bounds": bounds}
        return sparsetr.minimize(**defaults | {"comm": self.comm} | options)

    def fun(self, x):
        x = self._latest = self.whole(x, "fun")
        return self._answer("fun", x @ (self.K @ x / 2 + x**3 / 4 - self.b))

    def jac(self, x):
        return self._answer("jac", self.gradient(self._at(x, "jac"))[self.own])

    def hessp(self, x, v):
        x, v = self._at(x, "hessp"), self.whole(v, "hessp")
        return self._answer("hessp", (self.K @ v + 3 * x**2 * v)[self.own])

    def hess(self, x):
        matrix = self.hessian(self._at(x, "hess"))

        def matvec(v):
            return self._answer("matvec", (matrix @ self.whole(v, "matvec"))[self.own])

        return self._answer("hess", LinearOperator((x.size, x.size), matvec, dtype=float))

    def hess_approx(self, x):
        return self._answer("hess_approx", self.hessian(self._at(x, "hess_approx"))[self.own, self.own])

    def preconditioner(self, x, shift):
        matrix = self.hessian(self._at(x, "preconditioner")) + sp.diags(self.whole(shift, "preconditioner"))
        factors = splu(sp.csc_array(matrix))
        return self._answer(
            "preconditioner",
            lambda r: self._answer("inverse", factors.solve(self.whole(r, "inverse"))[self.own]),
        )

    def callback(self, x):
        return self._answer("callback", self.whole(x, "callback"))

    def gradient(self, x):
        return self.K @ x + x**3 - self.b

    def hessian(self, x):
        return sp.csr_array(self.K + sp.diags(3 * x**2))

    def whole(self, part, name):
        if self.comm is None:
            return part
        names, parts = zip(*self.comm.allgather((name, part)), strict=True)
        assert set(names) == {name}, f"the ranks are in different callbacks: {names}"
        return np.concatenate(parts)

    def _at(self, x, name):
        x = self.whole(x, name)
        assert np.all((self.lower == self.upper) | ((self.lower < x) & (x < self.upper)))
        assert not self.stateful or np.array_equal(x, self._latest)
        return x

    def _answer(self, name, answer):
        self.calls[name] += 1
        return answer if self.fault is None else self.fault(name, answer)
