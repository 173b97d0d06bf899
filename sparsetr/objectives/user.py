"""The user's `fun` and `jac`, as a function of the free variables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from sparsetr.arrays import Vector
from sparsetr.evaluation import Point
from sparsetr.inputs.vectors import as_vector, real_array
from sparsetr.objectives.base import CallContext, CountedEvaluation, CountedObjective

# Once a run has this many more gradients than values, it spends three calls to test whether `jac` ignores its x.
SPARE_GRADIENTS = 30
IGNORES_X = (
    "jac ignores its x, or part of it, and uses the point last given to fun. "
    "The run has allowed for that since it showed; pass stateful=True."
)


class PairedObjective(CountedObjective):
    """A `fun` that returns f and the gradient together."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], context: CallContext) -> None:
        super().__init__(context)
        self._fun, self._args = fun, args

    def call(self, x: Vector) -> CountedEvaluation:
        self.counts.add(values=1, gradients=1)
        answer = self.caller.call(self._fun, (self.free.point(x), *self._args), self._read_pair)
        f, gradient = answer or (None, None)
        return CountedEvaluation(self, x, _agreed_value(self, f), gradient)

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        return self.point_from(evaluation, evaluation.paired)

    def _read_pair(self, answer: Any) -> tuple[float, Vector | None]:
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError("fun: with jac=True it must return the pair (value, gradient)")
        f = _one_number(answer[0])
        return f, as_vector(answer[1], "jac", self.free.full_size) if np.isfinite(f) else None


class _SeparateEvaluation(CountedEvaluation):
    def retain(self) -> None:
        """Take the gradient now, because later it would cost a further forward run."""
        self.point()


class UserObjective(CountedObjective):
    """A `fun` and a separate `jac`."""

    def __init__(
        self, fun: Callable[..., Any], jac: Callable[..., Any], args: tuple[Any, ...], context: CallContext
    ) -> None:
        super().__init__(context)
        self._fun, self._jac, self._args = fun, jac, args
        # The sum of the entries of the last gradient without a value. It is None once a repeat has been tested.
        self._checksum: float | None = np.nan

    def call(self, x: Vector) -> CountedEvaluation:
        return _SeparateEvaluation(self, x, call_for_value(self, self._fun, x, self._args))

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        self.restore(evaluation.x)
        return self.point_from(evaluation, self._call_jac(evaluation.x))

    def gradient(self, x: Vector) -> Vector:
        """Call `jac` without `fun`, unless the model is stateful. A repeated gradient suggests that it is."""
        if self.stateful:
            return super().gradient(x)
        self.caller.check_time()
        g = self.free.restrict(self._call_jac(x))
        repeated = self._checksum is not None and not self.space.any(g.sum() != self._checksum)
        if repeated:
            self._checksum = None
        elif self._checksum is not None:
            self._checksum = g.sum()
        if repeated or self.counts.njev - self.counts.nfev == SPARE_GRADIENTS:
            return self._tested_for_state(x, g)
        return g

    def _tested_for_state(self, x: Vector, g: Vector) -> Vector:
        """Return g, unless a call of `fun` changes what `jac` gives at x. Noise would change it without that call."""
        space = self.space
        after_fun = super().gradient(x)
        if not space.finite(after_fun) or not space.any(after_fun != g):
            return g
        if space.any(self.free.restrict(self._call_jac(x)) != after_fun):
            return g
        self.stateful = True
        with space.ranks.together():
            warnings.warn(IGNORES_X, OptimizeWarning, stacklevel=1)
        return after_fun

    def _call_jac(self, x: Vector) -> Vector:
        size = self.free.full_size
        self.counts.add(gradients=1)
        arguments = self.free.point(x), *self._args
        gradient = self.caller.call(self._jac, arguments, lambda answer: as_vector(answer, "jac", size))
        return np.full(size, np.nan) if gradient is None else gradient


def with_gradient(
    fun: Callable[..., Any], jac: Callable[..., Any] | None, args: tuple[Any, ...], context: CallContext
) -> CountedObjective:
    """Return the objective of a user who gives the gradient. `jac` is None if `fun` returns it."""
    return PairedObjective(fun, args, context) if jac is None else UserObjective(fun, jac, args, context)


def call_for_value(objective: CountedObjective, fun: Callable[..., Any], x: Vector, args: tuple[Any, ...]) -> float:
    """Call and count a `fun` that returns f alone. The result is NaN if it fails."""
    objective.counts.add(values=1)
    return _agreed_value(objective, objective.caller.call(fun, (objective.free.point(x), *args), read_value))


def _agreed_value(objective: CountedObjective, f: float | None) -> float:
    """Return rank 0's value on every rank, since their sums may differ in the last bit, unless any rank has failed."""
    ranks = objective.space.ranks
    f = np.nan if f is None else f
    return ranks.sum(f if ranks.rank == 0 or not np.isfinite(f) else 0.0)


def read_value(answer: Any) -> float:
    if isinstance(answer, tuple) and len(answer) == 2:
        raise TypeError("fun: it returned a pair; pass jac=True if that is (value, gradient)")
    return _one_number(answer)


def _one_number(answer: Any) -> float:
    if isinstance(answer, float):
        return np.float64(answer)
    value = real_array(answer, "fun")
    if value.size != 1:
        raise ValueError(f"fun: expected one number, got shape {value.shape}")
    return value.flat[0]
