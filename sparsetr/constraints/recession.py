"""Whether a constrained run is following a direction of recession, along which f falls without limit."""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.sqp import Sqp
from sparsetr.correctors.recession import Ray
from sparsetr.termination.criteria import is_unbounded

# No direction is examined until x has grown by this factor.
GROWN = 1e3
# A row is not in the way of a direction if the angle between them is below this.
PARALLEL = 1e-7


def has_receded(sqp: Sqp, stalled: bool) -> bool:
    """Return whether x is feasible and far out, and f falls without limit along a ray that no row obstructs.

    The rays are the last along which a quadratic program was unbounded, and the displacement of x.
    They are examined whenever x has grown tenfold, or has failed to for long, or the run has `stalled`.
    """
    state, point, space, scales = sqp.state, sqp.point, sqp.space, sqp.duals.scales
    drift, size = state.drift, space.largest(point.x)
    if not point.plain.f < min(scales.first_f, 0.0) or not size > GROWN * drift.first_size:
        return False
    origin, stalled = drift.origin, stalled or state.nit >= drift.overdue
    if not (stalled or size > 10 * space.largest(origin)) or not sqp.here.is_feasible(PARALLEL):
        return False
    if is_unbounded(point.plain.f, scales.first_f, size, state.x_limit):
        return True
    drift.move_origin(point.x, state.total_decrease)
    drift.expect_growth(state.total_decrease, state.nit)
    near = sqp.box.clip(np.clip(point.x, -drift.first_size, drift.first_size))
    if (ray := sqp.duals.ray) is not None and _is_recession(sqp, near, size / space.largest(ray) * ray, stalled=False):
        return True
    origin = near if stalled else origin
    return _is_recession(sqp, origin, point.x - origin, stalled)


def _is_recession(sqp: Sqp, origin: Vector, d: Vector, stalled: bool) -> bool:
    space, rows, jacobian, first = sqp.space, sqp.objective.rows, sqp.point.jacobian, sqp.duals.scales.first_x
    change, allowed = jacobian.times(d), PARALLEL * space.largest(d / first) * jacobian.reach(first)
    lower, upper = rows.sides
    if np.any((change > allowed) & np.isfinite(upper)) or np.any((change < -allowed) & np.isfinite(lower)):
        return False
    kept = sqp.objective.kept
    if kept is not None:  # f may not be called along this ray, so the run must get there itself.
        return False
    ray = Ray(sqp.objective.plain, space, sqp.box, origin, sqp.state.x_limit)
    if not ray.follow(d, stalled, lambda f: False):
        return False
    assert ray.farthest is not None
    # Curved rows must hold out there too.
    far = ray.farthest.x
    violations = np.abs(rows.violations(rows.values(far))) - np.abs(rows.violations(rows.values(origin)))
    return bool(np.all(violations <= 2 * allowed * space.largest(far - origin) / space.largest(d)))
