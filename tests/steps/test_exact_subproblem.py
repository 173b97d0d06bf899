"""The minimum of a quadratic over a ball, against an eigendecomposition."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from sparsetr.linalg.ball import minimise_in_ball

SPECTRA = {
    "definite": [0.1, 0.5, 1, 2, 5, 9],
    "indefinite": [-3, -1, 0.5, 1, 2, 5],
    "concave": [-9, -5, -2, -1, -0.5, -0.1],
    "singular": [0, 0, 0.5, 1, 2, 5],
    "repeated": [-2, -2, -2, 1, 2, 5],
    "clustered": [-1, -0.999, -0.99, 1, 2, 5],
    "spread": [-1e-3, 1e-4, 1e-2, 1, 1e2, 1e4],
}


@pytest.fixture(autouse=True)
def as_in_a_run():
    with np.errstate(all="ignore"):
        yield


def least_value(spectrum, g, radius):
    """The optimum for a diagonal matrix, as the maximum of the dual function, which has no gap."""
    pole = max(0.0, -spectrum[0])

    def negated_dual(exponent):
        excess = np.exp(exponent)
        return (np.sum(g**2 / (spectrum + pole + excess)) + (pole + excess) * radius**2) / 2

    grid = np.linspace(-60, 20, 161)
    near = min(grid, key=negated_dual)
    return -minimize_scalar(negated_dual, bounds=(near - 0.5, near + 0.5), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("fraction", [1.0, 1e-8, 0.0], ids=["easy", "nearly_hard", "hard"])
@pytest.mark.parametrize("radius", [1e-3, 1.0, 100.0])
def test_value_is_the_global_minimum(name, fraction, radius):
    spectrum = np.array(SPECTRA[name], dtype=float)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        basis = np.linalg.qr(rng.standard_normal((6, 6)))[0] if seed else np.eye(6)
        parts = rng.standard_normal(6) * np.where(spectrum == spectrum[0], fraction, 1.0)
        matrix, g = basis * spectrum @ basis.T, basis @ parts
        s = minimise_in_ball(matrix, g, radius)
        assert np.linalg.norm(s) <= radius * (1 + 1e-12)
        assert g @ s + s @ matrix @ s / 2 == pytest.approx(least_value(spectrum, parts, radius), rel=1e-5)


def test_zero_gradient_gives_the_lowest_eigenvector():
    root = np.random.default_rng(0).standard_normal((20, 20))
    s = minimise_in_ball(root + root.T, np.zeros(20), 2.0)
    assert abs(s @ np.linalg.eigh(root + root.T)[1][:, 0]) == pytest.approx(2.0, rel=1e-5)


def test_zero_matrix_gives_steepest_descent():
    assert minimise_in_ball(np.zeros((2, 2)), np.array([3.0, -4.0]), 10.0) == pytest.approx([-6, 8], rel=1e-5)


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_scaling_the_quadratic_leaves_the_step_alone(scale):
    matrix, g = np.array([[1.0, 2], [2, -1]]), np.array([1.0, 0.3])
    assert minimise_in_ball(scale * matrix, scale * g, 1.0) == pytest.approx(minimise_in_ball(matrix, g, 1.0), rel=1e-5)
