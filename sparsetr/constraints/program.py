"""The quadratic program of one iterate, its solution, and the interface of its Newton system."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Protocol

from sparsetr.arrays import Vector
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.hessians.operator import Hessian
from sparsetr.linalg.box import Box


@dataclass(frozen=True)
class Units:
    """A typical move of each variable, and what such a move of one variable changes each row and f by."""

    x: Vector
    rows: Vector
    f: float


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise g's + s'(H + diag(damping))s / 2 with x + s in the box and below <= Js - r <= above.

    A row gives way by r = compliance * (its multiplier - y), so one with a compliance of zero must be met exactly.
    This is the stabilised subproblem of Wright (1998). `y` is the present estimate of the multipliers.
    """

    g: Vector
    hessian: Hessian
    damping: Vector
    x: Vector
    box: Box
    jacobian: ConstraintJacobian
    below: Vector
    above: Vector
    compliance: Vector
    y: Vector
    units: Units

    @cached_property
    def low(self) -> Vector:
        return self.box.lower - self.x

    @cached_property
    def high(self) -> Vector:
        return self.box.upper - self.x


class Result(Enum):
    """How the solution of a program has ended."""

    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNFINISHED = auto()
    # No program was solved. The step is a direction of negative curvature, found in another way.
    DIRECTION = auto()


@dataclass(frozen=True)
class Solution:
    """The step s, the rows' multipliers, and s'Hs.

    Attributes
    ----------
    barrier
        The diagonal by which the last Newton system holds the variables at their active bounds.
    shift
        The last multiple of 1 / size^2 that had to be added to H to make it convex.
    error
        The relative error that an interior-point solve has left.
    """

    s: Vector
    y: Vector
    curvature: float
    result: Result
    barrier: Vector
    shift: float = 0.0
    error: float = 0.0


class NewtonSystem(Protocol):
    """The matrix [H + diag(primal), J'; J, -diag(dual)], for positive diagonals that change from solve to solve."""

    def equilibrated(self, units: Units) -> Units:
        """Return units in which the entries of H and J are more alike, if those are at hand."""

    def prepare(self, primal: Vector, dual: Vector) -> bool:
        """Take these diagonals. Return False if H + diag(primal) + J' diag(dual)^-1 J is seen to be indefinite."""

    def precondition(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Solve with an approximation to H, which takes none of its products."""

    def solve(self, top: Vector, bottom: Vector, tolerance: float) -> tuple[Vector, Vector] | None:
        """Solve for this right-hand side. Return None if the matrix is indefinite, or the factors are inaccurate.

        `tolerance` is the relative error that an iterative method may leave.
        """
