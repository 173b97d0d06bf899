"""The parts that the default method adds to the paper's, in the order in which they are built up.

Each part is switched off by replacing a few functions or constants. So the package needs no option for that.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.steps.step import best_of
from sparsetr.subproblems.model import ScaledModel
from sparsetr.trust_region.acceptance import ACCEPT, Outcome
from sparsetr.trust_region.radius import published_radius


@dataclass(frozen=True)
class Swap:
    """Puts `substitute(original, *arguments)` in the place of a function, or a number in the place of a constant."""

    target: str
    substitute: Callable | float

    def apply(self) -> None:
        path, _, name = self.target.rpartition(".")
        owner = pkgutil.resolve_name(f"sparsetr.{path}")
        original = getattr(owner, name)
        if callable(self.substitute):
            setattr(owner, name, lambda *given, **named: self.substitute(original, *given, **named))
        else:
            setattr(owner, name, self.substitute)


def returning(target: str, value) -> Swap:
    return Swap(target, lambda original, *given, **named: value)


def passing(target: str, index: int) -> Swap:
    """Make the function return one of its arguments."""
    return Swap(target, lambda original, *given: given[index])


def _equal_weights(original, *given) -> tuple:
    weights, raised = original(*given)
    return np.full_like(weights, np.exp(np.mean(np.log(weights)))), raised


def _published_d(original, *given) -> ScaledModel:
    """Use the paper's D, in the scaled variables."""
    model = original(*given)
    root = np.sqrt(model.space.weights)
    v = root * model.box.room_downhill(model.x, model.g)
    d_squared = root**2 / np.where(np.isfinite(v), np.maximum(v, 1e-100), 1.0)
    return replace(model, d_squared=d_squared, descent=lambda: -model.g / d_squared)


def _reflective_path_only(original, search, straight):
    return best_of(straight, search._on_path(1.0, reflect=True)) if search._blocked else straight


def _by_values_alone(original, acceptance, model, trial, point, short) -> Outcome:
    below_noise = trial.step.predicted <= acceptance.state.noise_level
    accepted = point if trial.ratio > ACCEPT else None
    return Outcome(trial.step, trial.ratio, trial.reduction, trial.slope, accepted, below_noise)


def _round_region(original, newton_cg, model, end):
    subproblem = original(newton_cg, model, end)
    subproblem.keeps_direction = False
    return subproblem


def _no_slack(original, estimate, *given, **named):
    return original(replace(estimate, slack=0.0), *given, **named)


RESTARTS = "trust_region.restarts.Restarts"

PARTS: dict[str, list[Swap]] = {
    "diagonal scaling": [
        Swap("scaling.diagonal.weights_from_diagonal", _equal_weights),
        returning("curvature.rescaling.Rescaling.check", False),
    ],
    "scale-free D": [Swap("subproblems.model.ScaledModel.at", _published_d)],
    "first radius": [
        Swap("trust_region.method._first_radius", lambda original, it: it.model.typical_radius()),
    ],
    "interpolated radius": [
        Swap("trust_region.method.interpolated_radius", lambda original, *given: published_radius(*given[:3])),
    ],
    "ratio by gradients": [Swap("trust_region.acceptance.StepAcceptance._checked_by_gradients", _by_values_alone)],
    "projected search": [Swap("steps.projected_search.ProjectedSearch._on_paths", _reflective_path_only)],
    "relaxation": [passing("steps.projected_search.ProjectedSearch._relaxed", 1)],
    "slack": [Swap("steps.active_set.ActiveSetEstimate.model", _no_slack)],
    "remembered multipliers": [Swap("steps.active_set.FADE", 0.0)],
    "interior-point QP": [returning("steps.selection.minimise_in_box", None)],
    "backtracking": [Swap("subproblems.newton_cg.NewtonCG.along", _round_region)],
    "direction without far bounds": [Swap("correctors.line_search.SHORT_STEP", -np.inf)],
    "Aitken extrapolation": [Swap("correctors.extrapolation.LINEAR_RATIO", np.inf)],
    "L-BFGS preconditioner": [returning("runs.curvature._capacity", 0)],
    "quasi-Newton steps": [returning("runs.curvature._quasi_newton_steps", 0)],
    "diagonal update of B_0": [Swap("quasi_newton.memory.LEAST_ADVANTAGE", np.inf)],
    "Ritz compression": [returning("quasi_newton.pairs.PairStore.compress", None)],
    "entropy term": [returning("curvature.quasi_newton.entropy_weights", None)],
    "geodesic acceleration": [returning("fitting.gauss_newton.GeodesicAcceleration.__call__", ())],
    "residual term": [returning("quasi_newton.residual_term.ResidualTerm.update", None)],
    "rounding of residuals": [returning("fitting.objective.FitPoint.known_rounding", 0.0)],
    "null vectors": [returning("subproblems.model.ScaledModel.may_be_null", False)],
    "negative curvature": [returning(f"{RESTARTS}._leave_saddle", False)],
    "other restarts": [
        returning(f"{RESTARTS}.{name}", False)
        for name in ("_refine_gradient", "_leave_singular_bounds", "_restrict_scaling", "_reset_radius")
    ],
}
