"""`minimize` for a model that differentiates itself, and whose variables are a structure of arrays."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import issparse

from sparsetr.adapters.failures import rejecting
from sparsetr.adapters.limits import Constrainable, Product, flattened, scaled_product
from sparsetr.adapters.relay import dressing_interrupted, refuse_supplied, relaying
from sparsetr.adapters.rounding import Rounding
from sparsetr.api.minimize import minimize
from sparsetr.arrays import Vector, same
from sparsetr.checks import function, is_operator
from sparsetr.inputs.shapes import converted
from sparsetr.inputs.vectors import from_sides
from sparsetr.options import Options
from sparsetr.workspace import present

# f counts as unchanged within this fraction of its value, or of its first: a few digits above float32's noise.
UNMOVED = 1e-4


class Differentiable(Constrainable, Protocol):
    """What an adapter knows of its library. Every point is flat, and already rounded."""

    start: Vector

    def prepare(self, products: bool) -> bool:
        """Get ready to evaluate. True if `products` are wanted and may be had."""

    def evaluate(self, point: Vector) -> tuple[float, Vector, Product | None]:
        """Return f, its gradient, and a function for Hessian products that reuses the work of both."""

    def tree(self, flat: Any) -> Any:
        """New arrays in the structure of x0. Floats get its types."""

    def shown(self, point: Vector) -> Any:
        """Return the point in the user's form. A model that holds its own parameters is moved there."""

    def resumed(self) -> AbstractContextManager[None]:
        """Return the context in which the model can be evaluated once the solve has returned."""


@dataclass(frozen=True)
class Linearisation:
    point: Vector
    f: float
    gradient: Vector
    product: Product | None
    mended: bool = False

    def times(self, v: Vector) -> Vector | None:
        return None if self.product is None else scaled_product(self.product, self.point, v)


class Evaluations:
    """The solver's `fun` and `hessp`.

    Two linearisations are kept: the latest, and the last that gave a product, to which a rejected step returns.

    Attributes
    ----------
    refused
        The products that were asked for and not given.
    """

    def __init__(self, model: Differentiable, rounding: Rounding) -> None:
        self._model, self._rounding = model, rounding
        self._evaluate = rejecting(model.evaluate, model.is_failure)
        self._latest: Linearisation | None = None
        self._iterate: Linearisation | None = None
        self._twice = True
        self._first: float | None = None
        self.refused = 0

    @property
    def begun(self) -> bool:
        """Whether the start has been evaluated."""
        return self._first is not None

    def fun(self, x: Vector) -> tuple[float, Vector]:
        point = self._rounding.seen(x)
        if not np.isfinite(point).all():  # It is beyond the range of its type.
            return np.nan, point
        at = self._at(point)
        if not self.begun and np.isfinite(at.f):
            self._model.layout.require(self._usable(at.gradient), at.gradient, "the gradient at x0", "is not finite")
        self._first = at.f if self._first is None else self._first
        return at.f, at.gradient

    def hessp(self, x: Vector, v: Vector) -> Vector:
        """NaN, which has the solver take differences of the gradient, if there is no product."""
        if self._twice:
            self._iterate = at = self._at(self._rounding.seen(x))
            product = at.times(v)
            if product is not None and not np.isfinite(product).all() and not at.mended:
                self._iterate = at = self._mended(at)
                product = at.times(v)
            if product is not None:
                return product
            self._twice, self._iterate = False, None
        self.refused += 1
        return np.full_like(v, np.nan)

    @contextmanager
    def resumed(self) -> Iterator[None]:
        """Allow evaluations after the solve. No linearisation is kept meanwhile, since the model may change."""
        with self._model.resumed():
            try:
                yield
            finally:
                self.forget()

    def forget(self) -> None:
        self._latest = self._iterate = None

    def _at(self, point: Vector) -> Linearisation:
        if self._iterate is not None and same(point, self._iterate.point):
            return self._iterate
        if self._latest is None or not same(point, self._latest.point):
            self._latest = None  # Free its memory first.
            at = Linearisation(point, *self._evaluate(point))
            self._latest = self._mended(at) if np.isfinite(at.f) and not self._usable(at.gradient).all() else at
        return self._latest

    def _mended(self, at: Linearisation) -> Linearisation:
        """Derivatives have overflowed. Take them a little further from bounds of zero, if f is the same there."""
        if not same(cleared := self._rounding.cleared(at.point), at.point):
            f, gradient, product = self._evaluate(cleared)
            if abs(f - at.f) <= UNMOVED * max(abs(at.f), abs(self._first or 0.0)):
                at = replace(at, gradient=np.where(np.isfinite(at.gradient), at.gradient, gradient), product=product)
        return replace(at, mended=True)

    def _usable(self, gradient: Vector) -> Any:
        """Return a mask of the entries that are finite or fixed. A fixed variable may sit where f has no derivative."""
        return np.isfinite(gradient) | (self._rounding.lower == self._rounding.upper)


