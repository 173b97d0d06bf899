"""The sweeps through time for one control: the states, the discrete adjoint, the tangent and the second-order adjoint.

With r for the derivatives of a functional by the arguments of step k, its adjoint p_k and its gradient g follow from

    c_y' p_k = -(r_y + w_k)        g_k = r_u + c_u' p_k        w_(k-1) = r_old + c_old' p_k

from w = 0 at the last step. The w that is left at the start is the gradient by the initial state. A Hessian product is
the same sweep, with r the second derivatives of the Lagrangian times the tangent.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.pde.blocks import Block, Matrix, responses, transposed_product
from sparsetr.pde.time_step import Linearised, Step, TimeStep, at_step
from sparsetr.pde.trajectory import Trajectory

SecondDerivatives = Callable[[Linearised], list[tuple[Block, Matrix]]]


@dataclass(frozen=True)
class Layout:
    """The numbers of controls, in the solver's order: initial states, shared ones, and each step's own."""

    initial: int
    shared: int
    per_step: int
    steps: int

    @property
    def size(self) -> int:
        return self.initial + self.shared + self.steps * self.per_step

    def places(self, k: int) -> Indices:
        """Return where the entries of step k's control u lie in that vector."""
        own = self.initial + self.shared + k * self.per_step
        return np.concatenate(
            [np.arange(self.initial, self.initial + self.shared), np.arange(own, own + self.per_step)]
        )


class Adjoint:
    """One sweep backwards. After step 0, `gradient` is complete."""

    def __init__(self, layout: Layout) -> None:
        self.gradient, self._layout = np.zeros(layout.size), layout
        self._carried: Vector | float = 0.0

    def step(self, at: Linearised, r: dict[str, Vector]) -> Vector:
        """Go back over a step, and return its adjoint."""
        k, layout = at.step.k, self._layout
        p = at.c_y.solve(-(r["y"] + self._carried), transposed=True)
        self._carried = carried = transposed_product("c_old", at.c_old, p) + r.get("o", 0.0)
        self.gradient[layout.places(k)] += transposed_product("c_u", at.c_u, p) + r.get("u", 0.0)
        if k == 0:
            self.gradient[: layout.initial] = carried[: layout.initial]
        return p


class Sweeps:
    """For the solver's vector x. At most `room` states are held; or if it is None, all states and all Jacobians."""

    def __init__(self, model: TimeStep, layout: Layout, x: Vector, y0: Vector, room: int | None) -> None:
        self.x = x
        self._model, self._layout, self._room = model, layout, room
        self._first = x[: layout.initial] if layout.initial else y0
        self._states = Trajectory(self._first, partial(_advance, model, layout, x), layout.steps, room)
        self._linearised: dict[int, Linearised] = {}
        self._gradient: Vector | None = None

    def forwards(self) -> Iterator[Step]:
        return (self._step(*each) for each in self._states.forwards())

    def states(self) -> Vector:
        """Return the state after each step, as a row."""
        return np.array([step.y for step in self.forwards()])

    def value(self) -> float:
        return sum(map(self._model.cost, self.forwards()))

    def gradient(self) -> Vector:
        if self._gradient is None:
            adjoint = Adjoint(self._layout)
            for at in self._backwards():
                with at_step(at.step.k):
                    at.adjoint = adjoint.step(at, self._model.cost_gradients(at.step))
            self._gradient = adjoint.gradient
        return self._gradient.copy()

    def product(self, v: Vector) -> Vector:
        """Multiply by the Hessian. The adjoints come from the gradient's sweep if they are held, and else from this."""
        model, adjoint = self._model, Adjoint(self._layout)
        if self._room is None:
            self.gradient()

        def second(at: Linearised) -> list[tuple[Block, Matrix]]:
            if at.second is None:
                if at.adjoint is None and model.second:
                    at.adjoint = adjoint.step(at, model.cost_gradients(at.step))
                at.second = model.of_costs(at.step) + ([] if at.adjoint is None else model.of_c(at.step, at.adjoint))
            return at.second

        return self._second_order(second, v)

    def tangents(self, v: Vector) -> Vector:
        """Return the changes of all the states that the change v of x causes."""
        return np.concatenate([z for _, (_, z), _ in self._with_tangents(v.ravel()).forwards()])

    def transposed(self, w: Vector) -> Vector:
        """Return the gradient of w'y, where y is all the states."""
        adjoint, rows = Adjoint(self._layout), w.reshape(self._layout.steps, -1)
        for at in self._backwards():
            adjoint.step(at, {"y": rows[at.step.k]})
        return adjoint.gradient

    def curvature(self, w: Vector) -> Callable[[Vector], Vector]:
        """Return the product with the Hessian of w'y."""
        if not self._model.second:
            return np.zeros_like
        adjoint, rows, second = Adjoint(self._layout), w.reshape(self._layout.steps, -1), {}
        for at in self._backwards():
            second[at.step.k] = self._model.of_c(at.step, adjoint.step(at, {"y": rows[at.step.k]}))
        return lambda v: self._second_order(lambda at: second[at.step.k], v.ravel())

    def linearised(self, step: Step) -> Linearised:
        at = self._linearised.get(step.k) or self._model.linearised(step)
        if self._room is None:
            self._linearised[step.k] = at
        return at

    def _step(self, k: int, y: Vector, old: Vector) -> Step:
        return Step(y, old, self.x[self._layout.places(k)], k)

    def _backwards(self) -> Iterator[Linearised]:
        return (self.linearised(self._step(*each)) for each in self._states.backwards())

    def _with_tangents(self, v: Vector) -> Trajectory[tuple[Vector, Vector]]:
        layout = self._layout

        def advance(k: int, old: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            y = self._states.after(k, old[0])
            return y, self.linearised(self._step(k, y, old[0])).tangent(old[1], v[layout.places(k)])

        change = v[: layout.initial] if layout.initial else np.zeros(self._first.size)
        return Trajectory((self._first, change), advance, layout.steps, self._room and self._room // 2)

    def _second_order(self, second: SecondDerivatives, v: Vector) -> Vector:
        adjoint = Adjoint(self._layout)
        for k, (y, z), (old, z_old) in self._with_tangents(v).backwards():
            at = self.linearised(self._step(k, y, old))
            with at_step(k):
                adjoint.step(at, responses(second(at), {"y": z, "o": z_old, "u": v[self._layout.places(k)]}))
        return adjoint.gradient


def _advance(model: TimeStep, layout: Layout, x: Vector, k: int, old: Vector) -> Vector:
    return model.advance(old, x[layout.places(k)], k)
