"""Each departure from the paper and each safeguard, and what stands in its place when it is taken out."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.subproblems.model import Kind, ScaledModel
from sparsetr.subproblems.subspace import Subspace
from sparsetr.trust_region.acceptance import ACCEPT, Trial


@dataclass(frozen=True)
class Swap:
    """Puts `substitute(original, *arguments)` in the place of a function, or a number in the place of a constant.

    A `pure` substitute changes nothing, so it can be asked beside the original whether a run depends on the part.
    """

    target: str
    substitute: Callable | float
    pure: bool = False

    def apply(self) -> None:
        owner, name, original = self._found()
        if callable(self.substitute):
            setattr(owner, name, lambda *given, **named: self.substitute(original, *given, **named))
        else:
            setattr(owner, name, self.substitute)

    def watch(self, touched: Callable[[], None]) -> None:
        """Have `touched` called wherever the swap could make a difference."""
        owner, name, original = self._found()

        def watched(*given, **named):
            answer = original(*given, **named)
            if not self.pure or not _same(answer, self.substitute(original, *given, **named)):
                touched()
            return answer

        setattr(owner, name, watched)

    def _found(self) -> tuple:
        path, _, name = self.target.rpartition(".")
        owner = pkgutil.resolve_name(f"sparsetr.{path}")
        return owner, name, getattr(owner, name)


def _same(a, b) -> bool:
    return a is b or (np.isscalar(a) and np.isscalar(b) and a == b)


def answering(target: str, answer) -> Swap:
    return Swap(target, lambda original, *given, **named: answer, pure=True)


def skipping(target: str) -> Swap:
    return Swap(target, lambda original, *given, **named: None)


def passing(target: str, index: int) -> Swap:
    """The function returns one of its arguments."""
    return Swap(target, lambda original, *given: given[index], pure=True)


def _papers_region(original, *given) -> ScaledModel:
    model = original(*given)
    root = np.sqrt(model.space.weights)
    v = root * np.where(model.g >= 0, model.x - model.box.lower, model.box.upper - model.x)
    region = root**2 / np.where(np.isfinite(v), np.maximum(v, 1e-100), 1.0)
    return replace(model, region=region, descend=lambda: -model.g / region)


def _one_unit(original, *given) -> tuple:
    weights, cramped = original(*given)
    return np.full_like(weights, np.exp(np.mean(np.log(weights)))), cramped


def _by_f_alone(original, referee, model, step, point, ratio, late) -> Trial:
    change = point.f - referee.state.point.f
    return Trial(step, point if ratio > ACCEPT else None, ratio, change, gradient=point.g)


def _round_region(original, planner, model, end):
    return Subspace(model, end) if planner.option == "auto" else original(planner, model, end)


def _only(kind: Kind) -> Swap:
    return Swap("steps.projected_search.ProjectedSearch._both_at", lambda original, self, t: self._at(t, kind))


PARTS: dict[str, Swap] = {
    "region": Swap("subproblems.model.ScaledModel.at", _papers_region),
    "folding": passing("steps.projected_search.ProjectedSearch._on_paths", 1),
    "reflected path": _only(Kind.CLIPPED),
    "clipped path": _only(Kind.REFLECTED),
    "ample candidate": Swap("steps.projected_search.AMPLE", np.inf),
    "longer candidate": Swap("steps.projected_search.LONGER", np.inf),
    "shorter candidates": Swap("steps.projected_search.MEAGRE", -np.inf),
    "relaxation": passing("steps.projected_search.ProjectedSearch._relaxed", 1),
    "slack": Swap("subproblems.model.ScaledModel.at", lambda original, *given: original(*given[:-1], 0.0)),
    "slack for a crawl": Swap("steps.active_set.LOOSEN", 1.0),
    "remembered multipliers": passing("steps.active_set.ActiveSetEstimate.amended", 1),
    "central step": answering("subproblems.solvers.SubproblemSolver.central", None),
    "stretching": passing("steps.extrapolation.AitkenExtrapolation.lengthen", 2),
    "straight shortening": Swap("subproblems.solvers.SubproblemSolver.along", _round_region),
    "backtracking": answering("correctors.line_search.Backtracking._disappoints", False),
    "second solves": skipping("correctors.line_search._Search._mend"),
    "bending": Swap("correctors.second_order.MOST_CORRECTIONS", 0),
    "bold steps": Swap("correctors.second_order.NEARLY_LINEAR", np.inf),
    "believed sizes": Swap("scaling.diagonal.CREDIBLE", np.inf),
    "first reach": answering("trust_region.iterates.Iterates.widest", np.inf),
    "redundant parameters": Swap("subproblems.exact.NEARLY_DONE", -1.0),
    "damped direction": answering("subproblems.solvers.SubproblemSolver._damped", None),
    "secant term": skipping("quasi_newton.residual_term.Fit.learn"),
    "plain ratio": Swap("trust_region.acceptance.SEEN", -np.inf),
    "first radius": Swap("trust_region.iterates.first_radius", lambda original, it: it.model.natural_radius()),
    "tenfold growth": Swap("trust_region.radius.growth", lambda original, ratio: min(original(ratio), 2.0), pure=True),
    "parabolic shrinking": answering("trust_region.radius.shrinking", 0.25),
    "units from a matrix": Swap("scaling.diagonal.weights_from_diagonal", _one_unit),
    "unfelt sizes": Swap("scaling.typical.TypicalX.felt", lambda original, spans, *given: spans),
    "slowly growing units": Swap("scaling.diagonal.WEIGHT_FADE", 0.0),
    "units from products": answering("curvature.newton.HessianSource._check_units", False),
    "cautious guess": passing("curvature.newton.cautious", 0),
    "units from the memory": answering("curvature.newton.HessianSource._learnt_weights", None),
    "long probes": passing("differences.hessian.heard", 0),
    "diverging solves": Swap("subproblems.cg.DIVERGED", np.inf),
    "secant steps": answering("runs.assembly.Assembly._lead", 0),
    "learning from rejections": answering("curvature.quasi_newton.Secants.correct", False),
    "learnt diagonal": Swap("quasi_newton.memory.MERIT", np.inf),
    "compression": skipping("quasi_newton.pairs.PairStore.compress"),
    "entropy": answering("curvature.quasi_newton.entropy_weights", None),
    "ranking by the memory": Swap(
        "quasi_newton.operators.ProductHessian.aided", lambda original, *given, ranking: original(*given, ranking=False)
    ),
    "gradients as judges": Swap("trust_region.acceptance.StepAcceptance._by_gradients", _by_f_alone),
    "early surveys": answering("noise.level.Noise.may_survey", False),
    "null space": answering("trust_region.acceptance._in_null_space", False),
    "stairs": Swap(
        "noise.estimation.NoiseEstimator._noticed", lambda original, it, factor: it._measure(it._roomier(factor))
    ),
    "cliffs": answering("noise.estimation._cliff", 0.0),
    "last digit": passing("noise.estimation.NoiseEstimator._with_last_digit", 1),
    "margin on a secant step": Swap("subproblems.model.UNDERSTATEMENT", 0.0),
    "contraction": Swap("trust_region.stopping.CONTRACTION", np.inf),
    "settled": answering("trust_region.stopping.Stopping._settled", True),
    "doubt": passing("trust_region.probe.Stall.unless_gradient_is_wrong", 1),
    "halved residual": answering("termination.stagnation.Stagnation.halves", False),
    "vouched fall": answering("trust_region.stopping.Stopping._vouched", False),
    "grain": answering("trust_region.probe.Stall.grain", 0.0),
    "small gains": Swap("trust_region.probe.ADDING_UP", 0),
    "known rounding": answering("trust_region.probe.Stall.lost_in_rounding", False),
    "adrift": answering("trust_region.probe.Stall._adrift", False),
    "wall": answering("trust_region.stopping.Stopping._at_wall", False),
    "better gradient": answering("trust_region.restarts.Restarts._better_gradient", False),
    "singular bounds": answering("trust_region.restarts.Restarts._off_singular_bounds", False),
    "truer curvature": answering("curvature.newton.HessianSource.truer", False),
    "fresh radius": answering("trust_region.restarts.Restarts._radius_to_blame", False),
    "saddles": answering("trust_region.restarts.Restarts._down_from_saddle", False),
}
