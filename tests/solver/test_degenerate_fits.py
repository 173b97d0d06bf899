"""Fits whose Jacobian has lost its rank, or whose start says nothing about the answer."""

import numpy as np
import pytest
import scipy.optimize
from scipy.sparse import csr_array
from scipy.spatial import KDTree

import sparsetr

T = np.linspace(0.1, 10, 40)
NOISE = np.random.default_rng(0).standard_normal(40)


@pytest.mark.parametrize("lower", [-np.inf, 0])
@pytest.mark.parametrize("options", [{}, {"jac": "3-point"}, {"diff_step": 1e-3}, {"jac_sparsity": np.ones((40, 3))}])
def test_redundant_parameter_neither_stalls_nor_costs_much(options, lower):
    y, calls = 6 * np.exp(-T / 2) + 0.05 * NOISE, []
    best = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * T) - y, [6, 0.5], ftol=1e-15)
    fit = sparsetr.least_squares(
        lambda p: calls.append(p) or p[0] * p[1] * np.exp(-p[2] * T) - y, [1, 1, 1], bounds=(lower, np.inf), **options
    )
    assert fit.success and fit.cost == pytest.approx(best.cost, rel=1e-7)
    assert len(calls) <= 250


@pytest.mark.parametrize("seed", range(8))
def test_linear_fit_of_low_rank_or_with_uneven_columns_succeeds(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(5, 2)) @ rng.normal(size=(2, 12)) if seed % 2 else rng.normal(size=(8, 5))
    matrix, data = matrix * 10 ** rng.uniform(-4, 4, matrix.shape[1]) ** (1 - seed % 2), rng.normal(size=len(matrix))
    fit = sparsetr.lsq_linear(matrix, 1e-6 * data, (0, 1))
    best = scipy.optimize.lsq_linear(matrix, data, (0, 1e6), method="bvls", tol=1e-14).cost
    assert fit.success and 1e12 * fit.cost <= best * (1 + 1e-8)


@pytest.mark.parametrize("seed", [1, 2])
def test_network_that_is_free_to_move_is_placed_from_differences(seed):
    """Points from their distances. The errors of a differenced J give it huge Newton steps along the rigid motions."""
    rng = np.random.default_rng(seed)
    points = 12.6 * rng.random((160, 2))
    ends = KDTree(points).query_pairs(1.8, output_type="ndarray")

    def distances(x):
        return np.linalg.norm(np.subtract(*x.reshape(-1, 2)[ends.T]), axis=1)

    measured = distances(points) + 0.01 * rng.standard_normal(len(ends))
    columns = (2 * ends[:, :, None] + [0, 1]).ravel()
    pattern = csr_array((np.ones(columns.size), (np.repeat(np.arange(len(ends)), 4), columns)))
    start = points.ravel() + 0.05 * rng.standard_normal(points.size)
    problem = {"fun": lambda x: distances(x) - measured, "x0": start, "jac_sparsity": pattern}
    fit = sparsetr.least_squares(**problem, maxiter=300)
    assert fit.success and fit.cost <= scipy.optimize.least_squares(**problem, max_nfev=60).cost * (1 + 1e-7)


@pytest.mark.parametrize("height", [1e2, 1e3, 1e4])
@pytest.mark.parametrize(
    "model, shape",
    [
        (lambda p: p[0] / (1 + np.exp(-p[1] * (T - p[2]))), [1, 5]),
        (lambda p: p[0] * np.exp(-p[1] * np.exp(-p[2] * T)), [5, 0.5]),
        (lambda p: p[0] * -np.expm1(-p[1] * T), [0.3]),
    ],
    ids=["logistic", "Gompertz", "saturation"],
)
def test_growth_curve_is_fitted_from_curve_fits_start_of_ones(model, shape, height):
    truth = np.array([height, *shape])
    with np.errstate(all="ignore"):
        fit = sparsetr.least_squares(lambda p: model(p) - model(truth), np.ones(truth.size))
    assert fit.success and np.abs(fit.x / truth - 1).max() <= 1e-6


@pytest.mark.parametrize("size, start, kind", [(1e5, 1, "f4"), (1e9, 1, "f4"), (1e20, 1, "f8"), (1, 1e-40, "f8")])
def test_start_so_small_that_no_difference_registers_is_left(size, start, kind):
    fit = sparsetr.least_squares(lambda p: (p[0] + p[1] * T - size * (1 + 0.3 * T)).astype(kind), [start, start])
    assert fit.success and np.abs(fit.x / size - [1, 0.3]).max() <= 1e-5
