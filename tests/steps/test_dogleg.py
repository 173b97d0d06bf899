"""`subproblem="dogleg"` is the paper's method. Each quantity is worked out here from its definition in the paper."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, brentq
from support import assert_solved, chain, planted, projected_gradient, quadratic, solve, valleys

import sparsetr
from sparsetr import problems

THETA = 0.95
CASES = {
    "convex": planted(8),
    "valleys": valleys(6).but(upper=np.resize([0.8, 3.0], 6)),
    "no bounds": valleys(4).but(lower=-np.inf, upper=np.inf),
    "indefinite": quadratic(chain(9, 0.5), np.sin(np.arange(1, 10)), np.full(9, 0.1), -1.0, 1.0),
}


class Paper:
    """The model (4.5) at x."""

    def __init__(self, case, x):
        self.x, self.g, self.case = x, case.jac(x), case
        distance = np.where(self.g < 0, case.upper - x, x - case.lower)
        self.v = np.where(np.isfinite(distance), distance, 1.0)
        self.c = np.abs(self.g) / distance
        self.matrix = case.hess(x).toarray() + np.diag(self.c)

    def psi(self, s):
        return self.g @ s + s @ self.matrix @ s / 2

    def norm(self, s):
        return np.linalg.norm(s / np.sqrt(self.v))

    def solution(self, radius):
        """The global solution p, from the eigenvalues of M-hat."""
        root = np.sqrt(self.v)
        values, vectors = np.linalg.eigh(root[:, None] * self.matrix * root)
        gradient = vectors.T @ (root * self.g)

        def excess(shift):
            return np.linalg.norm(gradient / (values + shift)) - radius

        least = max(-values[0], 0.0) * (1 + 1e-13)
        shift = 0.0 if values[0] > 0 and excess(0.0) <= 0 else brentq(excess, least, 1e20, xtol=1e-14, maxiter=500)
        return -root * (vectors @ (gradient / (values + shift)))

    def best_along(self, d, radius):
        """The value psi*[d] of (4.8), with the least theta."""
        room = np.where(d > 0, self.case.upper - self.x, self.case.lower - self.x)[d != 0] / d[d != 0]
        t, curvature = min(radius / self.norm(d), room.min()), d @ self.matrix @ d
        t = min(t, -self.g @ d / curvature) if curvature > 0 else t
        return self.psi((THETA * t if t == room.min() else t) * d)


def iterations(case):
    """For each iteration: the model, the radius, the step, and the row of the history."""
    result = solve(case, "dense", subproblem="dogleg", gtol=1e-5)
    assert result.success and result.subproblem == "dogleg"
    x, radius, trials = case.x0, 1.0, [np.frombuffer(x) for x in result.watch.points("fun")[1:]]
    for row, trial in zip(result.history, trials, strict=True):  # So each iteration evaluates f once.
        yield Paper(case, x), radius, trial - x, row
        x, radius = trial if row["accepted"] else x, row["radius"]


@pytest.mark.parametrize("name", CASES)
def test_every_step_meets_as3_and_as4(name):
    for model, radius, s, _ in iterations(CASES[name]):
        assert model.norm(s) <= radius * (1 + 1e-6)
        assert model.psi(s) <= 0.999 * model.best_along(-model.v * model.g, radius)
        assert model.psi(s) <= 0.999 * model.best_along(model.solution(radius), radius)


@pytest.mark.parametrize("name", CASES)
def test_ratio_and_radius_are_those_of_figure_4(name):
    case = CASES[name]
    for model, radius, s, row in iterations(case):
        ratio = (case.fun(model.x + s) - case.fun(model.x) + s @ (model.c * s) / 2) / model.psi(s)
        assert row["ratio"] == pytest.approx(ratio, rel=1e-3)
        assert row["accepted"] == (ratio > 0.25)
        least, most = (0, 0.25) if ratio <= 0.25 else (0.25, 1) if ratio < 0.75 else (1, 2)
        assert least * radius <= row["radius"] <= most * radius * (1 + 1e-6)


def test_step_is_reflected_at_a_bound_that_the_gradient_points_away_from():
    """As in Fig. 7, p runs into the bound beside x[0]. A stiff third variable keeps the Cauchy step short."""
    matrix = [[0.1, 0.25, 0.0], [0.25, 1.0, 0.0], [0.0, 0.0, 1e4]]
    case = quadratic(matrix, np.array([-0.01, -1.0, 1.0]), np.array([1e-3, 0, 0]), np.array([0, -np.inf, -np.inf]))
    model, radius, s, _ = next(iterations(case))
    p = model.solution(radius)
    leg = s - THETA * case.x0[0] / -p[0] * p
    assert p[0] < 0 < s[0]
    np.testing.assert_allclose(leg / np.linalg.norm(leg), p * [-1, 1, 1] / np.linalg.norm(p), atol=1e-3)


def test_convergence_is_quadratic():
    case, errors = planted(8), []
    result = solve(
        case, "sparse", subproblem="dogleg", callback=lambda x: errors.append(np.abs(x - case.solution).max())
    )
    assert_solved(result, case.solution, 1e-12)
    late = [(a, b) for a, b in pairwise(errors) if 1e-7 < a < 1e-2]
    assert late and all(b <= 20 * a**2 for a, b in late)


@pytest.mark.parametrize("name", [name for name in problems.names() if name.endswith(("_u", "_c"))])
def test_problems_of_table_1_are_solved(name):
    problem = problems.get(name)
    result = problem.solve(subproblem="dogleg", gtol=1e-6)
    assert result.success and result.nfev <= 150
    assert projected_gradient(result.x, problem.jac(result.x), problem.bounds) <= 1e-6


def test_saddle_at_the_start_is_left():
    case = quadratic(np.diag([1.0, -1.0]), np.zeros(2), np.zeros(2), -1.0, 1.0)
    assert solve(case, "dense", subproblem="dogleg").fun == pytest.approx(-0.5)


def test_fit_is_solved():
    fit = sparsetr.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [0, 0], subproblem="dogleg")
    assert fit.success and fit.subproblem == "dogleg" and fit.x == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "kind, options, message",
    [("hessp", {}, "needs a matrix"), ("dense", {"constraints": LinearConstraint(np.ones(8), 0, 1)}, "bounds alone")],
)
def test_problem_outside_the_papers_scope_is_refused(kind, options, message):
    with pytest.raises(ValueError, match=f"dogleg.*{message}"):
        solve(planted(8).but(fun=lambda x: pytest.fail("f was called")), kind, subproblem="dogleg", **options)


def test_variable_that_round_off_has_put_on_its_bound_blocks_no_step():
    problem = problems.get("bvp_c", n=100)
    result = problem.solve(subproblem="dogleg", maxiter=500)
    assert result.success and result.fun == pytest.approx(problem.solve().fun, rel=1e-8)
