"""A run in pieces is the unbroken run. Only the counters differ, by the calls that take up each checkpoint."""

import numpy as np
import pytest
from fits import FITS
from scipy.sparse.linalg import splu
from support import LARGE, chain, diagonal, every_kind, planted, quadratic, separable, solve, valleys

import sparsetr
from sparsetr import Status, problems

COUNTERS = {"nfev", "njev", "nhev", "watch"}


def assert_same(result, whole):
    assert result.keys() == whole.keys()
    for name in whole.keys() - COUNTERS - {"history"}:
        np.testing.assert_array_equal(result[name], whole[name], err_msg=name)
    for name in set(whole.history.dtype.names) - COUNTERS:
        np.testing.assert_array_equal(result.history[name], whole.history[name], err_msg=name)


def in_pieces(run, path):
    """The unbroken result, once it is shown to be that of a run which is resumed after every iteration."""
    whole, pieces = run(checkpoint=path), 1
    assert_same(run(resume=path), whole)
    result = run(checkpoint=path, maxiter=0)
    while result.get("solver_status", result.status) is Status.MAX_ITERATIONS:
        result, pieces = run(checkpoint=path, resume=path, maxiter=result.nit + 1), pieces + 1
    assert_same(result, whole)
    assert pieces > whole.nit >= 3
    return whole, result, pieces - 1


@every_kind
@pytest.mark.parametrize("n", [8, 30, LARGE])
def test_each_resumption_costs_a_value_a_gradient_and_at_most_a_hessian(kind, n, tmp_path):
    case = valleys(n) if n < LARGE or kind == "sparse" else planted(n)
    whole, result, resumptions = in_pieces(lambda **options: solve(case, kind, **options), tmp_path / "run")
    assert (result.nfev, result.njev) == (whole.nfev + resumptions, whole.njev + resumptions)
    assert 0 <= result.nhev - whole.nhev <= np.count_nonzero(~whole.history["accepted"])


@pytest.mark.parametrize(
    "name, size, options",
    [
        ("plate", {"grid": 40}, {}),
        ("elastic_contact", {"grid": 25}, {"preconditioner": "amg"}),
        ("obstacle", {"grid": 40}, {}),
        ("triangles", {"grid": 180}, {}),
        ("minimal_surface", {"grid": 40}, {}),
        ("phase_field", {"grid": 40}, {}),
        ("phase_field", {"grid": 20}, {"preconditioner": "direct", "subproblem": "steihaug"}),
        ("p_laplace", {"grid": 35}, {}),
        ("torsion", {"grid": 20}, {"hess": None, "subproblem": "subspace"}),
        ("torsion", {"grid": 20}, {"preconditioner": "lowrank"}),
        ("chainwood_u", {"n": 20}, {"hess": None, "subproblem": "steihaug"}),
    ],
)
def test_preconditioners_and_the_memory_go_on_as_they_were(name, size, options, tmp_path):
    in_pieces(lambda **more: problems.get(name, **size).solve(**options | more), tmp_path / "run")


@pytest.mark.parametrize("aid", ["hess_sparsity", "hess_approx", "preconditioner"])
@pytest.mark.parametrize("kind", ["hessp", "gradient"])
def test_aids_to_a_matrix_free_run(kind, aid, tmp_path):
    case, matrix = valleys(12), 100 * chain(12)
    given = (lambda x, shift: splu((matrix + diagonal(shift)).tocsc()).solve) if aid == "preconditioner" else matrix
    in_pieces(lambda **options: solve(case, kind, **{aid: given} | options), tmp_path / "run")


def test_regulariser_as_a_part_of_the_hessian(tmp_path):
    t, regulariser = np.linspace(0, 1, 60), 0.01 * chain(60, 2.0)
    blur = np.exp(-30 * (t - t[::5, None]) ** 2)
    case = quadratic(blur.T @ blur + regulariser, -blur.T @ blur @ np.sin(7 * t), 0 * t, -0.8, 0.8)
    in_pieces(lambda **options: solve(case, "hessp", hess_approx=regulariser, **options), tmp_path / "run")


