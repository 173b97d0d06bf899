"""Watches for a run whose x grows without limit, and vets the verdict of one that has drifted far from its start."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.correctors.recession import Ray, round_off_at
from sparsetr.evaluation import Evaluation
from sparsetr.termination.drift import is_credible
from sparsetr.termination.status import REQUESTED, Ending, Status, Stop
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.state import State


@dataclass(frozen=True)
class Runaway:
    """Neither test calls the user's functions in a run that has stayed near the scale of its start."""

    iterates: Iterates
    state: State

    def after_step(self) -> None:
        """Follow the displacement of x further, if f is negative, keeps falling, and has been linear along it."""
        state, drift, point = self.state, self.state.drift, self.state.point
        stalled = state.nit >= drift.overdue
        if not (stalled or drift.is_due(state.total_decrease)):
            return
        origin, decrease = drift.origin, state.total_decrease - drift.decrease
        drift.move_origin(point.x, state.total_decrease)
        slope = self.iterates.variables.space.dot(point.g, point.x - origin)
        if point.f < 0 and 0.5 < -slope / decrease < 2:
            self._follow(origin, point.x, stalled)
            drift.expect_growth(state.total_decrease, state.nit)

    def vetted(self, ending: Ending) -> Ending | None:
        """Return the ending that holds in the place of this one, or None if the run has a lower point to go on from."""
        state, point, variables = self.state, self.state.point, self.iterates.variables
        space, box, size = variables.metric, variables.box, state.drift.first_size
        if not state.drift.has_drifted(space.largest(point.x)):
            return ending
        origin = box.clip(np.clip(point.x, -size, size))
        drift = point.x - origin
        free_g = point.g * (box.room_downhill(point.x, point.g) > 1e-3 * np.abs(drift))
        round_off = round_off_at(self.iterates.objective, space, box, point, drift)
        credible = is_credible(state.total_decrease, space.dot(free_g, drift), round_off)
        if ending is Ending.ROUND_OFF:
            credible &= state.drift.excuses_noise(space.largest(point.x), state.optimality)
        settled = credible and (ending in REQUESTED or state.optimality <= 1e-8 * state.drift.first_optimality)
        if point.f < 0 and not settled:
            stalled = not credible or ending.status is not Status.CONVERGED
            # A slope may also be left in variables that have yet to move, because the huge |f| hides their part in it.
            downhill = -free_g * state.total_decrease / space.dot(free_g, free_g) / 1e6
            rays = [(origin, point.x), (state.drift.origin, point.x), (point.x, point.x + downhill)]
            if any(self._follow(*ray, stalled and ray[1] is point.x) for ray in rays):
                return state.ending
        return ending if credible or ending.status is not Status.CONVERGED else Ending.DRIFTED

    def _follow(self, origin: Vector, through: Vector, stalled: bool = False) -> bool:
        """Move out along this ray while f is linear. Return whether the run has moved, or has ended as unbounded."""
        state, iterates = self.state, self.iterates
        space = iterates.variables.space
        ray = Ray(iterates.objective, space, iterates.variables.box, origin, state.x_limit)
        try:
            unbounded = ray.follow(through - origin, stalled, iterates.tolerances.target_met)
        except Stop:  # A spent budget must not lose the best point.
            self._move_to(ray.farthest)
            raise
        moved = self._move_to(ray.farthest)
        if unbounded:
            state.end(Ending.UNBOUNDED)
        return unbounded or moved

    def _move_to(self, evaluation: Evaluation | None) -> bool:
        """Go on from this evaluation if it is clearly lower than the iterate, and return whether it is."""
        state, old = self.state, self.state.point
        if (
            evaluation is None
            or not evaluation.f < old.f - 2 * state.noise_level
            or (point := evaluation.point()) is None
        ):
            return False
        self.iterates.go_to(point, old.f - point.f)
        state.restart(max(state.radius, self.iterates.variables.space.norm(point.x - old.x)))
        return True
