"""The restarts that are tried before a verdict may end a constrained run."""

from collections.abc import Iterable, Iterator

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.merit import MeritEvaluation
from sparsetr.constraints.program import Result
from sparsetr.constraints.saddles import examined, has_freedom
from sparsetr.constraints.sqp import Sqp
from sparsetr.differences.noise import measure_noise
from sparsetr.noise.estimation import DEVIATIONS
from sparsetr.subproblems.model import Subproblem
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.measures import Verdict
from sparsetr.trust_region.state import Retry

# A run that has stalled is restarted at most so often. Each restart with rows unmet lets their multipliers grow.
MOST_RESTARTS, MOST_RESTARTS_IF_UNMET = 4, 12
# A restart has at least this radius.
LEAST_RADIUS = 0.01


class ConstrainedRestarts:
    """The loop's `Settling`.

    `differenced` says that a first derivative is from differences.
    `finish_by_newton` asks for the true Hessian before a success, and otherwise that only looks for a saddle.
    """

    def __init__(self, sqp: Sqp, differenced: bool, finish_by_newton: bool) -> None:
        self._sqp, self._state, self._duals = sqp, sqp.state, sqp.duals
        self._differenced, self._finish_by_newton = differenced, finish_by_newton

    def settle(self, verdict: Verdict | None, last: Subproblem | None = None) -> None:
        """End the run with the verdict, if there is one and no restart applies."""
        state, duals = self._state, self._duals
        if verdict is not None and self._restarts(verdict.ending):
            duals.restart()
        elif verdict is not None:
            state.end(verdict.ending)
        duals.note_columns([differences.steps for differences in self._sqp.objective.rows.differenced])

    def _restarts(self, ending: Ending) -> bool:
        """Return whether the run has been given a way to go on."""
        state = self._state
        if ending.status is Status.STALLED:
            if ending is Ending.UNMET:  # The least violation may need the linear rows to give way too.
                self._duals.make_elastic()
            most = MOST_RESTARTS_IF_UNMET if ending is Ending.UNMET else MOST_RESTARTS
            restarts = self._measure_noise() or self._refine(failed=True) or self._duals.restarts < most
        elif ending in (Ending.TOLERANCE, Ending.ROUND_OFF):
            restarts = (self._is_unconfirmed() and self._refine(failed=False)) or self._has_stale_curvature()
        else:
            restarts = False
        if restarts:
            state.restart(max(state.radius, LEAST_RADIUS))
            state.hessian.leave_point()
            return True
        return ending in (Ending.TOLERANCE, Ending.ROUND_OFF, Ending.INFEASIBLE) and self._examine_curvature()

    def _has_stale_curvature(self) -> bool:
        """Return whether the last Hessian was for quite other multipliers, as after a start at a stationary point."""
        sqp, weights = self._sqp, self._duals.scales.rows * self._sqp.objective.rows.curved
        assert sqp.solved is not None
        change = np.linalg.norm((sqp.point.y - sqp.solved.program.y) * weights)
        stale = change > 0.5 * max(float(np.linalg.norm(sqp.point.y * weights)), 1e-3 * self._duals.scales.f)
        return bool(stale and sqp.solved.program.hessian.accurate and not self._duals.restarts)

    def _is_unconfirmed(self) -> bool:
        """Return whether better derivatives could move the point. At a vertex, differences could not."""
        if self._sqp.solved is None or self._sqp.solved.solution.result is Result.DIRECTION:
            return False
        return self._finish_by_newton or (self._differenced and has_freedom(self._sqp))

    def _refine(self, failed: bool) -> bool:
        """Go over to central differences, or else to the true Hessian. Return False if there is nothing better."""
        sqp = self._sqp
        if (point := sqp.objective.refine_gradient(sqp.point, True, failed)) is not None:
            sqp.start_afresh(point)
            return True
        return (failed or self._finish_by_newton) and sqp.provider.refine(sqp.point)

    def _measure_noise(self) -> bool:
        """Measure the noise of f and of the rows along a short line, unless it is known. Return whether that is new."""
        sqp, point, box, rows = self._sqp, self._sqp.point, self._sqp.box, self._sqp.objective.rows
        if self._duals.noise_measured or sqp.quadratic:
            return False
        above, below = box.upper - point.x, point.x - box.lower
        line = np.minimum(1e-5 * self._duals.scales.x * (0.5 + sqp.space.random(seed=9)), np.maximum(above, below) / 2)
        line *= np.where(above >= below, 1.0, -1.0)
        if sqp.objective.kept is not None:
            line += sqp.objective.kept.shift_inside(point.x + line)

        def all_values(points: Iterable[Vector]) -> Iterator[Vector]:
            for x in points:
                evaluation = sqp.objective.evaluate(x)
                if isinstance(evaluation, MeritEvaluation):
                    yield np.r_[evaluation.plain.f, evaluation.values]
                else:
                    yield np.full(point.y.size + 1, np.nan)

        noise = DEVIATIONS * measure_noise(all_values, box, point.x, np.r_[point.plain.f, point.values], line, 100.0)
        self._duals.note_noise(noise[1:] * rows.curved)
        self._state.noise.add_rounding(noise[0], point.plain.f)
        sqp.take_point(point)
        return True

    def _examine_curvature(self) -> bool:
        """Go on down a saddle, or with the true Hessian if its approximation has kept the steps too short.

        This is not repeated if the last way down led nowhere.
        """
        sqp, state = self._sqp, self._state
        gained = state.total_decrease - state.decrease_at_saddle
        if (
            sqp.solved is None
            or sqp.solved.solution.result is Result.DIRECTION
            or not gained > max(1e-9 * state.total_decrease, 10 * sqp.noise_level)
        ):
            return False
        found = examined(sqp)
        if found.overestimated and not sqp.here.is_balanced(sqp.tolerances.step) and sqp.provider.refine(sqp.point):
            state.restart(max(state.radius, LEAST_RADIUS))
            return True
        if (direction := found.downhill) is None:
            return False
        state.restart(self._duals.scales.norm(sqp.space, direction.vector))
        state.stay(Retry(direction))
        state.note_saddle()
        return True
