"""A start on the right bounds is used as such, and one that is the answer is seen to be."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, nnls

import sparsetr
from perf.inputs import sequences, sweeps
from perf.peers.active_set import ActiveSetLoop
from sparsetr import Status, Workspace


def planted(seed):
    """A sparse convex quadratic and its minimiser, at which some bounds have no multiplier and some are equal."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 200)
    root = sparse.random_array((n, n), density=min(1, 2 / n), random_state=rng, data_sampler=rng.standard_normal)
    units = sparse.diags_array(10 ** rng.uniform(-3, 3, n))
    H = sparse.csr_array(units @ (root @ root.T + 0.1 * sparse.eye_array(n)) @ units)
    x = rng.choice([0.0, 1.0], n) * rng.normal(size=n) / units.diagonal()
    below, above = rng.choice([0.0, 1.0, np.inf], (2, n)) / units.diagonal()
    g = rng.choice([0.0, 1.0], n) * ((below == 0) * 1.0 - (above == 0)) * units.diagonal()
    return H, g - H @ x, Bounds(x - below, x + above), x, 1 / units.diagonal()


def test_random_quadratics_from_near_their_answers():
    by_active_set = 0
    for seed in range(150):
        H, c, bounds, x, unit = planted(seed)
        start = x + 0.1 * unit * np.random.default_rng(seed).normal(size=x.size)
        result = sparsetr.solve_qp(H if seed % 3 else H.toarray(), c, bounds=bounds, x0=start)
        assert result.success and result.jac == pytest.approx(H @ result.x + c, abs=1e-9), seed
        assert np.all((bounds.lb < result.x) & (result.x < bounds.ub) | (bounds.lb == bounds.ub)), seed
        if result.subproblem == "active-set":
            by_active_set += 1
            assert result.x / unit == pytest.approx(x / unit, abs=1e-9), seed
            assert result.multipliers * unit == pytest.approx((H @ x + c) * unit, abs=1e-9), seed
            assert result.keys() == sparsetr.solve_qp([[1.0]], [1.0]).keys()
    assert by_active_set >= 145


@pytest.mark.parametrize("sequence", [lambda: sequences.american_put(300), lambda: sequences.parabolic_obstacle(30)])
def test_time_steps_take_one_iteration_each(sequence):
    (x, steps), workspace, loop = sequence(), Workspace(), ActiveSetLoop()
    for k, (H, c, lower, upper, _) in enumerate(steps[:20]):
        result = sparsetr.solve_qp(H, c, bounds=(lower, upper), exact_bounds=True, workspace=workspace)
        x = loop.solve(H, c, lower, upper, x)
        assert result.success and (not k or result.nit == 1) and result.x == pytest.approx(x, abs=1e-12 if k else 1e-8)


@pytest.mark.parametrize("H", [[[1, -2], [-2, 1]], [[1, -2, 5], [-2, 1, 5], [5, 5, 1]], [[-1, 0], [0, 1]]])
def test_a_saddle_on_the_bounds_is_left(H):
    zero, workspace = np.zeros(len(H)), Workspace()
    sparsetr.solve_qp(np.eye(len(H)), 1 + zero, bounds=(0, 1), workspace=workspace)
    result = sparsetr.solve_qp(sparse.csr_array(H), zero, bounds=(0, 1), x0=zero, workspace=workspace)
    assert result.success and result.fun <= -0.499


def test_nonnegative_fits_to_a_drifting_spectrum():
    rng, workspace = np.random.default_rng(0), Workspace()
    A, amounts = rng.random((80, 30)), np.maximum(rng.normal(size=30), 0)
    for k in range(4):
        b = A @ amounts + 0.05 * rng.normal(size=80)
        result = sparsetr.lsq_linear(A, b, (0, np.inf), workspace=workspace)
        assert result.x == pytest.approx(nnls(A, b)[0], abs=1e-10) and (not k or result.nit <= 2)


