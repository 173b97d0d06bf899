"""`ftol`, `fatol`, `ftarget` and `gtol` end a run when they are met. So do a wrong gradient and a kink."""

import re

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, nnls
from support import diagonal, every_kind, quadratic, separable, solve

import sparsetr
from sparsetr import Status, problems

T = np.linspace(0, 1, 120)
BELLS = np.exp(-300 * (T[:, None] - T[::2]) ** 2)
SIGNAL = np.abs(np.sin(9 * T)) + 0.05 * np.random.default_rng(0).standard_normal(120)
SPECTRUM = quadratic(BELLS.T @ BELLS, -SIGNAL @ BELLS, np.ones(60), 0.0, np.inf).but(
    fun=lambda x: np.sum((BELLS @ x - SIGNAL) ** 2) / 2
)
LEAST = nnls(BELLS, SIGNAL)[1] ** 2 / 2
SCALES = np.linspace(1, 10, 150)
COSH = separable(
    lambda x: SCALES * np.cosh(x - 1), lambda x: SCALES * np.sinh(x - 1), lambda x: SCALES * np.cosh(x - 1), 0 * SCALES
)


def calls(result):
    return max(result.nfev, result.njev) + result.nhev


@every_kind
def test_looser_ftol_is_the_same_run_cut_shorter(kind):
    whole, previous = solve(SPECTRUM, kind), 0
    for ftol in 1e-1, 1e-2, 1e-4, 1e-6, 1e-9:
        result = solve(SPECTRUM, kind, ftol=ftol)
        assert result.success and result.fun - LEAST <= 10 * ftol * LEAST
        assert result.history["fun"].tolist() == whole.history["fun"][: result.nit].tolist()
        assert previous <= calls(result) <= calls(whole)
        previous = calls(result)


@pytest.mark.parametrize("ftol", [1e-3, 1e-6])
def test_ftol_ends_the_run_soon_after_it_is_met_and_says_that_it_is_an_estimate(ftol):
    history, result = solve(SPECTRUM, "gradient").history, solve(SPECTRUM, "gradient", ftol=ftol)
    first = history["nfev"][np.argmax(history["fun"] - LEAST <= ftol * LEAST)]
    assert calls(result) <= 2 * first and "estimate" in result.message


@every_kind
def test_fatol_serves_where_the_least_f_is_zero(kind):
    case = separable(lambda x: (x - 1) ** 4, lambda x: 4 * (x - 1) ** 3, lambda x: 12 * (x - 1) ** 2, -T)
    result = solve(case, kind, fatol=1e-4)
    assert result.success and result.fun <= 1e-3 and calls(result) < 0.7 * calls(solve(case, kind))


@every_kind
def test_ftarget_ends_the_run_at_the_first_iterate_that_meets_it(kind):
    result = solve(SPECTRUM, kind, ftarget=1.5 * LEAST)
    assert result.success and "ftarget" in result.message
    assert result.fun <= 1.5 * LEAST < result.history["fun"][-2]
    assert calls(solve(SPECTRUM, kind, ftarget=1e9)) == 1


def test_ftarget_out_of_reach_changes_nothing():
    assert solve(SPECTRUM, "gradient", ftarget=-1).x.tolist() == solve(SPECTRUM, "gradient").x.tolist()


@every_kind
def test_gtol_ends_the_run_with_no_further_call(kind):
    result = solve(COSH, kind, gtol=0.05)
    assert result.success and result.optimality <= 0.05 < result.history["optimality"][-2]
    assert result.watch.calls[-1] == ("jac", result.x.tobytes())


@every_kind
def test_gtol_is_not_met_at_a_saddle_that_is_the_start(kind):
    signs = np.r_[-1.0, np.ones(19)]
    assert solve(quadratic(diagonal(signs), 0 * signs, 0 * signs, -1.0, 1.0), kind, gtol=1e-6).fun == pytest.approx(
        -0.5, abs=1e-5
    )


def test_matrix_shows_a_saddle_under_gtol_at_no_cost():
    case = quadratic(diagonal([-1.0, 1.0]), np.array([0, -0.5]), np.zeros(2), -1.0, 1.0)
    assert solve(case, "sparse", gtol=1e-6, subproblem="subspace").fun == pytest.approx(-0.625)


@pytest.mark.parametrize("request_", [{"ftol": 1e-2}, {"fatol": 1e-2}, {"gtol": 1e-2, "tol": 1e-8}, {"ftarget": 1e9}])
def test_request_waits_for_the_constraints_and_costs_no_more_than_none(request_):
    budget = {"constraints": LinearConstraint(np.ones(60), 10, 10)}
    result, whole = solve(SPECTRUM, "gradient", **budget, **request_), solve(SPECTRUM, "gradient", **budget)
    assert result.success and result.x.sum() == pytest.approx(10, abs=1e-7) and calls(result) < calls(whole)


