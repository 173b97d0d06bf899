"""What `argmin` does for every library: a solve that must converge, and the adjoint of its optimality conditions.

Let F be the free variables, and A those that the bounds b hold. Then g_F(x, p) = 0 and x_A = b_A. For a loss with the
gradient c at x, solve H_FF w = c_F. By the implicit function theorem, the loss has the gradients

    -w' dg_F/dp  by the parameters p,   and   c_A - H_AF w  by the active bounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from sparsetr.adapters.layout import Layout
from sparsetr.arrays import Indices, Vector
from sparsetr.sensitivity.analysis import Analysis
from sparsetr.workspace import TOLERANCE, Workspace, analysis_of

MOVING_BOUNDS = "argmin: under constraints, the answer has no derivative by the bounds here. Only args may vary"


@dataclass(frozen=True)
class Solved:
    """The minimiser in the user's own structure, and the analysis of it."""

    x: Any
    analysis: Analysis

    def adjoint(self, c: Vector) -> Vector:
        """Return w, with zeros for the held variables. A c that is not finite gives NaN, as any other layer would."""
        inverse = self.analysis.inverse_hessian(TOLERANCE, gauss_newton=False)
        return inverse @ c if np.isfinite(c).all() else np.full_like(c, np.nan)


def solved(minimize: Callable[..., Any], *arguments: Any, workspace: Workspace | None = None, **options: Any) -> Solved:
    """Call an adapter's `minimize`, or raise an error if that does not converge."""
    workspace = Workspace() if workspace is None else workspace
    result = minimize(*arguments, workspace=workspace, **options)
    try:
        return Solved(result.x, analysis_of(workspace))
    except RuntimeError:
        error = RuntimeError(f"argmin: the solve has found no minimiser. {result.message}")
        error.sparsetr_result = result  # type: ignore[attr-defined]
        raise error from None


def bound_sources(
    layout: Layout, leaves: Sequence[Any], varying: Sequence[int], rebuild: Callable[[list[Any]], Any]
) -> tuple[Indices, Indices]:
    """Return where each variable's lower and upper bound comes from, as a place in the `varying` leaves end to end.

    It is one past their end for a bound that does not vary. `rebuild` makes the pair of bounds from its `leaves`.
    """
    ends = np.cumsum([0, *(np.prod(np.shape(leaves[i]), dtype=int) for i in varying)])
    places = [None if leaf is None else np.full(np.shape(leaf), float(ends[-1])) for leaf in leaves]
    for i, first, last in zip(varying, ends, ends[1:], strict=False):
        places[i] = np.arange(first, last, dtype=float).reshape(np.shape(leaves[i]))
    sides = rebuild(places)
    assert not isinstance(sides, Bounds)
    lower, upper = (layout.spread(side, "bounds", float(ends[-1])).astype(int) for side in sides)
    return lower, upper
