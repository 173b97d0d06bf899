"""Starts from which the penalty, or a step among inactive rows, could go wrong."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import sparsetr


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_bilinear_revenue_from_a_start_where_it_is_flat(unit):
    """Biggs's problem: the gradient vanishes at the start, and the first steps make f a billion times steeper."""
    pairs = [np.isin(np.arange(4), pair) for pair in itertools.combinations(range(4), 2)]
    lower = unit * np.array([2.5, 2.5, 2.5, 2.0, 2.0, 1.5, 5.0])
    rows = LinearConstraint([*pairs, np.ones(4)], lower, np.r_[lower[:6] + 5 * unit, np.inf])
    H = -np.roll(np.eye(4), 2, axis=0)
    given = {"jac": lambda x: H @ x, "hess": lambda x: H, "bounds": (0, 5 * unit), "constraints": rows}
    result = sparsetr.minimize(lambda x: x @ H @ x / 2, np.zeros(4), **given)
    assert result.success and result.fun <= -24.37 * unit**2 and result.nfev < 30


def test_indefinite_costs_in_random_polygons_end_at_a_stationary_point():
    """A step may start uphill and reduce f by negative curvature. A constraint on its way must not stall it."""
    for seed in range(150):
        rng = np.random.default_rng(seed)
        A, root, c = rng.standard_normal((4, 2)), rng.standard_normal((2, 2)), rng.standard_normal(2)
        H, rows = root + root.T, LinearConstraint(A, ub=rng.uniform(0.1, 3, 4))
        result = sparsetr.solve_qp(H, c, bounds=(-1, 3), constraints=rows)
        slope = H @ result.x + c + result.v[0] @ A
        assert result.success and np.allclose(np.clip(result.x - slope, -1, 3), result.x, atol=1e-6), seed


def test_bilinear_rows_from_a_far_start():
    """Bars in a chain have their areas and stretches as unknowns."""
    loads, lengths = np.array([400.0, 900.0, 50.0]), np.array([360.0, 500.0, 360.0])
    balance = NonlinearConstraint(
        lambda x: x[:3] * x[3:] * 30 / lengths,
        loads,
        loads,
        jac=lambda x: np.c_[np.diag(x[3:]), np.diag(x[:3])] * (30 / lengths)[:, None],
        hess=lambda x, v: np.kron([[0, 1], [1, 0]], np.diag(30 * v / lengths)),
    )
    sag, weights = LinearConstraint([0, 0, 0, 1, 1, 1], 50.0, 50.0), np.r_[lengths, 0, 0, 0]
    given = {"jac": lambda x: weights, "hess": lambda x: np.zeros((6, 6)), "constraints": [balance, sag]}
    result = sparsetr.minimize(lambda x: weights @ x, np.repeat([500.0, 15.0], 3), bounds=(0, None), **given)
    assert result.success and result.fun == pytest.approx((lengths @ np.sqrt(loads)) ** 2 / 30 / 50, rel=1e-7)
