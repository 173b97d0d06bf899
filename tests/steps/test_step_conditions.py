"""Every step of a run meets the paper's conditions, worked out here from the problem's own functions."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import Case, both_sizes, chain, planted, quadratic, solve, valleys

from sparsetr.hessians.products import LowRankHessian
from sparsetr.steps.selection import StepSelection
from sparsetr.subproblems.model import Kind, Step

THETA, BETA, BETA_0 = 0.95, 0.99, 1.2
HEURISTIC = (Kind.RELAXED, Kind.STRETCHED)


def saddles(n):
    return quadratic(chain(n, 0.5), np.sin(np.arange(n)), np.full(n, 0.1), -1.0, 1.0)


@dataclass
class Record:
    """One step. `surrogate` is the model that stood in for H when the candidates were ranked, if any did."""

    case: Case
    x: np.ndarray
    weights: np.ndarray
    length: float
    radius: float
    step: Step
    surrogate: object

    def __post_init__(self):
        self.g = self.case.jac(self.x)
        distance = np.where(self.g >= 0, self.x - self.case.lower, self.case.upper - self.x)
        self.c = np.abs(self.g) / distance
        self.d_squared = self.weights * np.maximum(self.length / np.sqrt(self.weights) / distance, 1)
        # A surrogate holds only while its iterate is the current one.
        self.cauchy_value = self._cauchy_value() if self.g.any() else 0.0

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
            modelled = isinstance(model.hessian.cheap, LowRankHessian)
            at = model.x.copy(), model.space.weights, model.sizes.length
            proposed.append(Record(case, *at, radius, taken, model.hessian.cheap if modelled else None))
            return taken

        monkeypatch.setattr(StepSelection, "step", step)
        result = solve(case, kind, callback=lambda x: records.append(proposed[-1]), **options)
        assert result.success and len(records) >= 3
        return result, records

    return run


@both_sizes
@pytest.mark.parametrize("build", [planted, valleys, saddles])
@pytest.mark.parametrize(
    "kind, subproblem",
    [("dense", "exact")]
    + [(kind, step) for kind in ("sparse", "hessp", "gradient") for step in ("subspace", "steihaug")],
)
def test_every_step_meets_as3(recorded, n, build, kind, subproblem):
    case = build(n)
    for record in recorded(case, kind, subproblem=subproblem)[1]:
        step, s = record.step, record.step.vector
        # Round-off in x blurs the value of a step by this much.
        blur = 1e-15 * np.abs(record.g) @ np.abs(record.x)
        assert step.value <= BETA * record.cauchy_value + blur, step.kind
        if step.kind is Kind.STRETCHED:  # Its value is only the target that it is held to.
            continue
        # Relaxation lifts variables off their bounds, so the radius limits it in the plain norm.
        weights = record.weights if step.kind is Kind.RELAXED else record.d_squared
        assert np.sqrt(s @ (weights * s)) <= BETA_0 * record.radius * (1 + 1e-9), step.kind
        if record.surrogate is None and kind != "gradient":
            assert step.value == pytest.approx(record.g @ s + record.curvature(s) / 2, rel=1e-4, abs=blur)


@both_sizes
@pytest.mark.parametrize("subproblem", ["subspace", "steihaug"])
def test_products_alone_give_the_papers_step_and_ratio(recorded, n, subproblem):
    case, checked = planted(n), 0
    result, records = recorded(case, "hessp", preconditioner="none", subproblem=subproblem)
    assert all(record.step.kind is not Kind.RELAXED for record in records)
    for record, ratio in zip(records, result.history["ratio"], strict=True):
        s = record.step.vector
        plain, barrier = record.g @ s + record.curvature(s) / 2, s @ (record.c * s) / 2
        if record.step.kind not in HEURISTIC and plain + barrier < min(plain / 4, -1e-6):
            change = case.fun(record.x + s) - case.fun(record.x)
            assert ratio == pytest.approx((change + barrier) / (plain + barrier), rel=1e-6)
            checked += 1
    assert checked >= 3


@both_sizes
@pytest.mark.parametrize("kind", ["sparse", "hessp"])
def test_radius_follows_the_ratio_as_in_figure_4(recorded, n, kind):
    result, records = recorded(valleys(n), kind, subproblem="subspace")
    assert not result.history["accepted"].all()
    for record, row in zip(records, result.history, strict=True):
        assert not row["accepted"] or row["ratio"] > 0
        if row["ratio"] >= 0.25:
            assert row["accepted"] and row["radius"] >= record.radius
        elif record.step.kind is not Kind.STRETCHED:
            assert row["radius"] <= record.radius
            assert row["radius"] < record.radius or record.surrogate is not None
