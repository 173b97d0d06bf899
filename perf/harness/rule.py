"""The outside stopping rule, by which every solver in a comparison is judged. It needs only NumPy."""

import numpy as np

REDUCTION = 1e-6  # Of |x - P(x - g)|_2 from the start: enough for about nine digits of f on the grid problems.
TILE = 16_000  # Entries that the rule takes at a time, so that its own work stays in the cache.


def projected_gradient(x, gradient, lower, upper):
    """x - P(x - g), in a form in which a large x cannot swallow g."""
    return np.clip(gradient, x - upper, x - lower)


class Rule:
    """Met once the projected gradient has fallen to `target` times its norm at the problem's own start."""

    def __init__(self, x0, gradient, lower, upper, target=REDUCTION):
        self._lower, self._upper = (np.broadcast_to(side, x0.shape) for side in (lower, upper))
        self.target = target
        self._work = np.empty((2, TILE))
        self._start = self._norm(x0, gradient)
        self.reduction = 1.0

    @classmethod
    def of(cls, problem, target=REDUCTION):
        return cls(problem.x0, problem.jac(problem.x0), problem.bounds.lb, problem.bounds.ub, target)

    @property
    def met(self) -> bool:
        return self.reduction <= self.target

    def check(self, x, gradient) -> bool:
        """Measure a new iterate, and say whether the run should stop."""
        self.reduction = self._norm(x, gradient) / self._start
        return self.met

    def callback(self, intermediate_result) -> None:
        """The rule as a callback for sparsetr."""
        if self.check(intermediate_result.x, intermediate_result.jac):
            raise StopIteration

    def _norm(self, x, gradient) -> float:
        # The rule runs inside the timed region, so it allocates nothing and wakes no BLAS threads.
        total = 0.0
        for start in range(0, x.size, TILE):
            part = slice(start, start + TILE)
            projected, room = self._work[:, : x[part].size]
            np.maximum(gradient[part], np.subtract(x[part], self._upper[part], out=room), out=projected)
            np.minimum(projected, np.subtract(x[part], self._lower[part], out=room), out=projected)
            total += np.einsum("i,i", projected, projected)
        return float(np.sqrt(total))
