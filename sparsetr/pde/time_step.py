"""One time step c(y, y_old, u, k) = 0 with its costs: the user's functions, checked, and their linearisation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError
from sparsetr.pde.blocks import Block, Matrix, Sizes, as_number, as_vector, computed_vector, copies, require_functions
from sparsetr.pde.equation import Jacobian, LinearSolver, StateEquation

# The axes of each second derivative of c.
SECOND_OF_C = {"c_yy": "yy", "c_y_old": "yo", "c_old_old": "oo", "c_yu": "yu", "c_old_u": "ou", "c_uu": "uu"}


class Step(NamedTuple):
    """The arguments of c."""

    y: Vector
    old: Vector
    u: Vector
    k: int


@dataclass
class Linearised:
    """The Jacobians of c at one step, and once they are known, the adjoint and the second derivatives there."""

    step: Step
    c_y: Jacobian
    c_old: Matrix
    c_u: Matrix
    adjoint: Vector | None = None
    second: list[tuple[Block, Matrix]] | None = None

    def tangent(self, old: Vector, u: Vector) -> Vector:
        """Return the change of y that these changes of the old state and of the control cause."""
        return -self.c_y.solve(self.c_old @ old + self.c_u @ u)


@dataclass(frozen=True)
class Cost:
    """A term of the objective, which counts at these `steps`. `gradients` has a name and a function for each axis."""

    name: str
    value: Callable[..., Any]
    gradients: dict[str, tuple[str, Callable[..., Any]]]
    second: list[Block]
    steps: range
    arguments: Callable[[Step], tuple[Any, ...]]


def running_cost(given: dict[str, Any], sizes: Sizes, steps: int) -> list[Cost]:
    """Read J and its derivatives, of which those that are None are zero."""
    given = {name: each for name, each in given.items() if each is not None}
    if not given:
        return []
    gradients: dict[str, tuple[str, Any]] = {name[-1]: (name, given[name]) for name in ("J_y", "J_u") if name in given}
    require_functions("(y, u, k)", J=given.get("J"), **dict(gradients.values()))
    if not gradients:
        raise TypeError("J needs its gradient: give J_y, J_u or both")
    second = [Block(name, given[name], name[2:], sizes) for name in ("J_yy", "J_yu", "J_uu") if name in given]
    return [Cost("J", given["J"], gradients, second, range(steps), lambda step: (step.y, step.u, step.k))]


def end_cost(name: str, given: Any, axis: str, k: int, sizes: Sizes) -> list[Cost]:
    """Read the cost of the state on one side of step k, which is the `axis` "o" or "y"."""
    if given is None:
        return []
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise TypeError(f"{name} must be the three (cost, gradient, Hessian), as functions of the state")
    require_functions("y", **{f"{name}[0]": given[0], f"{name}[1]": given[1]})
    second = [] if given[2] is None else [Block(f"{name}[2]", given[2], 2 * axis, sizes)]
    gradients = {axis: (f"{name}[1]", given[1])}
    return [Cost(f"{name}[0]", given[0], gradients, second, range(k, k + 1), lambda step: (step[axis == "o"],))]


@contextmanager
def at_step(k: int) -> Iterator[None]:
    """Put the step's number into the message of an error."""
    try:
        yield
    except (EvaluationError, ValueError, TypeError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"step {k}: {error.args[0]}",)
        raise


class TimeStep:
    """`derivatives` has the blocks of c by name, with None for a second derivative that is zero."""

    def __init__(
        self, c: Any, derivatives: dict[str, Any], costs: list[Cost], sizes: Sizes, linear_solver: LinearSolver
    ) -> None:
        second = {name: derivatives[name] for name in SECOND_OF_C if derivatives[name] is not None}
        require_functions("(y, y_old, u, k)", c=c)
        require_functions("(y, y_old, u, k, p)", **second)
        self.sizes, self.costs = sizes, costs
        self.first = [Block(name, derivatives[name], "y" + name[2], sizes) for name in ("c_y", "c_old", "c_u")]
        self.second = [Block(name, given, SECOND_OF_C[name], sizes) for name, given in second.items()]
        self.equation = StateEquation(c, self.first[0], sizes, linear_solver)
        self._latest: Jacobian | None = None  # Its factors serve again if the next matrix is the same.
        for block in (*self.first, *(block for cost in costs for block in cost.second)):
            if block.constant is not None:
                block.check_shape(block.constant)

    def check(self, step: Step) -> None:
        """Call every function once, for the shape of its result. The state is not a solution, so it may fail."""
        calls: list[Callable[[], Any]] = [
            lambda: self.equation.residual(step.y, step[1:]),
            *(lambda block=block: block.at(*step) for block in self.first),  # type: ignore[misc]
            lambda: self.cost(step),
            lambda: self.cost_gradients(step),
            lambda: self.of_costs(step) + self.of_c(step, np.ones(step.y.size)),
        ]
        for call in calls:
            with suppress(EvaluationError), at_step(step.k):
                call()

    def advance(self, old: Vector, u: Vector, k: int) -> Vector:
        with at_step(k):
            y, self._latest = self.equation.solve((old, u, k), old, self._latest)
        return y

    def linearised(self, step: Step) -> Linearised:
        with at_step(step.k):
            self._latest = self.equation.jacobian(step.y, step[1:], self._latest)
            return Linearised(step, self._latest, self.first[1].at(*step), self.first[2].at(*step))

    def cost(self, step: Step) -> float:
        return sum(as_number(cost.name, cost.value(*copies(cost.arguments(step)))) for cost in self._costs_at(step))

    def cost_gradients(self, step: Step) -> dict[str, Vector]:
        """Return the derivatives of the step's costs, by axis."""
        totals = {"y": np.zeros(step.y.size), "o": np.zeros(step.y.size), "u": np.zeros(step.u.size)}
        for cost in self._costs_at(step):
            for axis, (name, gradient) in cost.gradients.items():
                if size := totals[axis].size:
                    given = gradient(*copies(cost.arguments(step)))
                    totals[axis] += computed_vector(name, as_vector(f"the result of {name}", given, size))
        return totals

    def of_costs(self, step: Step) -> list[tuple[Block, Matrix]]:
        """Return the second derivatives of the step's costs."""
        return [(block, block.at(*cost.arguments(step))) for cost in self._costs_at(step) for block in cost.second]

    def of_c(self, step: Step, adjoint: Vector) -> list[tuple[Block, Matrix]]:
        """Return the second derivatives of p'c, for this adjoint p."""
        return [(block, block.at(*step, adjoint)) for block in self.second]

    def _costs_at(self, step: Step) -> list[Cost]:
        return [cost for cost in self.costs if step.k in cost.steps]
