"""A look at the true curvature of the Lagrangian within the active rows and bounds, before a run ends."""

from dataclasses import dataclass
from functools import partial

from sparsetr.arrays import Vector
from sparsetr.constraints.condensed import conjugate_gradients
from sparsetr.constraints.factorised import FactorisedSystem
from sparsetr.constraints.sqp import Sqp
from sparsetr.differences.hessian import difference_product
from sparsetr.hessians.operator import BadHessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.subproblems.model import Direction
from sparsetr.subproblems.newton_cg import CURVATURE_ITERATIONS

# The length of the first step down from a saddle, in the sizes of the variables.
ESCAPE = 0.3
# A difference of gradients is over the first of these fractions of the sizes, and may be wrong by the second.
PROBE, PROBE_ERROR = 1e-4, 1e-3


@dataclass(frozen=True)
class Curvatures:
    """A direction of negative curvature, and whether a quasi-Newton matrix has `overestimated` the curvature."""

    downhill: Direction | None = None
    overestimated: bool = False


def has_freedom(sqp: Sqp) -> bool:
    """Return whether the point may be no vertex. At a vertex the active rows and bounds bear all of a random force."""
    solved, force = sqp.latest, _random_force(sqp)
    if solved.program.hessian.accurate:
        return True
    move = solved.system.precondition(force, 0 * sqp.point.y)[0]
    work, energy = solved.program.hessian.slope_and_curvature(force, move)
    return bool(energy > 0.1 * work and sqp.duals.scales.norm(sqp.space, move) > 1e-10)


def examined(sqp: Sqp) -> Curvatures:
    """Run CG with the true Hessian on a random force.

    The last Newton system preconditions it, and holds what is active.
    So it takes at most one product for each degree of freedom.
    """
    solved, space, point, scales = sqp.latest, sqp.space, sqp.point, sqp.duals.scales
    hessian, system, error = solved.program.hessian, solved.system, 1e-8
    by_inertia = isinstance(system, FactorisedSystem) and not (solved.solution.shift or solved.program.damping.any())
    if (hessian.accurate and (hessian.convex or by_inertia)) or not has_freedom(sqp):
        return Curvatures()
    if not hessian.accurate:
        product = partial(difference_product, sqp.variables.at(point), sqp.objective.gradient, scales.x, PROBE, 0.01)
        hessian, error = ProductHessian(space, product), PROBE_ERROR
    force, zero = _random_force(sqp), 0 * point.y
    diagonal = solved.solution.barrier + error * scales.f / scales.x**2
    arguments = hessian.unrecorded(), diagonal, point.jacobian, system.precondition, (space.copy(0.0), zero)
    try:
        end = conjugate_gradients(*arguments, (force, zero), 0.1, CURVATURE_ITERATIONS)
    except BadHessian:
        return Curvatures()
    if end.downhill is None:
        expected = space.dot(force, system.precondition(force, zero)[0])
        return Curvatures(overestimated=error == PROBE_ERROR and space.dot(force, end.s) > 100 * expected)

    def obstruction(s: Vector) -> float:
        inside = sqp.box.clip(point.x + s) - point.x
        return scales.norm(space, s - inside) + sqp.objective.violation(point.values + point.jacobian.times(inside))

    t = ESCAPE / scales.norm(space, end.downhill)
    s = min(t * end.downhill, -t * end.downhill, key=obstruction)
    return Curvatures(Direction(s, t * t * end.curvature, newton=False))


def _random_force(sqp: Sqp) -> Vector:
    scales = sqp.duals.scales
    return (sqp.space.random(seed=2) - 0.4) * scales.f / scales.x
