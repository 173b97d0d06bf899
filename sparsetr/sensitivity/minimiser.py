"""What a converged run knows about its last point, in the solver's own variables."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsetr.arrays import EPS, Indices, Matrix, Vector
from sparsetr.differences.colouring import Colouring
from sparsetr.differences.hessian import Gradient
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import Hessian
from sparsetr.linalg.box import FreeVariables
from sparsetr.preconditioners.choice import Choice
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.scaling.point import ScaledPoint


@dataclass(frozen=True)
class SecondDerivatives:
    """The Hessian at a point is what `given` returns, plus the derivative of the function that `rest` returns.

    Either may be None. `colouring` turns products into a matrix.
    """

    given: Callable[[Point], Hessian] | None
    rest: Callable[[Point], Gradient] | None
    colouring: Colouring | None = None


@dataclass(frozen=True)
class Rows:
    """The general constraints.

    Attributes
    ----------
    slack, multipliers, equalities
        For each row: the distance of its value from the nearer limit, its multiplier, and whether the limits coincide.
    norms
        Gives the 2-norm of each row of J diag(u) for a vector u, where J is the Jacobian.
    entries
        Gives the rows of J that a mask selects.
    """

    slack: Vector
    multipliers: Vector
    equalities: Indices
    norms: Callable[[Vector], Vector]
    entries: Callable[[Indices], Matrix]


@dataclass(frozen=True)
class Minimiser:
    """Under constraints, the gradient and the Hessians are those of the Lagrangian.

    Attributes
    ----------
    scaled
        The point under the run's diagonal scaling W.
    active
        The run's own active mask.
    hessian_norm
        An estimate of the norm of H in the scaled variables, or zero.
    size, tol, precision
        The size of an entry of x in the scaled variables, the run's relative tolerance, and the model's epsilon.
    routes
        The ways to the true Hessian. The second serves if the first fails.
    gauss_newton
        The way to the Gauss-Newton matrix, if the problem has one.
    evaluate, unchanged
        The first gives the point at another x, or None if that fails.
        The second evaluates f at the minimiser again, and says whether it still has its value.
    approximation, choice
        What a preconditioner may be built from, and how.
    prior
        Gives the user's `hess_approx`, if there is one.
    constant
        Whether H is known not to depend on x.
    """

    free: FreeVariables
    point: Point
    scaled: ScaledPoint
    active: Indices
    hessian_norm: float
    size: float
    tol: float
    routes: tuple[SecondDerivatives, ...]
    gauss_newton: SecondDerivatives | None
    evaluate: Callable[[Vector], Point | None]
    unchanged: Callable[[], bool]
    approximation: Callable[[], HessianApproximation]
    choice: Choice
    prior: Callable[[], AssembledHessian | None]
    constant: bool
    rows: Rows | None = None
    precision: float = EPS
