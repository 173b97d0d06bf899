"""The primal-dual active-set method of Hintermüller, Ito and Kunisch (2002), as a user would write it with SciPy."""

import numpy as np
from scipy.sparse.linalg import splu


class ActiveSetLoop:
    """Starts from the last active set, and keeps its factors for as long as H and that set stay the same."""

    def __init__(self):
        self._side = self._factorised = None

    def solve(self, H, c, lower, upper, x):
        side = 1 * (x >= upper) - (x <= lower) if self._side is None else self._side
        while True:
            free, x = side == 0, np.where(side < 0, lower, np.where(side > 0, upper, 0.0))
            x[free] = self._factors(H, free).solve(-(H @ x + c)[free])
            g = H @ x + c
            self._side = np.where(free, 1 * (x > upper) - (x < lower), side * (side * g <= 0))
            if np.array_equal(self._side, side):
                return x
            side = self._side

    def _factors(self, H, free):
        if self._factorised is None or self._factorised[0] is not H or not np.array_equal(self._factorised[1], free):
            settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
            self._factorised = H, free, splu(H[free][:, free].T, **settings)
        return self._factorised[2]