@pytest.mark.parametrize("fault", ["asymmetric", "not finite"])
def test_a_matrix_that_goes_wrong_in_place_is_refused(fault):
    H, workspace = sparse.csr_array([[2.0, -1.0], [-1.0, 2.0]]), Workspace()
    sparsetr.solve_qp(H, [1, 1], workspace=workspace)
    H.data[1] = -0.5 if fault == "asymmetric" else np.inf
    with pytest.raises(ValueError, match="not symmetric" if fault == "asymmetric" else fault):
        sparsetr.solve_qp(H, [1, 1], workspace=workspace)


def test_the_callback_and_the_budgets_of_a_warm_quadratic():
    H, c, bounds, x, unit = planted(0)
    given, seen = {"bounds": bounds, "x0": x + 0.01 * unit}, []
    result = sparsetr.solve_qp(H, c, callback=seen.append, **given)
    assert len(seen) == result.nit == 1 and np.array_equal(seen[0], result.x) and seen[0] is not result.x
    assert sparsetr.solve_qp(H, c, callback=lambda x: next(iter(())), **given).status is Status.CALLBACK_STOP
    assert sparsetr.solve_qp(H, c, maxiter=0, **given).status is Status.MAX_ITERATIONS
    assert sparsetr.solve_qp(H, c, maxfev=1, **given).status is Status.MAX_EVALUATIONS


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("x0", [None, [0.1, 0.2, 0.3]])
def test_exact_bounds(form, x0):
    H, c = form([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]), np.array([3.0, -0.7, -5.0])
    inside, exact = (sparsetr.solve_qp(H, c, bounds=(0, 0.9), x0=x0, exact_bounds=flag) for flag in (False, True))
    assert inside.x[0] > 0 and inside.x[2] < 0.9
    assert exact.x[0] == 0 and exact.x[2] == 0.9 and exact.x[1] == pytest.approx(0.8)
    assert exact.jac == pytest.approx(H @ exact.x + c, abs=1e-15)
    assert exact.fun == pytest.approx(exact.x @ (H @ exact.x / 2 + c), abs=1e-15)


@pytest.mark.parametrize("left_out", [{}, {"hessp": None}])
@pytest.mark.parametrize("make", [sweeps.logistic, sweeps.tomography])
def test_an_answer_is_seen_without_a_workspace(make, left_out):
    given = make(0) | left_out
    first = sparsetr.minimize(**given)
    again = sparsetr.minimize(**given | {"x0": first.x})
    assert again.success and again.nit == 0 and again.njev + again.nhev <= 5
    assert np.array_equal(again.active_mask, first.active_mask)


@pytest.mark.parametrize("name", ["minimal_surface", "torsion", "elastic_contact"])
def test_an_answer_that_lies_exactly_on_its_bounds_takes_one_step(name):
    problem = sparsetr.problems.get(name, grid=30)
    given = {"jac": problem.jac, "hess": problem.hess, "bounds": problem.bounds}
    first = sparsetr.minimize(problem.fun, problem.x0, **given)
    start = np.select([first.active_mask < 0, first.active_mask > 0], [problem.bounds.lb, problem.bounds.ub], first.x)
    again = sparsetr.minimize(problem.fun, start, **given)
    assert again.success and again.nit <= 1 and again.nfev <= 4


def test_a_start_that_is_wrong_in_one_small_variable_is_no_answer():
    weights, answer = np.logspace(-12, 6, 19), np.linspace(1, 2, 19)
    start = answer * (1 + 1e-13) + np.eye(19)[0]
    result = sparsetr.minimize(
        lambda x: 1e9 + weights @ (x - answer) ** 2, start, jac=lambda x: 2 * weights * (x - answer)
    )
    assert result.nit > 0 and result.x == pytest.approx(answer, rel=1e-3)


def test_an_eigenvector_that_is_a_saddle_is_no_answer():
    root = np.random.default_rng(0).normal(size=(40, 40))
    values, vectors = np.linalg.eigh(A := root @ root.T / 40)
    given = {"fun": lambda x: (x @ x) ** 2 / 4 - x @ A @ x / 2, "jac": lambda x: (x @ x) * x - A @ x}
    result = sparsetr.minimize(x0=np.sqrt(values[-2]) * vectors[:, -2], **given)
    assert result.success and result.fun == pytest.approx(-(values[-1] ** 2) / 4)
