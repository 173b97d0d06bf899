"""A start that meets the rows with `keep_feasible`, found without any call of the user's functions."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse import diags_array

from sparsetr.arrays import Vector
from sparsetr.constraints.kept import KeptRows
from sparsetr.constraints.rows import ConstraintSet
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.ranks import Ranks

# The start is moved inside the rows by the first of these fractions of their terms for which there is room.
DEPTHS = (1e-3, 1e-8, 0.0)


def kept_rows(
    problem: UserProblem, rows: ConstraintSet, solve: Callable[[UserProblem], OptimizeResult]
) -> KeptRows | None:
    """Return the kept rows, anchored at x0 or at the nearest point inside them, which `solve` finds."""
    free, space = rows.calls.free, rows.calls.space
    chosen = [each for each in problem.constraints if np.any(each.kept)]
    if not chosen or not space.global_size:
        return None
    x0 = problem.box.clip(as_vector(problem.x0, "x0"))
    own, x = ConstraintSet(chosen, rows.calls, problem.box, x0), free.restrict(x0)
    values, jacobian = own.start(x)
    sides = np.where(own.kept, own.sides, [[-np.inf], [np.inf]])
    typical = largest if (largest := space.largest(x)) > 1e-90 else 1.0
    sizes = np.where(np.abs(x) > 1e-90, np.maximum(np.abs(x), 1e-3 * typical), typical)
    reach = np.maximum(jacobian.reach(sizes), np.abs(own.violations(values)))
    for depth in DEPTHS:
        inset = np.minimum(depth * reach, (sides[1] - sides[0]) / 4)
        # A start that is inside at all is left as it is, and so is one that meets an equality to round-off.
        enough = np.where(inset > 0, 1e-5 * inset, -1e-13 * reach)
        if np.all(np.minimum(values - sides[0], sides[1] - values) >= enough):
            break
        lower, upper, parts = sides[0] + inset, sides[1] - inset, zip(chosen, own.slices, strict=True)
        tight = tuple(replace(each, lower=lower[part], upper=upper[part], kept=False) for each, part in parts)
        result = solve(_projection(replace(problem, constraints=tight), x0, free.extend(sizes**-2.0, 1.0), space.ranks))
        if result.success:
            x = free.restrict(result.x)
            break
    else:
        warnings.warn("keep_feasible is ignored, since no point meets those rows", OptimizeWarning, stacklevel=2)
        return None
    places = np.array([np.any(each.kept) for each in problem.constraints])
    return KeptRows.around(x, free.box, jacobian, own.values(x), sides, places)


def _projection(problem: UserProblem, x0: Vector, weights: Vector, ranks: Ranks) -> UserProblem:
    """Return the problem with the weighted square of the distance from x0 in the place of f."""

    def distance(x: Vector) -> tuple[float, Vector]:
        return ranks.sum(weights @ (x - x0) ** 2 / 2), weights * (x - x0)

    matrix = diags_array(weights, format="csr")
    unused = "jac", "hess", "hessp", "hess_approx", "hess_sparsity", "near_nullspace", "x_scale", "shape", "restore"
    fields: dict[str, Any] = dict.fromkeys(unused)
    fields |= (
        {"hess": lambda x: matrix} if ranks.count == 1 else {"hessp": lambda x, v: weights * v, "hess_approx": matrix}
    )
    return replace(problem, fun=distance, x0=x0, args=(), **fields)
