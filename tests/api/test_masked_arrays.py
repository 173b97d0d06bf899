"""No number under the mask of a `numpy.ma` array is ever used."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from sparsetr import Optimizer, least_squares, lsq_linear, minimize, solve_qp
from sparsetr.pde import ReducedProblem

T = np.linspace(0, 1, 12)
A = np.vander(T, 3)
GAPS = np.isin(np.arange(12), [2, 7, 8])
Y = np.ma.array(np.where(GAPS, -999, np.sin(3 * T)), mask=GAPS)
BEST, (SQUARES,), *_ = np.linalg.lstsq(A[~GAPS], Y.compressed(), rcond=None)
HOLED = np.ma.array([0.5, 0.25, 0.75], mask=[False, True, False])
X0 = np.full(3, 0.5)

JACOBIANS = {
    **{scheme: scheme for scheme in ("2-point", "3-point", "cs")},
    "dense": lambda x: A,
    "nan_rows": lambda x: np.where(GAPS[:, None], np.nan, A),
    "masked_rows": lambda x: A + 0 * Y[:, None],
    "sparse": lambda x: csr_array(A),
    "operator": lambda x: aslinearoperator(A),
}


@pytest.mark.parametrize("jac", JACOBIANS)
def test_masked_residuals_are_missing_data(jac):
    fit = least_squares(lambda x: A @ x - Y, X0, JACOBIANS[jac])
    assert fit.success and fit.x == pytest.approx(BEST, abs=1e-6) and fit.cost == pytest.approx(SQUARES / 2)
    assert not fit.fun[GAPS].any() and not (fit.jac @ np.ones(3))[GAPS].any()


def test_a_list_of_residuals_may_hold_masked_ones():
    fit = least_squares(lambda x: [row @ x - y for row, y in zip(A, Y, strict=True)], X0)
    assert fit.x == pytest.approx(BEST, abs=1e-6)


@pytest.mark.parametrize("missing", [False, True])
def test_a_residual_that_the_model_masks_rejects_the_step(missing):
    points = []

    def residuals(x):
        points.append(x[0])
        return np.ma.log(x[[0, 0]]) - np.ma.array([-6.0, -6.0], mask=[False, missing])

    fit = least_squares(residuals, [5.0], lambda x: np.full((2, 1), 1 / x[0]))
    assert min(points) < 0 and fit.success and fit.x == pytest.approx(np.exp(-6))


def test_a_residual_that_is_masked_at_the_start_alone_is_an_error():
    with pytest.raises(ValueError, match="residual 1 is masked at x0 but not at a later point"):
        least_squares(lambda x: np.ma.sqrt([x[0] + 9, x[0]]) - 4, [-1.0])


@pytest.mark.parametrize("options", [{}, {"workers": map}, {"jac": lambda x: 1 - 0.01 / x}])
def test_a_masked_value_rejects_the_step(options):
    """The number under its mask is 0, which is below the minimum."""
    points = []
    result = minimize(lambda x: points.append(x[0]) or x[0] - 0.01 * np.ma.log(x[0]), [5.0], **options)
    assert min(points) < 0 and result.success and result.x == pytest.approx(0.01, rel=1e-5)


def square(x):
    return np.sum(x**2)


def told(f, g):
    optimizer = Optimizer(X0)
    optimizer.ask()
    optimizer.tell(f, g)


REFUSED = {
    "x0": lambda: minimize(square, HOLED),
    "x0 with a shape": lambda: minimize(square, np.ma.stack([HOLED, HOLED])),
    "x0 as a list": lambda: least_squares(np.sin, list(HOLED)),
    "bounds as sides": lambda: minimize(square, X0, bounds=(HOLED, 1)),
    "bounds as pairs": lambda: minimize(square, X0, bounds=[(low, None) for low in HOLED]),
    "bounds as a table": lambda: minimize(square, X0, bounds=np.ma.column_stack([HOLED, HOLED + 1])),
    "bounds that broadcast": lambda: minimize(square, np.ones((2, 3)), bounds=(HOLED, 2)),
    "bounds of a fit": lambda: least_squares(np.sin, X0, bounds=(-1, HOLED)),
    "metric": lambda: minimize(square, X0, metric=HOLED),
    "x_scale": lambda: minimize(square, X0, x_scale=HOLED),
    "fun": lambda: minimize(lambda x: np.ma.masked, X0),
    "fun of a fit": lambda: least_squares(lambda x: np.ma.masked_all(3), X0),
    "jac": lambda: minimize(square, X0, jac=lambda x: x - HOLED),
    "jac with a shape": lambda: minimize(square, np.ones((2, 3)), jac=lambda x: x - HOLED),
    "jac of a fit": lambda: least_squares(np.sin, X0, lambda x: np.ma.diag(HOLED)),
    "jac beside missing data": lambda: least_squares(lambda x: A @ x - Y, X0, lambda x: A * HOLED),
    "constraints": lambda: minimize(square, X0, constraints={"type": "ineq", "fun": lambda x: x - HOLED}),
    "constraints with limits": lambda: minimize(square, X0, constraints=NonlinearConstraint(np.sin, HOLED, 1)),
    "b": lambda: lsq_linear(A, Y),
    "A": lambda: lsq_linear([HOLED, X0], [1, 2]),
    "c": lambda: solve_qp(np.eye(3), HOLED),
    "H": lambda: solve_qp(np.ma.diag(HOLED), X0),
    "x0 of a linear fit": lambda: lsq_linear(np.eye(3), X0, x0=HOLED),
    "target": lambda: ReducedProblem.linear_quadratic(np.eye(3), np.eye(3), HOLED, alpha=1.0),
    "tell": lambda: told(1.0, HOLED),
}


@pytest.mark.parametrize("case", REFUSED)
def test_any_other_masked_entry_is_named(case):
    with pytest.raises(ValueError, match=rf"\b{case.split()[0]}\b.* is masked"):
        REFUSED[case]()


def test_an_array_with_nothing_masked_is_a_plain_one():
    whole = np.ma.array(X0, mask=False)
    result = minimize(lambda x: square(x - whole), 3 * whole, jac=lambda x: 2 * (x - whole), bounds=(-whole, 2))
    assert type(result.x) is np.ndarray and result.x == pytest.approx(X0)