def test_checks_of_the_scaling_keep_their_schedule(tmp_path):
    case = valleys(12).rescaled(x=10 ** np.random.default_rng(1).uniform(-1, 1, 12))
    in_pieces(lambda **options: solve(case, "hessp", subproblem="subspace", **options), tmp_path / "run")


def test_budget_that_ends_within_an_iteration(tmp_path):
    """Newton's steps overshoot on this function, so the iterations hold searches."""
    case = separable(lambda x: np.hypot(1, x), lambda x: x / np.hypot(1, x), lambda x: np.hypot(1, x) ** -3, [10, -7.0])
    whole, path = solve(case, "sparse", preconditioner="direct"), tmp_path / "run"
    for maxfev in range(2, whole.nfev):
        stopped = solve(case, "sparse", preconditioner="direct", maxfev=maxfev, checkpoint=path)
        assert stopped.fun == min(case.fun(np.frombuffer(x)) for x in stopped.watch.points("fun"))
        assert_same(solve(case, "sparse", preconditioner="direct", resume=path), whole)


def test_differences_of_f(tmp_path):
    in_pieces(lambda **options: solve(planted(6), "gradient", jac=None, **options), tmp_path / "run")


def single(case):
    def rounded(function):
        return lambda x: np.float32(function(x.astype(np.float32).astype(float)))

    return case.but(fun=rounded(case.fun), jac=rounded(case.jac))


AWKWARD = {
    "noise": single(planted(12).rescaled(constant=10.0)),
    "saddle": quadratic(diagonal(np.linspace(-1, 2, 12)), np.zeros(12), np.zeros(12), -1.0, 1.0),
    "singular bound": separable(
        lambda x: x * np.log(x) - x, np.log, np.reciprocal, np.r_[1e-99, np.full(11, 1.3)], 0.0, np.inf
    ),
    "wrong gradient": planted(12).but(jac=lambda x: planted(12).jac(x) + 0.5),
}


@every_kind
@pytest.mark.parametrize("name", AWKWARD)
def test_noise_estimates_and_restarts(kind, name, tmp_path):
    in_pieces(lambda **options: solve(AWKWARD[name], kind, **options), tmp_path / "run")


@pytest.mark.parametrize("fit", FITS[:6], ids=lambda fit: fit.name)
def test_steps_of_a_differenced_jacobian(fit, tmp_path):
    def run(**options):
        return sparsetr.least_squares(fit.residuals, fit.x0, bounds=(fit.lower, fit.upper), **options)

    with np.errstate(all="ignore"):
        whole = run(checkpoint=tmp_path / "run")
        result = run(checkpoint=tmp_path / "run", maxiter=0)
        while result.status == 0:
            result = run(checkpoint=tmp_path / "run", resume=tmp_path / "run", maxiter=result.nit + 1)
    assert_same(result, whole)


@every_kind
def test_gtol_that_was_met_stays_met(kind, tmp_path):
    in_pieces(lambda **options: solve(planted(12), kind, gtol=1e-5, **options), tmp_path / "run")


@every_kind
def test_finished_run_goes_on_for_a_tighter_tolerance_only(kind, tmp_path):
    case, path = planted(30), tmp_path / "run"
    rough = solve(case, kind, tol=1e-2, checkpoint=path)
    assert_same(solve(case, kind, tol=0.1, resume=path), rough)
    fine = solve(case, kind, tol=1e-10, resume=path)
    assert fine.success and np.abs(fine.x - case.solution).max() <= 1e-9 < np.abs(rough.x - case.solution).max()


def test_run_that_stalled_goes_on_once_the_gradient_is_mended(tmp_path):
    assert solve(AWKWARD["wrong gradient"], "sparse", checkpoint=tmp_path / "run").status is Status.STALLED
    assert solve(planted(12), "sparse", resume=tmp_path / "run").success