def test_fit_takes_the_requests():
    def residuals(p):
        return p[0] * np.exp(-p[1] * T) - 3 * np.exp(-2 * T)

    rough, whole = (sparsetr.least_squares(residuals, [1, 8], **options) for options in ({"ftarget": 1e-2}, {}))
    assert rough.success and rough.cost <= 1e-2 and rough.nfev < whole.nfev


def test_summary_names_the_call_at_which_ftol_would_have_stopped(capsys):
    solve(COSH, "gradient", verbose=1)
    (named,) = re.findall(r"ftol=1e-6 would have ended this run after (\d+) of", capsys.readouterr().out)
    assert calls(solve(COSH, "gradient", ftol=1e-6)) == pytest.approx(int(named), abs=3)


@pytest.mark.parametrize("option, loose, tight", [("fatol", 1e-2, 1e-9), ("ftarget", 2 * LEAST, 1.001 * LEAST)])
def test_resumed_run_goes_on_only_under_a_tighter_request(option, loose, tight, tmp_path):
    path = tmp_path / "run.npz"
    first = solve(SPECTRUM, "gradient", checkpoint=path, **{option: loose})
    same, further = (solve(SPECTRUM, "gradient", resume=path, **{option: value}) for value in (loose, tight))
    assert same.success and further.success and first.nit == same.nit < further.nit


@pytest.mark.parametrize("option, value", [("fatol", -1), ("fatol", "1"), ("ftarget", np.nan), ("ftarget", True)])
def test_bad_request_is_refused_by_name(option, value):
    with pytest.raises((ValueError, TypeError), match=option):
        problems.get("torsion", grid=3).solve(**{option: value})


@pytest.mark.parametrize("seed", range(4))
def test_gradient_that_is_a_per_cent_off_ends_the_run_promptly_and_is_named(seed):
    rng = np.random.default_rng(seed)
    root, target, error = rng.standard_normal((30, 12)), rng.standard_normal(12), 1 + 0.01 * rng.standard_normal(12)

    def both(x):
        misfit = root @ (x - target)
        return misfit @ misfit / 2 + 10 * x @ x, error * (misfit @ root) + 20 * x

    least = both(np.linalg.solve(root.T @ root + 20 * np.eye(12), root.T @ root @ target))[0]
    result = sparsetr.minimize(both, np.zeros(12), jac=True)
    assert result.fun <= 1.001 * least and result.nfev <= 60
    assert "jac is inexact" in result.message or "gradient is probably wrong" in result.message


@pytest.mark.parametrize("with_gradient", [True, False])
def test_kink_ends_the_run_promptly_and_is_named(with_gradient):
    """The minimiser of a lasso with an orthogonal design is the soft threshold of its data."""
    data = np.linspace(-1.5, 2, 12)
    solution = np.sign(data) * np.maximum(np.abs(data) - 1, 0)

    def f(x):
        return np.sum((x - data) ** 2) / 2 + np.abs(x).sum()

    result = sparsetr.minimize(f, np.full(12, 0.7), jac=(lambda x: x - data + np.sign(x)) if with_gradient else None)
    assert result.fun <= 1.01 * f(solution) and result.nit <= 150
    if result.success:  # Differences smooth the kink, and may then converge.
        assert result.x == pytest.approx(solution, abs=1e-4) and not with_gradient
    else:
        assert result.status is Status.STALLED and "kink" in result.message


def test_start_that_fails_after_it_was_moved_says_so():
    with pytest.raises(ValueError, match="moved inside the bounds: entry 1 went from 1 to -2"):
        sparsetr.minimize(lambda x: x @ x if x[1] > 0 else np.inf, [1.0, 1.0], bounds=[(0, 2), (-2, -2)])


@every_kind
@pytest.mark.parametrize("width, start", [(1.0, 1e5), (1e-5, -1.0), (1e-7, 3.0)])
def test_smoothed_kink_is_no_kink(kind, width, start):
    case = separable(
        lambda x: np.hypot(width, x - 1),
        lambda x: (x - 1) / np.hypot(width, x - 1),
        lambda x: width**2 / np.hypot(width, x - 1) ** 3,
        start * np.array([1.0, 1.7]),
    )
    result = solve(case, kind)
    assert result.success and result.x == pytest.approx(1, abs=1e-7)