def solve(model: Differentiable, args: tuple[Any, ...], bounds: Any, options: dict[str, Any]) -> OptimizeResult:
    """Run `minimize` on the flat vector, with all that the user gives or gets in the structure of x0."""
    layout, options = model.layout, dict(options)
    refuse_supplied(options, ("jac",), "automatic differentiation")
    Options.read(options)
    if options.get("x_scale") is not None:
        options["x_scale"] = layout.positive(options["x_scale"], "x_scale")
    if (metric := options.get("metric")) is not None and not _is_matrix(metric, layout.size):
        options["metric"] = layout.positive(metric, "metric")
    rounding = _rounding(model, bounds, options.get("x_scale"))
    evaluations = Evaluations(model, rounding)

    def shown(x: Vector) -> Any:
        return model.shown(rounding.seen(x))

    def dress(result: OptimizeResult) -> OptimizeResult:
        x = shown(result.pop("x"))
        converted(result, model.tree).update(x=x, nhev=result.nhev - evaluations.refused)
        return result

    if (hessp := options.pop("hessp", None)) is not None and hessp is not False:
        function(hessp, "hessp", "; or False for gradients alone")
        options["hessp"] = lambda x, v: layout.spread(hessp(shown(x), model.tree(v), *args), "hessp")
    for name, extra in (("hess", args), ("hess_approx", args), ("preconditioner", ())):
        if callable(given := options.get(name)) and not is_operator(given):
            options[name] = lambda x, *rest, given=given, extra=extra: given(shown(x), *rest, *extra)
    options["constraints"] = flattened(options.get("constraints"), model, rounding.seen)
    if model.prepare(products=hessp is None and options.get("hess") is None):
        options["hessp"] = evaluations.hessp
    box, options = from_sides(rounding.lower, rounding.upper), relaying(options, dress)
    # Before the run has begun, an exception's result is that of another run inside `fun`.
    with dressing_interrupted(lambda result: evaluations.begun and dress(result)):
        result = minimize(evaluations.fun, rounding.start, jac=True, bounds=box, **options)
    evaluations.forget()
    precision = max(leaf.precision.eps for leaf in layout.leaves)
    present(options.get("workspace"), shaped=model.tree, surroundings=evaluations.resumed, precision=precision)
    return dress(result)


def _is_matrix(metric: Any, size: int) -> bool:
    return issparse(metric) or (size > 1 and getattr(metric, "shape", None) == (size, size))


def _rounding(model: Differentiable, bounds: Any, x_scale: Vector | None) -> Rounding:
    layout = model.layout
    layout.require(np.isfinite(model.start), model.start, "x0", "is not finite")
    lower, upper = layout.bounds(bounds)
    parts = [(part, leaf.precision) for part, leaf in zip(layout.slices, layout.leaves, strict=True)]
    largest = np.repeat([leaf.precision.largest for leaf in layout.leaves], [leaf.size for leaf in layout.leaves])
    layout.require(lower <= largest, lower, "bounds: lower", "is above every number of its variable's type")
    layout.require(upper >= -largest, upper, "bounds: upper", "is below every number of its variable's type")
    within = np.abs(np.clip(model.start, lower, upper)) <= largest
    layout.require(within, model.start, "x0", "is beyond the range of the type that the model would see")
    return Rounding(parts, model.start, lower, upper, x_scale)
