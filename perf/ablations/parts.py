"""Each departure from the paper and each safeguard, and what stands in its place when it is taken out."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.solver.referee import ACCEPT, Trial
from sparsetr.steps.model import Kind, ScaledModel
from sparsetr.steps.subspace import Subspace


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
    return Swap("steps.candidates.Candidates._both_at", lambda original, self, t: self._at(t, kind))


PARTS: dict[str, Swap] = {
    "region": Swap("steps.model.ScaledModel.at", _papers_region),
    "folding": passing("steps.candidates.Candidates._on_paths", 1),
    "reflected path": _only(Kind.CLIPPED),
    "clipped path": _only(Kind.REFLECTED),
    "ample candidate": Swap("steps.candidates.AMPLE", np.inf),
    "longer candidate": Swap("steps.candidates.LONGER", np.inf),
    "shorter candidates": Swap("steps.candidates.MEAGRE", -np.inf),
    "relaxation": passing("steps.candidates.Candidates._relaxed", 1),
    "slack": Swap("steps.model.ScaledModel.at", lambda original, *given: original(*given[:-1], 0.0)),
    "slack for a crawl": Swap("steps.centring.LOOSEN", 1.0),
    "remembered multipliers": passing("steps.centring.Centring.amended", 1),
    "central step": answering("steps.planner.Planner.central", None),
    "stretching": passing("steps.stretch.Stretch.lengthen", 2),
    "straight shortening": Swap("steps.planner.Planner.along", _round_region),
    "backtracking": answering("solver.backtracking.Backtracking._disappoints", False),
    "second solves": skipping("solver.backtracking._Search._mend"),
    "bending": Swap("solver.bending.MOST_CORRECTIONS", 0),
    "bold steps": Swap("solver.bending.NEARLY_LINEAR", np.inf),
    "believed sizes": Swap("hessians.units.CREDIBLE", np.inf),
    "first reach": answering("solver.iterates.Iterates.widest", np.inf),
    "redundant parameters": Swap("steps.exact.NEARLY_DONE", -1.0),
    "damped direction": answering("steps.planner.Planner._damped", None),
    "secant term": skipping("hessians.fits.Fit.learn"),
    "plain ratio": Swap("solver.referee.SEEN", -np.inf),
    "first radius": Swap("solver.iterates.first_radius", lambda original, it: it.model.natural_radius()),
    "tenfold growth": Swap("solver.radius.growth", lambda original, ratio: min(original(ratio), 2.0), pure=True),
    "parabolic shrinking": answering("solver.radius.shrinking", 0.25),
    "units from a matrix": Swap("hessians.units.weights_from_diagonal", _one_unit),
    "unfelt sizes": Swap("linalg.spans.Spans.felt", lambda original, spans, *given: spans),
    "slowly growing units": Swap("hessians.units.WEIGHT_FADE", 0.0),
    "units from products": answering("hessians.source.HessianSource._check_units", False),
    "cautious guess": passing("hessians.source.cautious", 0),
    "units from the memory": answering("hessians.source.HessianSource._learnt_weights", None),
    "long probes": passing("hessians.differences.heard", 0),
    "diverging solves": Swap("steps.krylov.DIVERGED", np.inf),
    "secant steps": answering("runs.assembly.Assembly._lead", 0),
    "learning from rejections": answering("hessians.secants.Secants.correct", False),
    "learnt diagonal": Swap("hessians.memory.MERIT", np.inf),
    "compression": skipping("hessians.store.PairStore.compress"),
    "entropy": answering("hessians.secants.entropy_weights", None),
    "ranking by the memory": Swap(
        "hessians.products.ProductHessian.aided", lambda original, *given, ranking: original(*given, ranking=False)
    ),
    "gradients as judges": Swap("solver.referee.Referee._by_gradients", _by_f_alone),
    "early surveys": answering("solver.noise.Noise.may_survey", False),
    "null space": answering("solver.referee._in_null_space", False),
    "stairs": Swap("solver.survey.Surveyor._noticed", lambda original, it, factor: it._measure(it._roomier(factor))),
    "cliffs": answering("solver.survey._cliff", 0.0),
    "last digit": passing("solver.survey.Surveyor._with_last_digit", 1),
    "margin on a secant step": Swap("steps.model.UNDERSTATEMENT", 0.0),
    "contraction": Swap("solver.stopping.CONTRACTION", np.inf),
    "settled": answering("solver.stopping.Stopping._settled", True),
    "doubt": passing("solver.stall.Stall.unless_gradient_is_wrong", 1),
    "halved residual": answering("solver.headway.Headway.halves", False),
    "vouched fall": answering("solver.stopping.Stopping._vouched", False),
    "grain": answering("solver.stall.Stall.grain", 0.0),
    "small gains": Swap("solver.stall.ADDING_UP", 0),
    "known rounding": answering("solver.stall.Stall.lost_in_rounding", False),
    "adrift": answering("solver.stall.Stall._adrift", False),
    "wall": answering("solver.stopping.Stopping._at_wall", False),
    "better gradient": answering("solver.remedies.Remedies._better_gradient", False),
    "singular bounds": answering("solver.remedies.Remedies._off_singular_bounds", False),
    "truer curvature": answering("hessians.source.HessianSource.truer", False),
    "fresh radius": answering("solver.remedies.Remedies._radius_to_blame", False),
    "saddles": answering("solver.remedies.Remedies._down_from_saddle", False),
}
