"""The minimiser as a JAX function of the data, with the reverse-mode rule of `implicit.py`.

The solver runs in Python, so traced code reaches it through a callback. Only the values that JAX is tracing pass
through that. All else stays in the closure.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sparsetr.adapters.implicit import MOVING_BOUNDS, Solved, bound_sources, solved
from sparsetr.adapters.jax_programs import Programs, separated
from sparsetr.adapters.jax_trees import flatten
from sparsetr.adapters.layout import Layout
from sparsetr.checks import is_operator
from sparsetr.workspace import Workspace, leave, peek

# The compiled programs of the latest solves. As in JAX's own caches, they are found again by their traces.
RECENT, MOST_PROGRAMS = Programs(), 16
# The options that belong to the user's own solve, and not to a repeat of it from its answer.
ONCE = ("callback", "checkpoint", "resume", "verbose", "disp", "workspace")


class Argmin:
    """One call of `argmin`. `start` has the leaves of x0 in their floating-point types.

    The leaves of the start, of `args`, of what `fun` closes over and of the bounds form one list.
    """

    def __init__(
        self,
        jax: Any,
        minimize: Callable[..., Any],
        layout: Layout,
        fun: Callable[..., Any],
        start: Any,
        args: tuple[Any, ...],
        bounds: Any,
        options: dict[str, Any],
    ) -> None:
        self._jax, self._minimize, self._layout, self._options = jax, minimize, layout, options
        (x, self._tree), (given, self._args), (sides, self._bounds) = (flatten(jax, t) for t in (start, args, bounds))
        trace, self._inputs = self._traced(fun, x, given)
        self._jaxpr, constants = separated(trace)
        groups = x, given, constants, sides
        ends = np.cumsum([0, *map(len, groups)]).tolist()
        self._x, self._given, self._closed, self._sides = map(slice, ends, ends[1:])
        leaves = [leaf for group in groups for leaf in group]
        self._varying = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        self._operands = [leaves[i] for i in self._varying]
        # A tracer must not outlive its trace, as it would in a callback that jit keeps.
        self._leaves = [None if i in self._varying else leaf for i, leaf in enumerate(leaves)]
        self._shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in x]
        self._latest: tuple[Sequence[Any], Solved] | None = None

    def result(self) -> Any:
        operands, self._operands = self._operands, []

        def forward(*operands: Any) -> list[Any]:
            return self._on_host(self._solve, self._shapes, *operands)

        def remembering(*primals: Any) -> tuple[list[Any], Any]:
            moved = (i for i, primal in zip(self._varying, primals, strict=True) if primal.perturbed)
            if self._options.get("constraints") and any(i >= self._sides.start for i in moved):
                raise NotImplementedError(MOVING_BOUNDS)
            operands = tuple(primal.value for primal in primals)
            x = forward(*operands)
            return x, (x, operands)

        differentiable = self._jax.custom_vjp(forward)
        differentiable.defvjp(remembering, self._backward, symbolic_zeros=True)
        return self._tree(differentiable(*operands) if operands else forward())

    def _traced(self, fun: Callable[..., Any], x: list[Any], given: list[Any]) -> tuple[Any, list[int]]:
        """Trace `fun`, and return the trace with the places of those leaves of `args` that are its inputs.

        Floats are among them if `fun` allows that, so that a new value needs no new program.
        """

        def trace(inputs: list[int]) -> tuple[Any, list[int]]:
            def call(x: list[Any], values: list[Any]) -> Any:
                changed = dict(zip(inputs, values, strict=True))
                return fun(self._tree(x), *self._args([changed.get(i, leaf) for i, leaf in enumerate(given)]))

            closed, shape = self._jax.make_jaxpr(call, return_shape=True)(x, [given[i] for i in inputs])
            if getattr(shape, "size", None) != 1:
                raise TypeError(f"fun: it must return one JAX scalar that is computed from x, not {shape}")
            return closed, inputs

        traced = [i for i, leaf in enumerate(given) if isinstance(leaf, self._jax.core.Tracer)]
        real = [i for i, leaf in enumerate(given) if i not in traced and _is_real(leaf)]
        with suppress(Exception):  # `fun` may need their values, as in a branch.
            return trace(traced + real)
        return trace(traced)

    def _whole(self, operands: Sequence[Any]) -> list[Any]:
        changed = dict(zip(self._varying, operands, strict=True))
        return [changed.get(i, leaf) for i, leaf in enumerate(self._leaves)]

    def _data(self, leaves: list[Any]) -> list[Any]:
        """Return what the trace needs besides x."""
        return [*leaves[self._closed], *(leaves[self._given][i] for i in self._inputs)]

    def _value(self, x: Sequence[Any], data: list[Any]) -> Any:
        closed = self._closed.stop - self._closed.start
        inputs = map(self._jax.numpy.asarray, data[closed:])
        return self._jax.core.eval_jaxpr(self._jaxpr, data[:closed], *x, *inputs)[0].reshape(())

    def _on_host(self, function: Callable[..., Any], shapes: Any, *operands: Any) -> Any:
        """Call a Python function. Outside jit and vmap that is done directly, so that an exception keeps its type."""
        jax = self._jax
        new = jax.numpy.zeros(()) + 1  # Under jit this is traced, even if no operand is.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((operands, new))):
            return jax.pure_callback(function, shapes, *operands, vmap_method="sequential")
        return jax.tree.map(jax.numpy.asarray, function(*operands))

    def _solve(self, *operands: Any) -> list[Any]:
        self._latest = None  # Its memory is freed first.
        self._latest = latest = operands, self._solved(self._whole(operands), self._options)
        return flatten(self._jax, latest[1].x)[0]

    def _solved(self, leaves: list[Any], options: dict[str, Any]) -> Solved:
        """The data go last in `args`, where they become inputs of the compiled code. The user's functions skip them."""

        def fun(x: Any, *args: Any) -> Any:
            return self._value(flatten(self._jax, x)[0], args[-1])

        if (workspace := options.get("workspace")) is None:
            leave(workspace := Workspace(), RECENT)
        options = options | {"bounds": self._bounds(leaves[self._sides]), "workspace": workspace}
        for name in ("hess", "hessp", "hess_approx"):
            if callable(given := options.get(name)) and not is_operator(given):
                options[name] = lambda *args, given=given: given(*args[:-1])
        args = *self._args(leaves[self._given]), self._data(leaves)
        answer = solved(self._minimize, fun, self._tree(leaves[self._x]), args, **options)
        RECENT.absorb(peek(workspace, Programs), MOST_PROGRAMS)
        return answer

    def _adjoint(self, x: list[Any], operands: Sequence[Any], cotangent: list[Any]) -> tuple[list[Any], Any]:
        """Return the leaves of w, and the side of each variable. An earlier solve is repeated from its answer."""
        if (latest := self._latest) is not None and all(map(np.array_equal, latest[0], operands)):
            answer = latest[1]
        else:
            leaves = self._whole(operands)
            leaves[self._x] = x
            answer = self._solved(leaves, {name: each for name, each in self._options.items() if name not in ONCE})
        w = self._layout.split(answer.adjoint(self._layout.join(cotangent)))
        parts = [part.astype(shape.dtype) for part, shape in zip(w, self._shapes, strict=True)]
        return parts, answer.analysis.sides().astype(np.int8)

    def _backward(self, saved: tuple[list[Any], tuple[Any, ...]], cotangent: list[Any]) -> tuple[Any, ...]:
        jax, jnp, (x, operands) = self._jax, self._jax.numpy, saved
        zero = jax.custom_derivatives.SymbolicZero
        cotangent = [jnp.zeros(part.shape, part.dtype) if isinstance(part, zero) else part for part in cotangent]
        shapes = self._shapes, jax.ShapeDtypeStruct((self._layout.size,), np.int8)
        w, sides = self._on_host(self._adjoint, shapes, x, operands, cotangent)
        operands = tuple(map(jnp.asarray, operands))

        def gradient(x: list[Any], operands: Sequence[Any]) -> list[Any]:
            return jax.grad(self._value)(x, self._data(self._whole(operands)))

        _, pull = jax.vjp(gradient, x, operands)
        through_x, gradients = pull([-part for part in w])
        if not (moving := sum(i >= self._sides.start for i in self._varying)):
            return tuple(gradients)
        forces = jnp.concatenate([jnp.ravel(c + h) for c, h in zip(cotangent, through_x, strict=True)])
        return *gradients[:-moving], *self._by_bounds(forces, sides, operands, moving)

    def _by_bounds(self, forces: Any, sides: Any, operands: Sequence[Any], moving: int) -> list[Any]:
        """Return the gradients by the last so many operands, which are bounds. Each gets the forces that it bears."""
        jnp, bounds = self._jax.numpy, operands[-moving:]
        varying = [i - self._sides.start for i in self._varying[-moving:]]
        lower, upper = bound_sources(self._layout, self._whole(operands)[self._sides], varying, self._bounds)
        ends = np.cumsum([bound.size for bound in bounds])
        places = jnp.where(sides < 0, lower, jnp.where(sides > 0, upper, ends[-1]))
        totals = jnp.split(jnp.zeros(ends[-1] + 1, forces.dtype).at[places].add(forces), ends)
        return [
            total.reshape(bound.shape).astype(bound.dtype) if jnp.issubdtype(bound.dtype, jnp.floating) else None
            for total, bound in zip(totals, bounds, strict=False)
        ]


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
