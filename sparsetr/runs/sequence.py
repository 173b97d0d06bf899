"""What a run takes over from the last one in its workspace, and what it leaves for the next."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Indices, Vector, same
from sparsetr.curvature.approximations import Approximations
from sparsetr.curvature.inheritance import carry_over
from sparsetr.hessians.operator import BadHessian
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.runs.curvature import Derivatives
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.termination.status import Ending, Status, Stop
from sparsetr.trust_region.state import PersistentState, State
from sparsetr.workspace import Kept

# The probe of an answer is this fraction of x away. Its value then shows a change of H by about 1e-8.
PROBE = 1e-4


@dataclass(frozen=True)
class Learnt:
    """The persistent state at the end of a run, and the decrease of f in the whole sequence.

    It serves a run with the same `route` to its curvature, the same `free` variables and the same `metric`.
    """

    persistent: PersistentState
    decrease: float
    route: tuple[object, ...]
    free: Indices | None
    metric: Vector


@dataclass(frozen=True)
class Answer:
    """A success, with a checksum of all that was known at its point, and the user's `values` at a `probe` beside it.

    A problem that repeats both to the last bit is the same one, and need not be confirmed again.
    """

    ending: Ending
    checksum: int
    probe: Vector
    values: Vector


class Sequence:
    """One run's use of what is `kept`. Over MPI, the ranks agree on each decision."""

    def __init__(self, kept: Kept, route: tuple[object, ...], free: FreeVariables, space: Space) -> None:
        self._kept, self._route, self._free, self._space = kept, route, free, space
        learnt, answer = kept.take(Learnt), kept.take(Answer)
        usable = kept.lasts and not space.any(learnt is None or not self._is_served_by(learnt))
        self._learnt, self._answer = (learnt, answer) if usable else (None, None)
        self._repeated = False

    def hand_over(self, derivatives: Derivatives, state: State) -> None:
        """Give the state the last preconditioner, and the curvature memory and scaling if H is still much the same."""
        learnt, self._learnt, point = self._learnt, None, state.point
        if learnt is None:
            return
        if state.ending is not None:  # The start is the answer, so the run will learn nothing.
            self._kept.put(learnt)
            return
        old = learnt.persistent
        state.persistent.inherit_preconditioner(old)
        if old.memory is None or not old.memory.store.slots.size:
            return
        scaled = ScaledVariables(self._space, self._free.box, state.typical, old.scaling).at(point)
        hessian = derivatives.true_hessian(None, state)
        with suppress(Stop, BadHessian):  # The main loop will meet either again, and report it.
            lbfgs = Approximations(self._space, derivatives.hess_approx, old.memory, old.structure).at(point).lbfgs
            assert lbfgs is not None
            if factor := carry_over(lbfgs, lambda s: hessian.operator(point, scaled).product(s)):
                state.persistent.inherit_curvature(old)
                state.rescaling.skip_first()
                state.noise.note_earlier_decrease(factor * learnt.decrease)

    def end_if_repeated(
        self, state: State, known: Callable[[], list[Vector]], values_at: Callable[[Vector], Vector]
    ) -> None:
        """End the run at its start if that is the last answer to the same problem."""
        answer, learnt, space = self._answer, self._learnt, self._space
        if answer is None or learnt is None or space.any(_checksum(known()) != answer.checksum):
            return
        self._repeated = not space.any(not same(values_at(answer.probe), answer.values))
        if self._repeated:
            state.persistent.scaling.inherit(learnt.persistent.scaling)
            state.update_norms(space.weighted(state.persistent.scaling.weights), self._free.box)
            state.end(answer.ending)

    def keep(self, state: State) -> None:
        """Leave what the run has learnt, unless it has gone astray."""
        sound = state.ending is None or state.ending.status is Status.CONVERGED
        if self._kept.lasts and sound and self._kept.get(Learnt) is None:
            decrease = state.total_decrease + state.noise.earlier_decrease
            self._kept.put(Learnt(state.persistent, decrease, self._route, self._free.indices, self._space.weights))

    def keep_answer(
        self, state: State, known: Callable[[], list[Vector]], values_at: Callable[[Vector], Vector]
    ) -> None:
        """Leave a success as an `Answer`. That takes one value of f."""
        space, box, x = self._space, self._free.box, state.point.x
        if self._repeated:
            self._kept.put(self._answer)
        elif self._kept.lasts and state.ending is not None and state.ending.status is Status.CONVERGED:
            unit = state.persistent.scaling.weights**-0.5
            above, below = box.upper - x, x - box.lower
            move = PROBE * space.random(seed=11) * np.maximum(np.abs(x), state.norms.typical_entry * unit)
            probe = box.clip(x + np.where(above > below, np.minimum(move, above / 2), -np.minimum(move, below / 2)))
            with suppress(Stop):
                self._kept.put(Answer(state.ending, _checksum(known()), probe, values_at(probe)))

    def _is_served_by(self, learnt: Learnt) -> bool:
        free = self._free.indices
        same_free = learnt.free is None if free is None else same(free, learnt.free)
        return learnt.route == self._route and same_free and same(self._space.weights, learnt.metric)


def _checksum(arrays: list[Vector]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array, float).data, total)
    return total
