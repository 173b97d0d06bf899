"""When the multipliers and the penalties change, and whether a verdict of the loop holds with the rows."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.constraints.duals import BOLDEST, Duals
from sparsetr.constraints.feasibility import Feasibility
from sparsetr.constraints.penalty import LOW_RANK
from sparsetr.constraints.semismooth import SemismoothNewton, SemismoothStep
from sparsetr.constraints.sqp import SqpIterates, SqpStep
from sparsetr.constraints.sqp_control import FIRST_PATIENCE
from sparsetr.hessians.operator import RELIABLE
from sparsetr.subproblems.model import Subproblem
from sparsetr.subproblems.newton_cg import most_iterations
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.acceptance import GOOD, POOR, Trial
from sparsetr.trust_region.restarts import Restarts

# The share of its error that an update should leave in the multipliers. After exact solves it falls with the step.
RATE, BEST_EXACT_RATE = 0.1, 1e-5
# A violation of this share of a row's size that is still growing is a flight from the rows.
ASTRAY = 0.3
# Updates that fail to halve the violation: after so many the rows' noise is measured, and after so many the run ends.
PUZZLING, FUTILE = 3, 60
# The level may fall if an update of the multipliers is worth less than this share of the step.
SOFT = 1e-3
# A step that gains less than this many roundings of f says nothing of the level that the rows need.
BLURRED = 1e3
# Rows that change as predicted, to this share, are straight though they were given as functions.
UNBENT = 1e-6


@dataclass(frozen=True)
class MultiplierUpdate(Restarts):
    iterates: SqpIterates
    stepper: SemismoothNewton
    feasibility: Feasibility

    @property
    def _duals(self) -> Duals:
        return self.iterates.source.lagrangian.duals

    def settle(self, verdict: Ending | None, last: Subproblem | None = None, trial: Trial | None = None) -> None:
        if last is not None and trial is not None:
            self._count(last, trial)
        if verdict is None:
            if isinstance(last, SqpStep):
                self._reweigh()
                if not self._duals.inroads.due:
                    self.iterates.harden()
            elif last is not None and trial is not None and trial.point is not None:
                self._after_step(self.stepper.walks[0], last, trial)
        elif self._quietened(verdict):
            self.iterates.start_afresh()
        elif verdict.status is Status.CONVERGED and self.feasibility.met() and self._hemmed_in(verdict, last):
            self._try_softer()
        elif verdict in (Ending.FAILED_TRIALS, Ending.WRONG_GRADIENT) or self.feasibility.met():
            super().settle(verdict, last)
        elif verdict is Ending.ALL_FIXED:
            self.state.end(Ending.INFEASIBLE)
        else:
            self._short_of_rows(verdict, last)
        rows = self.iterates.source.lagrangian.rows
        rows.afford(self.state.work.longest)
        self._duals.keep([differences.steps for differences in rows.differenced])

    def _count(self, subproblem: Subproblem, trial: Trial) -> None:
        """Among many curved rows, one Newton step that fails is enough to call for an interior solve."""
        iterates, inroads, walk = self.iterates, self._duals.inroads, self.stepper.walks[0]
        straight = iterates.source.lagrangian.rows.linear or self._as_predicted(trial)
        curved = not straight and subproblem.model.hessian.error < RELIABLE
        if not isinstance(subproblem, SqpStep):
            inroads.trust(straight)
        if isinstance(subproblem, SqpStep):
            again, solution = curved and self._duals.sizes.size > LOW_RANK, subproblem.solution
            inroads.judge(solution.span, solution.damping, trial.ratio, again)
        elif (
            curved
            and np.count_nonzero(iterates.acting_weights(iterates.point.y)) > LOW_RANK
            and not (trial.point and walk.solved)
        ):
            inroads.count(FIRST_PATIENCE)
        elif trial.point is not None:
            inroads.count(int(walk.cut))

    def _as_predicted(self, trial: Trial) -> bool:
        """Whether the rows have followed their linearisation on this step."""
        if trial.point is None:
            return False
        (start, end), sizes = self.iterates.source.points, self._duals.sizes
        bend = end.values - start.values - start.jacobian.times(end.x - start.x)
        return bool(np.abs(bend / sizes).max() < UNBENT * np.abs((end.values - start.values) / sizes).max())

    def _after_step(self, walk: SemismoothStep, subproblem: Subproblem, trial: Trial) -> None:
        duals, model, feasibility = self._duals, subproblem.model, self.feasibility
        start = self.iterates.source.points[0]
        if self._outgrown():
            duals.know(np.zeros_like(duals.noise))  # Noise grows with the row.
            self._reweigh()
            return
        duals.hear(walk.estimate)
        primal, dual = -walk.step.value, duals.gain(walk.estimate)
        if dual <= self.state.allowance and feasibility.met():
            return
        solved = walk.solved and trial.ratio >= POOR
        blurred = primal <= BLURRED * self.state.allowance
        roomy = subproblem.first.newton or self.state.radius >= model.natural_radius()
        if walk.confined and trial.ratio >= GOOD and duals.stuck >= PUZZLING:
            return  # It is the radius that keeps x from the rows, and that is growing.
        if feasibility.violation() > max(ASTRAY, feasibility.violation(start.values)):
            duals.stiffen(10.0)
        elif blurred and not feasibility.met():
            self._update(primal + dual, BOLDEST)
            return
        elif (solved and duals.descends(primal + dual)) or (roomy and primal + walk.left <= dual):
            exact = subproblem.exact and not model.hessian.error
            rate = np.clip(subproblem.share, BEST_EXACT_RATE, RATE) if exact else RATE
            self._update(primal + dual, np.sqrt(dual / (primal + walk.left)) / rate)
            return
        elif walk.solved:
            return
        elif dual <= RATE * -trial.change:
            duals.adopt()
            if dual <= SOFT * primal and not blurred:
                duals.soften(feasibility.sizes()[2])
        elif walk.confined and dual > duals.gain(start.y):
            duals.stiffen(10.0)
        else:
            return
        self.iterates.rate_anew()

    def _outgrown(self) -> bool:
        """Whether a row or f changes far more than was thought, as after a start where it was flat or x was small."""
        reach, _, change = self.feasibility.sizes()
        return bool(np.any(reach > BOLDEST * self._duals.sizes) or change > BOLDEST * self._duals.level)

    def _quietened(self, verdict: Ending) -> bool:
        """Lower a level that magnifies the rows' noise or round-off. The multipliers may be made of nothing else."""
        duals, feasibility, noise = self._duals, self.feasibility, self.state.noise
        if verdict.status is Status.STALLED or (noise.deviation and not duals.noise.any()):
            feasibility.measure_noise()
        if not duals.level > 10 * feasibility.bearable():
            return False
        noise.forget()
        self.iterates.temper()
        duals.adopt()
        self._reweigh()
        return True

    def _hemmed_in(self, verdict: Ending, last: Subproblem | None) -> bool:
        """Whether it is the penalty that keeps the steps short, and not a minimum."""
        if last is not None and _abandoned(last):
            return True
        return verdict in (Ending.TOLERANCE, Ending.ROUND_OFF) and not self.feasibility.balanced()

    def _try_softer(self) -> None:
        self._duals.hear(self.iterates.point.y)
        self._duals.adopt()
        if self._duals.soften(self.iterates.change()):
            self.iterates.rate_anew()
            self.iterates.start_afresh()
        else:
            self.state.end(Ending.NO_PROGRESS)

    def _short_of_rows(self, verdict: Ending, last: Subproblem | None) -> None:
        """The loop can do no more under these multipliers, and the rows are not met."""
        duals, feasibility, state = self._duals, self.feasibility, self.state
        if verdict is Ending.UNBOUNDED and feasibility.violation() <= np.sqrt(EPS):
            state.end(verdict)
            return
        if duals.stuck >= PUZZLING and verdict is not Ending.UNBOUNDED:
            if self._found(verdict, last):
                return
            if (hopeless := feasibility.hopeless()) or duals.stuck >= FUTILE:
                state.end(Ending.INFEASIBLE if hopeless else Ending.UNMET)
                return
        duals.hear(self.iterates.point.y)
        self._update(duals.gain(duals.estimate), BOLDEST if duals.stuck else 1 / RATE)
        self.iterates.start_afresh()

    def _update(self, energy: float, stiffer: float) -> None:
        duals, feasibility = self._duals, self.feasibility
        duals.update(energy, feasibility.violation())
        suspect = duals.stuck and not duals.noise.any() and duals.level > BOLDEST**3 * self.iterates.change()
        if (duals.stuck == PUZZLING or suspect) and not feasibility.met():
            feasibility.measure_noise()
        if not feasibility.met() and not feasibility.hopeless():
            duals.stiffen(stiffer)
        self._reweigh()

    def _reweigh(self) -> None:
        self._duals.reweigh(*self.feasibility.sizes())
        self._duals.set_level(min(self._duals.level, self.feasibility.bearable()))
        self.iterates.rate_anew()


def _abandoned(subproblem: Subproblem) -> bool:
    """Whether CG gave up within a stiff penalty. Its step is then short however far the minimum is."""
    model = subproblem.model
    most = most_iterations(model.space.global_size, model.hessian.jitter)
    return model.aids.tightness < 1 and subproblem.first.iterations >= most
