"""Variances and samples: exact where that is affordable, and otherwise from the prior and an update of low rank."""

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.optimize import LinearConstraint
from sensitivity.answers import assert_close, dense_inverse
from support import chain

import sparsetr
from sparsetr import Workspace
from sparsetr.linalg.supernodal import SymbolicCholesky

pytestmark = pytest.mark.filterwarnings("error")


class Inversion:
    """Half of |Ax - d|^2 + x'Rx, solved from products with the prior R as `hess_approx`."""

    def __init__(self, rows, prior, sign=1.0, **options):
        self.rows, self.prior, self.sign, self.workspace, self.products = rows, prior, sign, Workspace(), 0
        linear = -np.cos(np.arange(len(rows))) @ rows

        def fun(x):
            gradient = self.times(x) + linear
            return x @ (gradient + linear) / 2, gradient

        given = {"jac": True, "hessp": self.hessp, "hess_approx": prior, "workspace": self.workspace} | options
        self.result = sparsetr.minimize(fun, np.zeros(rows.shape[1]), **given)
        self.products = 0

    def times(self, v):
        return self.sign * (self.rows @ v) @ self.rows + self.prior @ v

    def hessp(self, x, v):
        self.products += 1
        return self.times(v)

    def covariance(self, constraint=None):
        hessian = (self.sign * self.rows.T) @ self.rows + self.prior
        return dense_inverse(hessian, self.result.active_mask == 0, constraint)

    def assert_within(self, accuracy, constraint=None, **options):
        exact = self.covariance(constraint).diagonal()
        assert np.all(np.abs(self.workspace.variances(**options) - exact) <= accuracy * exact)


def windows(n, count=150):
    """Means of a signal around evenly spaced points, each with a deviation of 0.02."""
    t = (np.arange(n) + 0.5) / n
    rows = np.exp(-np.abs(t - np.linspace(0, 1, count)[:, None]) / 0.05)
    return 50 * rows / rows.sum(axis=1, keepdims=True)


def smoothness(n, mass=1.0):
    slope = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return sparse.csr_array(0.1 * n * slope.T @ slope + mass / n * sparse.eye_array(n))


@pytest.mark.parametrize("tol", [0.05, 1e-3])
def test_every_variance_is_within_the_tolerance(tol):
    inversion = Inversion(windows(900), smoothness(900))
    inversion.assert_within(tol, tol=tol)
    whitened = np.linalg.solve(np.linalg.cholesky(inversion.prior.toarray()), inversion.rows.T)
    informed = np.count_nonzero(np.linalg.svd(whitened, compute_uv=False) ** 2 > tol)
    assert informed <= inversion.workspace.rank <= inversion.products + 2 <= 2 * informed


def test_the_count_of_products_does_not_grow_with_the_mesh():
    coarse, fine = (Inversion(windows(n), smoothness(n)) for n in (1000, 16000))
    assert_close(fine.workspace.variances().reshape(-1, 16).mean(axis=1), coarse.workspace.variances(), 0.05)
    assert fine.products <= 1.15 * coarse.products


def test_small_problems_and_a_tolerance_of_zero_are_exact():
    for inversion, options in (
        (Inversion(windows(n), smoothness(n)), {"tol": tol}) for n, tol in ((300, 0.05), (700, 0))
    ):
        inversion.assert_within(1e-6, **options)
        assert inversion.workspace.rank is None


def test_a_tolerance_of_zero_finds_the_whole_misfit_of_a_large_problem():
    inversion = Inversion(2 * np.eye(10, 6000), sparse.eye_array(6000, format="csr"))
    assert_close(inversion.workspace.variances(tol=0), np.where(np.arange(6000) < 10, 0.2, 1.0))
    assert inversion.workspace.rank == 10


def test_a_prior_that_leaves_the_mean_to_the_data():
    Inversion(windows(900), smoothness(900, mass=0.0)).assert_within(0.05)


