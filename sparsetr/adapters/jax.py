"""`minimize` and `argmin` for a JAX function of a pytree."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.adapters.autodiff import solve
from sparsetr.adapters.jax_argmin import Argmin
from sparsetr.adapters.jax_programs import Programs, separated
from sparsetr.adapters.jax_trees import children, flatten
from sparsetr.adapters.layout import Layout, Leaf, Trees, label
from sparsetr.adapters.libraries import library
from sparsetr.adapters.limits import Product
from sparsetr.adapters.rounding import Precision
from sparsetr.arrays import Vector
from sparsetr.checks import function
from sparsetr.options import Options, with_fixed_paths
from sparsetr.workspace import leave, peek

__all__ = ["argmin", "minimize"]

# Makes a program from a function of x and of data, and from such data.
Builder: TypeAlias = Callable[[Callable[..., Any], list[Any]], Any]
# Compiled code passes on an exception from a callback only as the text of its traceback.
# diffrax, lineax and optimistix raise theirs through equinox.
FAILED_CALLBACK = re.compile(r"^[\w.]*(EquinoxRuntimeError|LinAlgError|EvaluationError)\b", re.MULTILINE)


def minimize(fun: Callable[..., Any], x0: Any, args: Any = (), *, bounds: Any = None, **options: Any) -> OptimizeResult:
    """Minimise a JAX function of a pytree subject to bounds, with derivatives from JAX.

    `fun` is traced once in a solve, and compiled unless the `workspace` has its program. Each point is linearised as it
    is evaluated, so a Hessian product repeats neither the forward nor the adjoint sweep. If JAX has no second
    derivative of `fun`, curvature comes from gradients.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a real scalar, and must suit ``jax.jit``. The x that it sees is inside the bounds
        after rounding to its own types.
    x0 : pytree
        The start. Each leaf keeps its floating-point type, and an integer gets JAX's default one.
    args : tuple
        Further arguments. Arrays in them are inputs of the compiled code. Boolean masks, numbers, strings and
        other objects reach `fun` as they are. With a `workspace` floats are inputs too, if `fun` allows that.
    bounds : pair or scipy.optimize.Bounds, optional
        ``(lower, upper)``. Each is a pytree like x0, in which a number or an array may stand for a whole branch,
        and None or a key that is left out means no bound. Arrays broadcast.
    **options
        Those of `sparsetr.minimize`, apart from `jac`. `x_scale` and `metric` may be pytrees, and every function
        gets x as one. ``hessp=False`` asks for gradients alone, which takes less memory. A nonlinear
        constraint without a `jac` gets JAX's. Matrices act on the flat vector: the leaves in the order of
        ``jax.tree.leaves``, each row by row.

    Returns
    -------
    scipy.optimize.OptimizeResult
        That of `sparsetr.minimize`, with ``x``, ``jac``, ``active_mask`` and ``multipliers`` as pytrees like x0.

    Examples
    --------
    >>> from sparsetr.adapters.jax import minimize
    >>> result = minimize(lambda p: (p["a"] - 2) ** 2 + (p["b"] - p["a"]) ** 2, {"a": 0, "b": 0}, bounds=(0, 1.5))
    >>> round(float(result.x["a"]), 4), int(result.active_mask["a"])
    (1.5, 1)
    """
    args, options = args if isinstance(args, tuple) else (args,), with_fixed_paths(options)
    jax, workspace = library("jax", "jax"), Options.read(options).workspace
    last = None if workspace is None else peek(workspace, Programs) or Programs()
    model = _JaxModel(jax, function(fun, "fun"), x0, args, last)
    with _without_logging(model.is_failure):
        result = solve(model, args, bounds, options)
    if workspace is not None:
        leave(workspace, model.programs)
    return result


def argmin(fun: Callable[..., Any], x0: Any, args: Any = (), *, bounds: Any = None, **options: Any) -> Any:
    """Return the minimiser, in a way that ``jax.grad`` can differentiate, also under ``jit`` and ``vmap``.

    The derivative is that of the optimality conditions, so it costs one solve with the Hessian, however many
    iterations the minimisation took. It is of first order, and in reverse mode.

    Parameters
    ----------
    fun, x0, args, bounds, **options
        As for `minimize`. The answer has derivatives by `args`, by what `fun` closes over, and by the bounds unless
        there are constraints. That by x0 is zero. No option may hold a value that JAX is tracing.

    Returns
    -------
    pytree
        The minimiser, in the structure and the types of x0.

    Raises
    ------
    RuntimeError
        If the solve does not converge.
    numpy.linalg.LinAlgError
        From the derivative, if the Hessian is singular or indefinite. Under ``jit``, JAX wraps either in its own error.

    Examples
    --------
    >>> import jax
    >>> from sparsetr.adapters.jax import argmin
    >>> def answer(pull, ceiling):
    ...     return argmin(lambda x: (x[0] - pull) ** 2 + (x[1] - 2 * x[0]) ** 2, [0.0, 0.0], bounds=(0, ceiling))[0]
    >>> [round(float(slope), 4) for slope in jax.grad(answer, (0, 1))(1.0, 1.5)]
    [0.2, 0.4]
    """
    args, options = args if isinstance(args, tuple) else (args,), with_fixed_paths(options)
    jax, fun = library("jax", "jax"), function(fun, "fun")
    for name, value in options.items():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in flatten(jax, value)[0]):
            raise TypeError(f"{name}: it is a tracer, but only x0, args and bounds may be")
    Options.read(options)
    leaves, unflatten = flatten(jax, x0)
    # Their shapes and types are all that is known of tracers.
    likes = [np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    model = _JaxModel(jax, fun, unflatten(likes), (), None)
    start = unflatten([jax.numpy.asarray(leaf, kind) for leaf, kind in zip(leaves, model.types, strict=True)])
    return Argmin(jax, minimize, model.layout, fun, start, args, bounds, options).result()


@contextmanager
def _without_logging(is_failure: Callable[[Exception], bool]) -> Iterator[None]:
    """Keep JAX from logging a traceback at each rejected point. It raises the same text as well."""

    def is_wanted(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        return not (isinstance(error, Exception) and is_failure(error))

    loggers = [logging.getLogger(f"jax._src.{name}") for name in ("callback", "debugging")]
    for logger in loggers:
        logger.addFilter(is_wanted)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_wanted)


class _JaxModel:
    """A `Differentiable`. Its compiled functions take the list of x's leaves, and the list of all other arrays.

    `last` has the programs of the last solve in the workspace, and is None if there is no workspace.
    """

    def __init__(
        self, jax: Any, fun: Callable[..., Any], x0: Any, args: tuple[Any, ...], last: Programs | None
    ) -> None:
        self._jax, self._fun, self._args, self._last = jax, fun, args, last
        self.programs = Programs()
        trees = Trees(partial(children, jax), lambda value: value)
        found = list(trees.walk(x0))
        _, self._unflatten = flatten(jax, x0)
        self.types = [self._type(label("x0", route), value) for route, value in found]
        self._places = [value.sharding if getattr(value, "committed", False) else None for _, value in found]
        leaves = [
            Leaf(route, np.shape(value), Precision.of(jax.numpy.finfo(kind)))
            for (route, value), kind in zip(found, self.types, strict=True)
        ]
        self.layout = Layout(trees, x0, leaves)
        self.start = self.layout.join([value for _, value in found])

    def prepare(self, products: bool) -> bool:
        jax, x = self._jax, self._arrays(self.start)

        def build(value: Callable[..., Any], data: list[Any]) -> tuple[Any, Any]:
            if products:
                # A missing rule shows as any kind of error, and for a custom_vjp only once the product is lowered.
                # If the gradient itself is at fault, the first evaluation raises that again.
                with suppress(Exception):
                    sweeps, product = map(jax.jit, self._linearised(value))
                    product.lower(sweeps.eval_shape(x, data)[2], data, x)
                    return sweeps, product
            return jax.jit(lambda x, data: (*jax.value_and_grad(value)(x, data), None)), None

        purpose = "products" if products else "gradient"
        (self._sweeps, self._product), self._data = self._program(purpose, self._fun, self._args, self._scalar, build)
        return self._product is not None

    def evaluate(self, point: Vector) -> tuple[float, Vector, Product | None]:
        f, gradient, kept = self._sweeps(self._arrays(point), self._data)
        join, product = self.layout.join, self._product
        return float(f), join(gradient), product and (lambda v: join(product(kept, self._data, self._arrays(v))))

    def resumed(self) -> AbstractContextManager[None]:
        return _without_logging(self.is_failure)

    def is_failure(self, error: Exception) -> bool:
        return bool(FAILED_CALLBACK.search(f"{type(error).__name__}: {error}"))

    def tree(self, flat: Any) -> Any:
        return self._unflatten(self._jax.device_put(self._arrays(flat)))

    def shown(self, point: Vector) -> Any:
        return self.tree(point)

    def argument(self, point: Vector) -> Any:
        return self.tree(point)

    def jacobian(self, fun: Callable[[Any], Any]) -> Callable[[Vector], Any]:
        jax = self._jax
        blocks, data = self._of_rows("jacobian", fun, lambda value, _: jax.jit(jax.jacrev(value)))
        return lambda point: np.hstack(
            [np.reshape(each, (len(each), -1)) for each in blocks(self._arrays(point), data)]
        )

    def curvature(self, fun: Callable[[Any], Any]) -> Callable[[Vector, Vector], Product]:
        jax = self._jax

        def build(value: Callable[..., Any], _: list[Any]) -> Any:
            return jax.jit(lambda x, data, y, v: jax.jvp(jax.grad(lambda x: y @ value(x, data)), (x,), (v,))[1])

        compiled, data = self._of_rows("curvature", fun, build)

        def product(point: Vector, y: Vector, v: Vector) -> Vector | None:
            with suppress(Exception):  # A missing rule shows as any kind of error.
                return self.layout.join(compiled(self._arrays(point), data, y, self._arrays(v)))
            return None

        return lambda point, y: partial(product, point, y)

    def _of_rows(self, purpose: str, fun: Callable[[Any], Any], build: Builder) -> tuple[Any, list[Any]]:
        try:
            return self._program(purpose, fun, (), lambda rows: self._jax.numpy.asarray(rows).ravel(), build)
        except self._jax.errors.JAXTypeError as error:
            raise TypeError("constraints: JAX cannot trace a fun. Write it to suit jit, or give its jac") from error

    def _arrays(self, flat: Any) -> list[Any]:
        parts = zip(self.layout.split(flat), self.types, self._places, strict=True)
        arrays = [(part.astype(kind if flat.dtype.kind == "f" else np.int32), place) for part, kind, place in parts]
        return [array if place is None else self._jax.device_put(array, place) for array, place in arrays]

    def _program(
        self, purpose: str, fun: Callable[..., Any], args: tuple[Any, ...], read: Callable[[Any], Any], build: Builder
    ) -> tuple[Any, list[Any]]:
        """Trace ``read(fun(x, *args))``, and return what `build` makes of it, with its data.

        Those are the arrays that `fun` closes over, and the inputs among `args`.
        """
        jax, x = self._jax, self._arrays(self.start)
        leaves, unflatten = flatten(jax, args)

        def call(x: list[Any], inputs: dict[int, Any]) -> Any:
            args = unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)])
            return read(fun(self._unflatten(x), *args))

        inputs, traced = {i: jax.device_put(leaf) for i, leaf in enumerate(leaves) if self._is_input(leaf)}, None
        floats = {i: leaf for i, leaf in enumerate(leaves) if i not in inputs and _is_float(leaf)}
        if floats and self._last is not None:
            with suppress(Exception):  # `fun` may need their values, as in a branch.
                wider = inputs | {i: jax.device_put(leaf) for i, leaf in floats.items()}
                traced, inputs = jax.make_jaxpr(call)(x, wider), wider
        traced = traced or jax.make_jaxpr(call)(x, inputs)
        jaxpr, constants = separated(traced)
        count = len(constants)
        data = [*jax.device_put(constants), *(inputs[i] for i in sorted(inputs))]

        def value(x: list[Any], data: list[Any]) -> Any:
            return jax.core.eval_jaxpr(jaxpr, data[:count], *x, *data[count:])[0]

        if self._last is None:
            return build(value, data), data
        sources = [fun, *(leaf for i, leaf in enumerate(leaves) if i not in inputs)]
        return self.programs.program(self._last, purpose, jaxpr, sources, partial(build, value, data)), data

    def _linearised(self, value: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Return two functions.

        The first computes f, the gradient and the arrays that Hessian products need. The second computes a product from
        those arrays.
        """
        jax, recipe = self._jax, dict[str, Any]()

        def sweeps(x: list[Any], data: list[Any]) -> tuple[Any, ...]:
            def slopes(x: list[Any]) -> tuple[list[Any], Any]:
                # Older releases leak a tracer from `linearize` if a leaf of the gradient does not depend on x.
                f, gradient = jax.value_and_grad(value)(x, data)
                return [slope + 0 * leaf for slope, leaf in zip(gradient, x, strict=True)], f

            gradient, linear, f = jax.linearize(slopes, x, has_aux=True)
            needed, recipe["structure"] = jax.tree.flatten(linear)
            # To return the data among them would copy those at every point.
            places = {id(array): i for i, array in enumerate(data)}
            recipe["places"] = [places.get(id(array)) for array in needed]
            return f, gradient, [None if id(array) in places else array for array in needed]

        def product(kept: list[Any], data: list[Any], v: list[Any]) -> Any:
            needed = [array if i is None else data[i] for array, i in zip(kept, recipe["places"], strict=True)]
            return recipe["structure"].unflatten(needed)(v)

        return sweeps, product

    def _is_input(self, leaf: Any) -> bool:
        """Return whether a leaf of `args` becomes an input of the traced function.

        A boolean mask stays a constant, since it sets the shape of what it selects.
        """
        numeric = isinstance(leaf, np.ndarray) and leaf.ndim and leaf.dtype.kind in "fiuc"
        return bool(numeric or (isinstance(leaf, self._jax.Array) and leaf.dtype != bool))

    def _scalar(self, f: Any) -> Any:
        jnp = self._jax.numpy
        if not isinstance(f, self._jax.Array):
            raise TypeError(f"fun: it must return one JAX scalar that is computed from x, not {type(f).__name__}")
        if f.size != 1:
            raise ValueError(f"fun: expected one number, got shape {f.shape}")
        if not jnp.issubdtype(f.dtype, jnp.floating):
            raise TypeError(f"fun: it must return a real floating-point number, not {f.dtype}")
        return f.reshape(())

    def _type(self, name: str, value: Any) -> Any:
        jax, jnp = self._jax, self._jax.numpy
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"{name} is a tracer: call minimize outside jit, vmap and grad, or use argmin")
        if not isinstance(value, jax.Array | np.ndarray | np.generic | complex | float | int):
            raise TypeError(f"{name}: expected a real number or array, got {type(value).__name__}; pass it in args")
        kind = getattr(value, "dtype", type(value))
        if jnp.issubdtype(kind, jnp.integer):
            return jnp.result_type(float)
        if not jnp.issubdtype(kind, jnp.floating):
            raise TypeError(f"{name}: expected real numbers, but its entries are of type {np.asarray(value).dtype}")
        return jax.dtypes.canonicalize_dtype(kind)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float | np.floating) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f")
