"""The user's `fun` and `jac`, as a function of the free variables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from sparsetr.arrays import Vector
from sparsetr.inputs.vectors import as_vector, real_array, require_finite
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.objectives.calls import Caller
from sparsetr.objectives.evaluation import Counts, Point
from sparsetr.quasi_newton.residual_term import Fit
from sparsetr.termination.status import Stop

# A run with this many more gradients than values can spare three calls to see whether `jac` heeds its x.
SPARE_GRADIENTS = 30
IGNORES_X = (
    "jac ignores its x, or part of it, and uses the point last given to fun. "
    "The run has allowed for that since it showed; pass stateful=True."
)


class FitGradient:
    """The `jac` of a sum of squares. Its methods do the work of their namesakes in `Objective`."""

    fit: Fit

    def __call__(self, x: Vector) -> Vector:
        raise NotImplementedError

    def remainder(self, x: Vector) -> Vector:
        raise NotImplementedError

    def rounding(self) -> float:
        raise NotImplementedError

    def keep(self, x: Vector) -> None:
        raise NotImplementedError

    def sharpen(self, x: Vector, wanting: bool) -> bool:
        raise NotImplementedError

    def resume(self, fit: Fit) -> None:
        """Go on from what a checkpoint holds."""
        raise NotImplementedError


class BadStart(ValueError):
    """f or its gradient is not finite at the first point."""

    def __init__(self, message: str, x: Vector | None = None, f: float = np.nan) -> None:
        super().__init__(message)
        self.x, self.f = x, f


class UserObjective:
    """Counts the calls, copies what goes in and comes out, and turns a failure into a NaN."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        args: tuple[Any, ...],
        free: FreeVariables,
        space: Space,
        caller: Caller,
        counts: Counts,
        stateful: bool = False,
        maxfev: int | None = None,
    ) -> None:
        self._fun, self._jac, self._args, self._free = fun, jac, args, free
        self._space, self._caller, self._stateful, self._maxfev = space, caller, stateful, maxfev
        self.counts = counts
        # The x last given to fun, and the gradient that came with it.
        self._latest: Vector | None = None
        self._paired: Vector | None = None
        # The sum of the latest probe's gradient, by which a `jac` that repeats itself shows. None once that is tested.
        self._echo: float | None = np.nan
        self.found_stateful = False

    def start(self, x: Vector, known: Vector | None = None, known_at: float = np.nan) -> Point:
        """The first point, where a failure is the user's mistake: there is nothing to fall back on.

        A `known` gradient is taken as it is, if f is still the value that it is `known_at`.
        """
        f = self._value(x)
        if not np.isfinite(f):
            failure = self._caller.failure
            reason = next(filter(None, self._space.ranks.gather(failure and str(failure))), f)
            raise BadStart(f"fun is not finite at x0: it gives {reason}", self._free.point(x), f) from failure
        gradient = known if known is not None and f == known_at else self._gradient(x)
        with self._space.ranks.together():
            if self._caller.failure is not None:
                raise ValueError(f"jac failed at x0: {self._caller.failure}") from self._caller.failure
            # A fixed variable may well sit where f has no derivative.
            try:
                require_finite(self._free.extend(self._free.restrict(gradient)), "jac(x0)")
            except ValueError as error:
                raise BadStart(str(error), self._free.point(x), f) from None
        return Point(x, f, self._free.restrict(gradient), gradient)

    def value(self, x: Vector) -> float:
        if self._maxfev is not None and self.counts.nfev >= self._maxfev:
            raise Stop("EVALUATIONS")
        self.check_time()
        return self._value(x)

    def point(self, x: Vector, f: float) -> Point | None:
        earlier = self._caller.failure
        gradient = self._gradient(x)
        g = self._free.restrict(gradient)
        # A rank with no free variable has no entry of g to show its failure in.
        failed = self._caller.failure is not earlier or np.count_nonzero(np.isfinite(g)) < g.size
        return None if self._space.any(failed) else Point(x, f, g, gradient)

    def gradient(self, x: Vector) -> Vector:
        """The gradient at a probe, where the value is not wanted."""
        if self._jac is None or self._stateful:
            return self._after_value(x)
        self.check_time()
        g = self._free_gradient(x)
        repeated = self._echo is not None and not self._space.any(g.sum() != self._echo)
        self._echo = None if repeated or self._echo is None else g.sum()
        due = repeated or self.counts.njev - self.counts.nfev == SPARE_GRADIENTS
        return self._tested_for_state(x, g) if due and not isinstance(self._jac, FitGradient) else g

    def sharpen(self, point: Point, wanting: bool, noise: float) -> Point | None:
        if not isinstance(self._jac, FitGradient):
            return None
        self.check_time()
        sharpened = self._caller.call(self._jac.sharpen, (self._free.point(point.x), wanting), bool)
        return self.point(point.x, point.f) if sharpened else None

    def remainder(self, x: Vector) -> Vector | None:
        fit = self._jac
        return self._free.restrict(fit.remainder(self._free.point(x))) if isinstance(fit, FitGradient) else None

    def rounding(self) -> float:
        return self._jac.rounding() if isinstance(self._jac, FitGradient) else 0.0

    def keep(self, x: Vector) -> None:
        if isinstance(self._jac, FitGradient):
            self._jac.keep(self._free.point(x))

    def return_to(self, x: Vector) -> None:
        """Before a Hessian is used at x, put a stateful model back there: its state, then its adjoint."""
        self.check_time()
        if self._stateful and self._latest is not x:
            self.gradient(x)
            self._space.ranks.sum(0.0)

    def check_time(self) -> None:
        self._caller.check_time()

    def _after_value(self, x: Vector) -> Vector:
        return self._free_gradient(x) if np.isfinite(self.value(x)) else np.full_like(x, np.nan)

    def _tested_for_state(self, x: Vector, g: Vector) -> Vector:
        """`g`, unless a call of `fun` changes what `jac` gives at x. Noise would change it without that call too."""
        space, after = self._space, self._after_value(x)
        if not space.finite(after) or not space.any(after != g) or space.any(self._free_gradient(x) != after):
            return g
        self._stateful = self.found_stateful = True
        with self._space.ranks.together():
            warnings.warn(IGNORES_X, OptimizeWarning, stacklevel=1)
        return after

    def _free_gradient(self, x: Vector) -> Vector:
        return self._free.restrict(self._gradient(x))

    def _value(self, x: Vector) -> float:
        self.counts.add(values=1, gradients=self._jac is None)
        self._latest, self._paired = x, None
        f = self._caller.call(self._fun, (self._free.point(x), *self._args), self._read_value)
        f, ranks = np.nan if f is None else f, self._space.ranks
        # All take rank 0's value, in case their sums differ in the last bit, unless one of them has failed.
        return ranks.sum(f if ranks.rank == 0 or not np.isfinite(f) else 0.0)

    def _read_value(self, answer: Any) -> float:
        if self._jac is None:
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError("fun: with jac=True it must return the pair (value, gradient)")
            answer, gradient = answer
        elif isinstance(answer, tuple) and len(answer) == 2:
            raise TypeError("fun: it returned a pair; pass jac=True if that is (value, gradient)")
        elif isinstance(answer, float):
            return np.float64(answer)
        value = real_array(answer, "fun")
        if value.size != 1:
            raise ValueError(f"fun: expected one number, got shape {value.shape}")
        if self._jac is None and np.isfinite(value):
            self._paired = self._read_gradient(gradient)
        return value.flat[0]

    def _gradient(self, x: Vector) -> Vector:
        gradient, self._paired = self._paired, None
        if self._jac is not None:
            self.counts.add(gradients=1)
            gradient = self._caller.call(self._jac, (self._free.point(x), *self._args), self._read_gradient)
        return np.full(self._free.full_size, np.nan) if gradient is None else gradient

    def _read_gradient(self, answer: Any) -> Vector:
        return as_vector(answer, "jac", self._free.full_size)