def test_a_variable_without_a_prior():
    prior = sparse.csr_array(sparse.block_diag([smoothness(800), sparse.csr_array((1, 1))]))
    Inversion(np.c_[windows(800), np.linspace(-5, 9, 150)], prior).assert_within(0.05)


@pytest.mark.parametrize("weight", [3.0, 0.3])
def test_repeated_eigenvalues_are_all_found(weight):
    """Forty pixels are seen equally well, and one Krylov space would hold only one of them."""
    inversion = Inversion(weight * np.eye(800)[::20], sparse.eye_array(800, format="csr"))
    inversion.assert_within(1e-6)
    assert inversion.workspace.rank == 40 and inversion.products < 100


def test_a_misfit_with_negative_curvature():
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((700, 6)))[0].T
    Inversion(0.98 * rows, sparse.eye_array(700, format="csr"), sign=np.resize([9.0, -1.0], 6)).assert_within(1e-6)


def test_a_direction_that_neither_informs_is_refused():
    rows = np.diff(windows(900), axis=0)
    with pytest.raises(LinAlgError, match="singular"):
        Inversion(rows, smoothness(900, mass=0.0)).workspace.variances()


def test_active_bounds_and_a_row():
    total = LinearConstraint(np.ones(1200), 0, 0)
    inversion = Inversion(windows(1200), smoothness(1200), bounds=(-0.004, None), constraints=total)
    assert 0 < np.count_nonzero(inversion.result.active_mask) < 690
    inversion.assert_within(0.05, np.ones(1200))


@pytest.mark.parametrize("n", [40, 600])
def test_samples_have_the_mean_and_the_covariance(n):
    inversion = Inversion(windows(n), smoothness(n))
    workspace, covariance = inversion.workspace, inversion.covariance()
    workspace.variances()
    products, draws = inversion.products, workspace.samples(3000, seed=1)
    assert inversion.products == products
    # After whitening, any few coordinates are independent standard normal numbers.
    chosen = np.linspace(0, n - 1, 12).astype(int)
    root = np.linalg.cholesky(covariance[np.ix_(chosen, chosen)])
    white = np.linalg.solve(root, (draws - inversion.result.x)[:, chosen].T)
    assert np.abs(white.mean(axis=1)).max() < 0.08 and np.abs(np.cov(white) - np.eye(12)).max() < 0.1
    assert np.array_equal(workspace.samples(2, seed=1), draws[:2])
    assert not np.array_equal(workspace.samples(2), workspace.samples(2))


def test_a_large_matrix_has_exact_variances():
    side, workspace = 60, Workspace()
    matrix = sparse.csr_array(sparse.kronsum(chain(side, 2.0), chain(side, 2.0)))
    sparsetr.solve_qp(matrix, np.ones(side**2), workspace=workspace)
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    squares, values = 2 / (side + 1) * np.sin(np.outer(np.arange(1, side + 1), angles)) ** 2, 2 - 2 * np.cos(angles)
    assert_close(workspace.variances(), (squares @ (1 / np.add.outer(values, values)) @ squares.T).ravel())
    assert workspace.rank is None


@pytest.mark.parametrize("density", [0.002, 0.02, 1.0])
def test_the_selected_inverse_is_the_dense_one(density):
    rng = np.random.default_rng(0)
    root = sparse.csr_array(rng.standard_normal((300, 300)) * (rng.random((300, 300)) < density))
    matrix = sparse.csr_array(root @ root.T + 0.1 * sparse.eye_array(300))
    factor, _ = SymbolicCholesky(matrix).factorise(matrix, np.zeros(300))
    assert_close(factor.inverse_diagonal(), np.linalg.inv(matrix.toarray()).diagonal(), 1e-10)


def test_they_have_the_shape_of_x():
    weights, workspace = np.arange(1.0, 7).reshape(2, 3), Workspace()
    sparsetr.minimize(lambda x: np.sum(weights * (x - 1) ** 2) / 2, np.zeros((2, 3)), workspace=workspace)
    assert_close(workspace.variances(), 1 / weights)
    assert workspace.samples(5).shape == (5, 2, 3)
