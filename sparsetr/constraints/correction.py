"""The second-order correction of a step that curved constraints have spoilt."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.feasibility import Feasibility
from sparsetr.constraints.lagrangian import LagrangianEvaluation
from sparsetr.constraints.semismooth import SemismoothNewton
from sparsetr.correctors.search import Search, Trial
from sparsetr.correctors.second_order import second_order_corrections
from sparsetr.steps.step import Step
from sparsetr.subproblems.model import MARGIN, Subproblem


@dataclass(frozen=True)
class ConstraintCorrection:
    """Cancels what the constraints' nonlinearity adds to the gradient, with the system that gave the step."""

    selection: SemismoothNewton
    feasibility: Feasibility

    def __call__(self, search: Search, subproblem: Subproblem) -> Iterator[Step]:
        model, step, iterates = search.model, search.first.step, self.selection.iterates
        duals, sides = iterates.objective.duals, iterates.objective.rows.sides
        linearised = self.selection.latest[0].values
        system = cache(lambda: self.selection.system_at_end(subproblem))

        def corrected(trial: Trial) -> Vector | None:
            excess = duals.acting(_values(trial), sides) - duals.acting(linearised, sides)
            if not np.sum(excess**2 / duals.penalties) > step.predicted - trial.reduction:
                return None  # It is f, and not the constraints, that has spoilt the step.
            back = iterates.newton_cg.accurate_solution(system(), -iterates.point.jacobian.pulled(excess))
            if back is None or not model.norm(back) <= step.length / 2:
                return None
            return model.path_step(trial.step.vector + back, margin=MARGIN / 10)

        yield from second_order_corrections(search, corrected)
        # Whatever f gains there, a step may not double a violation and make it larger than its constraint's size.
        violation = self.feasibility.violation
        if violation(_values(search.best)) > max(1.0, 2 * violation()):
            search.distrust()


def _values(trial: Trial) -> Vector:
    assert isinstance(trial.evaluation, LagrangianEvaluation)
    return trial.evaluation.values
