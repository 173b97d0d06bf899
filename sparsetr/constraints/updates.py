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
from sparsetr.correctors.search import VERY_SUCCESSFUL
from sparsetr.subproblems.model import Subproblem
from sparsetr.subproblems.newton_cg import most_iterations
from sparsetr.termination.status import REQUESTED, Ending, Status
from sparsetr.trust_region.acceptance import POOR, Outcome
from sparsetr.trust_region.measures import Verdict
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
# At a kink the multipliers cannot converge, so the run ends once the violation is this fraction of a row's size.
NEARLY_MET = 1e-6


@dataclass(frozen=True)
class MultiplierUpdate(Restarts):
    iterates: SqpIterates
    selection: SemismoothNewton
    feasibility: Feasibility

    @property
    def _duals(self) -> Duals:
        return self.iterates.objective.duals

    def settle(self, verdict: Verdict | None, last: Subproblem | None = None, outcome: Outcome | None = None) -> None:
        if last is not None and outcome is not None:
            self._count(last, outcome)
        if verdict is None:
            if isinstance(last, SqpStep):
                self._reweigh()
                if not self._duals.sqp.due:
                    self.iterates.harden()
            elif last is not None and outcome is not None and outcome.accepted:
                self._after_step(self.selection.latest[0], last, outcome)
        elif self._needs_no_update(verdict, last):
            super().settle(verdict, last)
        elif self._quietened(verdict):
            self.state.restart()
        elif verdict.ending.status is Status.CONVERGED and self.feasibility.met() and self._hemmed_in(verdict, last):
            self._try_softer()
        elif verdict.ending in (Ending.FAILED_TRIALS, Ending.WRONG_GRADIENT) or self.feasibility.met():
            super().settle(verdict, last)
        elif verdict.ending is Ending.ALL_FIXED:
            self.state.end(Ending.INFEASIBLE)
        else:
            self._short_of_rows(verdict, last)
        rows = self.iterates.objective.rows
        rows.afford(self.state.statistics.longest)
        self._duals.keep([differences.steps for differences in rows.differenced])

    def _needs_no_update(self, verdict: Verdict, last: Subproblem | None) -> bool:
        """Return whether the verdict stands whatever the multipliers are. A request has already seen the rows met."""
        if verdict.ending is Ending.KINK:
            return self.feasibility.violation() <= NEARLY_MET
        return verdict.ending in REQUESTED and not (last is not None and _abandoned(last))

    def _count(self, subproblem: Subproblem, outcome: Outcome) -> None:
        """Among many curved rows, one Newton step that fails is enough to call for an interior solve."""
        iterates, sqp, latest = self.iterates, self._duals.sqp, self.selection.latest[0]
        straight = iterates.objective.rows.linear or self._as_predicted(outcome)
        curved = not straight and subproblem.model.hessian.accurate
        if not isinstance(subproblem, SqpStep):
            sqp.trust(straight)
        if isinstance(subproblem, SqpStep):
            again, solution = curved and self._duals.sizes.size > LOW_RANK, subproblem.solution
            sqp.judge(solution.span, solution.damping, outcome.ratio, again)
        elif (
            curved
            and np.count_nonzero(iterates.objective.active_penalties(iterates.point.y)) > LOW_RANK
            and not (outcome.accepted and latest.solved)
        ):
            sqp.count(FIRST_PATIENCE)
        elif outcome.accepted:
            sqp.count(int(latest.cut))

    def _as_predicted(self, outcome: Outcome) -> bool:
        """Whether the rows have followed their linearisation on this step."""
        if not outcome.accepted:
            return False
        start, end, sizes = self.iterates.previous[0], self.iterates.point, self._duals.sizes
        bend = end.values - start.values - start.jacobian.times(end.x - start.x)
        return bool(np.abs(bend / sizes).max() < UNBENT * np.abs((end.values - start.values) / sizes).max())

    def _after_step(self, latest: SemismoothStep, subproblem: Subproblem, outcome: Outcome) -> None:
        duals, model, feasibility = self._duals, subproblem.model, self.feasibility
        start = self.iterates.previous[0]
        if self._outgrown():
            duals.know(np.zeros_like(duals.noise))  # Noise grows with the row.
            self._reweigh()
            return
        duals.hear(latest.estimate)
        primal, dual = latest.step.predicted, duals.gain(latest.estimate)
        if dual <= self.state.noise_level and feasibility.met():
            return
        solved = latest.solved and outcome.ratio >= POOR
        blurred = primal <= BLURRED * self.state.noise_level
        roomy = subproblem.first.newton or self.state.radius >= model.typical_radius()
        if latest.confined and outcome.ratio >= VERY_SUCCESSFUL and duals.stuck >= PUZZLING:
            return  # It is the radius that keeps x from the rows, and that is growing.
        if feasibility.violation() > max(ASTRAY, feasibility.violation(start.values)):
            duals.stiffen(10.0)
        elif blurred and not feasibility.met():
            self._update(primal + dual, BOLDEST)
            return
        elif (solved and duals.descends(primal + dual)) or (roomy and primal + latest.left <= dual):
            exact = subproblem.exact and not model.hessian.error
            rate = np.clip(subproblem.relative_step, BEST_EXACT_RATE, RATE) if exact else RATE
            self._update(primal + dual, np.sqrt(dual / (primal + latest.left)) / rate)
            return
        elif latest.solved:
            return
        elif dual <= RATE * outcome.reduction:
            duals.adopt()
            if dual <= SOFT * primal and not blurred:
                duals.soften(feasibility.sizes()[2])
        elif latest.confined and dual > duals.gain(start.y):
            duals.stiffen(10.0)
        else:
            return
        self.iterates.rate_anew()

    def _outgrown(self) -> bool:
        """Whether a row or f changes far more than was thought, as after a start where it was flat or x was small."""
        reach, _, change = self.feasibility.sizes()
        return bool(np.any(reach > BOLDEST * self._duals.sizes) or change > BOLDEST * self._duals.level)

    def _quietened(self, verdict: Verdict) -> bool:
        """Lower a level that magnifies the rows' noise or round-off. The multipliers may be made of nothing else."""
        duals, feasibility, noise = self._duals, self.feasibility, self.state.noise
        if verdict.ending.status is Status.STALLED or (noise.deviation and not duals.noise.any()):
            feasibility.measure_noise()
        if not duals.level > 10 * feasibility.bearable():
            return False
        noise.forget()
        self.iterates.temper()
        duals.adopt()
        self._reweigh()
        return True

    def _hemmed_in(self, verdict: Verdict, last: Subproblem | None) -> bool:
        """Whether it is the penalty that keeps the steps short, and not a minimum."""
        if last is not None and _abandoned(last):
            return True
        return verdict.ending in (Ending.TOLERANCE, Ending.ROUND_OFF) and not self.feasibility.balanced()

    def _try_softer(self) -> None:
        self._duals.hear(self.iterates.point.y)
        self._duals.adopt()
        if self._duals.soften(self.iterates.change()):
            self.iterates.rate_anew()
            self.state.restart()
        else:
            self.state.end(Ending.NO_PROGRESS)

    def _short_of_rows(self, verdict: Verdict, last: Subproblem | None) -> None:
        """The loop can do no more under these multipliers, and the rows are not met."""
        duals, feasibility, state = self._duals, self.feasibility, self.state
        if verdict.ending is Ending.UNBOUNDED and feasibility.violation() <= np.sqrt(EPS):
            state.end(verdict.ending)
            return
        if duals.stuck >= PUZZLING and verdict.ending is not Ending.UNBOUNDED:
            if self.restart(verdict, last):
                return
            if (hopeless := feasibility.hopeless()) or duals.stuck >= FUTILE:
                state.end(Ending.INFEASIBLE if hopeless else Ending.UNMET)
                return
        duals.hear(self.iterates.point.y)
        self._update(duals.gain(duals.estimate), BOLDEST if duals.stuck else 1 / RATE)
        self.state.restart()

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
    most = most_iterations(model.space.global_size, model.hessian.noise)
    return model.approximation.tolerance_factor < 1 and subproblem.first.iterations >= most
