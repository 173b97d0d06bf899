"""Robust losses, ill-conditioned and large-residual fits, and linear least squares, against SciPy or a closed form."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy.sparse import csr_array, eye_array, random_array, vstack
from scipy.sparse.linalg import aslinearoperator

import sparsetr

TIMES = np.linspace(0, 4, 40)
DATA = 3 * np.exp(-0.8 * TIMES) + 0.05 * np.random.default_rng(0).standard_normal(40) + 2.0 * (np.arange(40) % 9 == 4)
FORMS = {"dense": np.asarray, "sparse": csr_array, "operator": aslinearoperator}
every_form = pytest.mark.parametrize("form", FORMS)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) - DATA


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * TIMES), -p[0] * TIMES * np.exp(-p[1] * TIMES)])


def cube_root(z):
    return np.array([3 * (np.cbrt(1 + z) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@every_form
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", cube_root])
def test_robust_fit_has_scipys_cost_and_covariance(loss, form):
    common = {"loss": loss, "f_scale": 0.2, "bounds": (0, 10)}
    theirs = scipy.optimize.least_squares(decay, [3, 1], decay_jacobian, ftol=1e-15, xtol=1e-15, gtol=1e-15, **common)
    ours = sparsetr.least_squares(decay, [2, 1], lambda p: FORMS[form](decay_jacobian(p)), **common)
    assert ours.success and ours.cost == pytest.approx(theirs.cost, rel=1e-10) and ours.nfev <= 40
    np.testing.assert_allclose(ours.fun, decay(ours.x))
    np.testing.assert_allclose(ours.jac @ np.eye(2), theirs.jac, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("pattern", [None, np.ones((40, 2))], ids=["dense", "pattern"])
def test_complex_steps_give_the_exact_jacobian(pattern):
    result = sparsetr.least_squares(decay, [2, 1], "cs", jac_sparsity=pattern)
    np.testing.assert_allclose(result.jac @ np.eye(2), decay_jacobian(result.x), rtol=1e-13)
    assert result.success


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_workers_take_the_probes_and_change_nothing(jac):
    batches = []

    def mapper(function, points):
        batches.append(len(points := list(points)))
        return [pickle.loads(pickle.dumps(function))(point) for point in points]

    def fit(workers):
        return sparsetr.least_squares(np.subtract, [2.0, 1.0], jac, args=([3.0, 4.0],), workers=workers).x.tolist()

    assert fit(None) == fit(mapper) == fit(2) == pytest.approx([3, 4]) and 2 in batches


@pytest.mark.parametrize("weight", [1e6, 1e9, 1e11])
def test_heavy_row_leaves_the_other_data_their_digits(weight):
    rows, shares = np.random.default_rng(3).uniform(size=(15, 5)), np.array([0.05, 0.15, 0.2, 0.25, 0.35])
    matrix = np.vstack([rows, np.full(5, weight)])
    result = sparsetr.least_squares(lambda x: matrix @ (x - shares), np.full(5, 0.2), lambda x: matrix)
    assert result.success and np.abs(result.x - shares).max() <= 1e-5 and result.nfev <= 40


@pytest.mark.parametrize("n", [50, 2000])
@pytest.mark.parametrize("weight, error", [(1e7, 1e-7), (1e9, 1e-5)])
def test_heavy_rows_of_a_sparse_jacobian_act_as_equalities(n, weight, error):
    """Rounding x leaves a residual of weight * eps in each tie, and that much cost hides a like error in x.

    For 200 ties of weight 1e9, the cost is 1e-12 and the error about 1e-6.
    """
    y, tied = np.random.default_rng(0).standard_normal(n), np.arange(0, n - 7, 10)
    ties = eye_array(n, format="csr")[tied] - eye_array(n, format="csr")[tied + 7]
    fit = sparsetr.lsq_linear(vstack([eye_array(n), weight * ties]), np.pad(y, (0, tied.size)), (-9, 9))
    assert fit.success and np.abs(fit.x - (y - ties.T @ ties @ y / 2)).max() <= error


def test_large_residuals_converge_quickly():
    """Brown and Dennis's function, problem 16 of Moré, Garbow and Hillstrom. Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = sparsetr.least_squares(residuals, [25, 5, -5, -1], "cs")
    assert result.success and 2 * result.cost == pytest.approx(85822.2, rel=1e-6) and result.nfev <= 50


@pytest.mark.parametrize("n", [20, 60, 150])
def test_nearly_dependent_templates_do_not_crawl(n):
    matrix = np.exp(-np.outer(np.linspace(0, 8, 90), np.geomspace(0.2, 12, n)))
    data = matrix[:, n // 4] + matrix[:, -n // 4] + 1e-3 * np.random.default_rng(n).standard_normal(90)
    result = sparsetr.lsq_linear(matrix, data, (0, np.inf))
    assert result.success and result.nit <= 50
    assert 2 * result.cost == pytest.approx(scipy.optimize.nnls(matrix, data, maxiter=9999)[1] ** 2, rel=1e-9)


@every_form
@pytest.mark.parametrize("seed", range(3))
def test_linear_fit_agrees_with_an_active_set_method_and_lies_on_its_bounds(form, seed):
    rng = np.random.default_rng(seed)
    matrix, data = random_array((80, 30), density=0.2, random_state=rng).toarray(), rng.standard_normal(80)
    lower, upper = -rng.uniform(0, 0.3, 30), rng.uniform(0, 0.3, 30)
    theirs = scipy.optimize.lsq_linear(matrix, data, (lower, upper), method="bvls", tol=1e-14)
    ours = sparsetr.lsq_linear(FORMS[form](matrix), data, (lower, upper))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-8)
    assert (ours.status, ours.active_mask.tolist()) == (1, theirs.active_mask.tolist())
    assert np.array_equal(ours.x == lower, ours.active_mask < 0) and np.array_equal(
        ours.x == upper, ours.active_mask > 0
    )
    np.testing.assert_allclose(ours.fun, matrix @ ours.x - data, atol=1e-14)
    np.testing.assert_allclose(ours.unbounded_sol[0], theirs.unbounded_sol[0], atol=1e-3)


def test_linear_fit_with_no_active_bound_has_status_3_and_survives_pickling():
    result = pickle.loads(pickle.dumps(sparsetr.lsq_linear(csr_array(np.diag([1.0, 2.0])), [1, 1], (0, 5))))
    assert (
        result.status == 3
        and result.x == pytest.approx([1, 0.5])
        and result.unbounded_sol[0] == pytest.approx([1, 0.5])
    )


@pytest.mark.parametrize(
    "name, value",
    [("A", [[np.nan, 1]]), ("A", np.ones((1, 2, 2))), ("b", [1, 2]), ("method", "lm"), ("max_iter", 0), ("tol", -1)],
)
def test_bad_linear_input_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        sparsetr.lsq_linear(**{"A": [[1, 2]], "b": [1], name: value})


def test_array_of_arguments_is_unpacked_only_if_it_has_to_be():
    pair = np.array([1.0, 2.0])
    assert sparsetr.least_squares(lambda x, a, b: x - a - b, 0, args=pair).x == pytest.approx(3)
    assert sparsetr.least_squares(lambda x, both: x - both, 0, args=pair).x == pytest.approx(1.5)
