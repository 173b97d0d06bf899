"""CUTEst's constrained problems, from S2MPJ, in the forms that SciPy takes."""

import numpy as np
from inputs.sif import Sif
from optiprofiler.problem_libs.s2mpj import s2mpj_select
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

LARGEST = 30


def names(hock_schittkowski: bool) -> list[str]:
    """Those with at most 30 variables and rows: the collection of Hock and Schittkowski, or all the others."""
    found = s2mpj_select({"ptype": "ln", "maxdim": LARGEST, "maxlcon": LARGEST, "maxnlcon": LARGEST, "maxcon": LARGEST})
    return sorted(name for name in found if name.startswith("HS") == hock_schittkowski)


class Program:
    """Counts the distinct points at which f is evaluated, and those at which the rows are, with their derivatives."""

    def __init__(self, name: str):
        self.name, self._f, self._rows = name, Sif(name, "objgrps"), Sif(name, "congrps")
        source = self._f.source
        self.x0, self.bounds = self._f.reference.x0, Bounds(self._f.lower, self._f.upper)
        self.lower, self.upper = np.ravel(source.clower).astype(float), np.ravel(source.cupper).astype(float)
        self.has_objective = len(getattr(source, "objgrps", ())) > 0 or hasattr(source, "H")
        self.points, self.row_points = set(), set()
        self.fun, self.jac, self.hess = (_counted(f, self.points) for f in (self._f.fun, self._f.jac, self._f.hess))
        self.rows, self.jacobian = (_counted(f, self.row_points) for f in (self._rows.residuals, self._rows.jacobian))

    @property
    def cost(self) -> int:
        return max(len(self.points), len(self.row_points))

    def curvature(self, x, v):
        return self._rows.curvature(x, v)

    def constraints(self, derivatives: int):
        """With so many orders of derivatives."""
        given = [{}, {"jac": self.jacobian}, {"jac": self.jacobian, "hess": self.curvature}][derivatives]
        if self._rows.terms:
            return NonlinearConstraint(self.rows, self.lower, self.upper, **given)
        offset = self._rows.residuals(0 * self.x0)
        return LinearConstraint(self._rows.jacobian(self.x0), self.lower - offset, self.upper - offset)


def _counted(function, points):
    return lambda x: points.add(x.tobytes()) or function(x)
