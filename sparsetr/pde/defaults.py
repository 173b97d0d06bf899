"""What `solve` tells `sparsetr.minimize` about curvature, from what the state equation costs."""

from collections.abc import Callable
from typing import Any

import scipy.sparse as sp

from sparsetr.arrays import Vector
from sparsetr.objectives.hessians import cheap_products
from sparsetr.pde.blocks import Matrix, same_matrix

# A sparse factorisation costs about this many solves with its factors, and a multigrid set-up about one.
FACTORISATION = 25
# A quasi-Newton step saves more solves than it costs, unless its new point costs this many more than a product does.
BREAK_EVEN = 4
# With fewer controls, products soon give the whole Hessian.
FEWEST_CONTROLS = 30
# With any of these options, the user has chosen the curvature.
CHOICES = ("hess", "hess_sparsity", "preconditioner", "subproblem", "constraints")


def is_left_to_us(options: dict[str, Any]) -> bool:
    return all(options.get(name) is None for name in CHOICES)


def set_up_cost(varies: bool, linear_solver: Any, cases: int = 1) -> float:
    """Return what it costs to prepare c_y at a new point, in solves for all the load cases."""
    return varies * (1 if linear_solver == "amg" else FACTORISATION) / cases


def curvature(
    hessp: Callable[[Vector, Vector], Vector], exact: bool, set_up: float, regulariser: list[Matrix]
) -> dict[str, Any]:
    """Return `hessp` and `hess_approx`. `regulariser` has the values of J_uu at up to two points.

    Newton-CG leads if setting up c_y at a new point is costly, and otherwise quasi-Newton steps do.
    They also lead under a smoothing regulariser, with which CG would take many products.
    If that regulariser is constant, it is passed as the known part of H.
    If it changes with u, as total variation does, passing it saves no solves, so it is left out.
    Gauss-Newton products, which are not `exact`, then converge slowly, so differences of the gradient replace them.
    """

    def product(u: Vector, v: Vector) -> Vector:
        return hessp(u, v)

    if not (regulariser and _is_smoothing(matrix := regulariser[0])):
        return {"hessp": cheap_products(product) if set_up > BREAK_EVEN else product}
    if same_matrix(matrix, regulariser[-1]):
        return {"hessp": product, "hess_approx": (matrix + matrix.T) / 2}
    return {"hessp": product if exact else None}


def _is_smoothing(matrix: Matrix) -> bool:
    """Return whether this is a sparse regulariser with derivatives in it, which a constant nearly escapes.

    Such a matrix makes H ill-conditioned, and is worth knowing. The diagonal scaling already stands for a mass matrix.
    """
    if not sp.issparse(matrix) or matrix.shape[0] < FEWEST_CONTROLS:
        return False
    diagonal = matrix.diagonal()
    return bool(diagonal.min() >= 0 and 0 <= matrix.sum() + 1e-9 * diagonal.sum() < diagonal.sum() / 2)
