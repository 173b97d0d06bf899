"""Every step of a run meets the paper's conditions, worked out here from the problem's own functions."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import KINDS, Case, both_sizes, chain, planted, quadratic, solve, valleys

from sparsetr.quasi_newton.operators import LowRankHessian
from sparsetr.steps.selection import StepSelection
from sparsetr.steps.step import Step

THETA, BETA, BETA_0 = 0.95, 0.99, 1.2


def saddles(n):
    return quadratic(chain(n, 0.5), np.sin(np.arange(n)), np.full(n, 0.1), -1.0, 1.0)


def ill_conditioned(n):
    """Newton's direction is nearly orthogonal to the gradient, so a short piece of it reduces f little."""
    return planted(n, quartic=0.01, matrix=chain(n, 2.0))


@dataclass
class Record:
    """One step. `surrogate` is the quasi-Newton matrix that stood in for H when the step was chosen, if any did."""

    case: Case
    x: np.ndarray
    weights: np.ndarray
    typical_entry: float
    radius: float
    step: Step
    surrogate: object

    def __post_init__(self):
        self.g = self.case.jac(self.x)
        distance = np.where(self.g >= 0, self.x - self.case.lower, self.case.upper - self.x)
        self.c = np.abs(self.g) / distance
        self.d_squared = self.weights * np.maximum(self.typical_entry / np.sqrt(self.weights) / distance, 1)
        # A surrogate is valid only while its iterate is the current one.
        self.cauchy_value = self._cauchy_value() if self.g.any() else 0.0
        self.value = self.g @ self.step.vector + self.curvature(self.step.vector) / 2

    def curvature(self, s):
        return s @ (self.case.hess(self.x) @ s if self.surrogate is None else self.surrogate.product(s))

    def _cauchy_value(self):
        """psi at the best point along -D^-2 g, stepped back as in (4.8)."""
        d = -self.g / self.d_squared
        room = np.where(d > 0, self.case.upper - self.x, self.case.lower - self.x)[d != 0] / d[d != 0]
        slope, bend = self.g @ d, self.curvature(d) + d @ (self.c * d)
        t = min(self.radius / np.sqrt(d @ (self.d_squared * d)), THETA * room.min())
        t = min(t, -slope / bend) if bend > 0 else t
        return t * slope + t * t * bend / 2


@pytest.fixture
def recorded(monkeypatch):
    """A function that solves a case, and returns the result and a `Record` of each iteration's step."""
    original = StepSelection.step

    def run(case, kind, **options):
        proposed, records = [], []

        def step(self, subproblem, radius):
            model, taken = subproblem.model, original(self, subproblem, radius)
            surrogate = model.hessian.surrogate if isinstance(model.hessian.surrogate, LowRankHessian) else None
            at = model.x.copy(), model.space.weights, model.norms.typical_entry
            proposed.append(Record(case, *at, radius, taken, surrogate))
            return taken

        monkeypatch.setattr(StepSelection, "step", step)
        result = solve(case, kind, callback=lambda x: records.append(proposed[-1]), **options)
        assert result.success and len(records) >= 3
        return result, records

    return run


@both_sizes
@pytest.mark.parametrize("build", [planted, valleys, saddles, ill_conditioned])
@pytest.mark.parametrize(
    "kind, options",
    [("dense", {"subproblem": "exact"})]
    + [(kind, {"subproblem": step}) for kind in KINDS[1:] for step in ("subspace", "steihaug")]
    + [(kind, {"subproblem": "auto", "initial_radius": radius}) for kind in KINDS for radius in (None, 1e-3)]
    + [(kind, {"preconditioner": "none", "initial_radius": 1e-3}) for kind in ("sparse", "hessp")],
    ids=str,
)
def test_every_step_meets_as3(recorded, n, build, kind, options):
    for record in recorded(build(n), kind, **options)[1]:
        s = record.step.vector
        blur = 1e-15 * np.abs(record.g) @ np.abs(record.x)  # Round-off in x blurs the value of a step by this much.
        assert -record.step.predicted <= BETA * record.cauchy_value + blur
        # Relaxation lifts variables off their bounds, so the radius limits a step in the norm without v.
        assert np.sqrt(s @ (record.weights * s)) <= BETA_0 * record.radius * (1 + 1e-9)
        if record.surrogate is None and kind != "gradient":
            assert -record.step.predicted == pytest.approx(record.value, rel=1e-4, abs=blur)


@both_sizes
@pytest.mark.parametrize("subproblem", ["subspace", "steihaug"])
def test_steps_from_products_alone_stay_in_the_papers_trust_region(recorded, n, subproblem):
    for record in recorded(planted(n), "hessp", preconditioner="none", subproblem=subproblem)[1]:
        s = record.step.vector
        assert np.sqrt(s @ (record.d_squared * s)) <= BETA_0 * record.radius * (1 + 1e-9)


@both_sizes
@pytest.mark.parametrize("kind", ["sparse", "hessp"])
def test_radius_follows_the_ratio_as_in_figure_4(recorded, n, kind):
    result, records = recorded(valleys(n), kind, subproblem="subspace")
    assert not result.history["accepted"].all()
    for record, row in zip(records, result.history, strict=True):
        assert not row["accepted"] or row["ratio"] > 0
        if row["ratio"] >= 0.25:
            assert row["accepted"] and row["radius"] >= record.radius
        else:
            assert row["radius"] <= record.radius
            assert row["radius"] < record.radius or record.surrogate is not None
