"""Load cases are the stacked problem, with one factorisation and one solve for all of them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import sparsetr
from sparsetr.pde import ReducedProblem

N, CASES = 40, 3
RNG = np.random.default_rng(0)
LOADS, DATA, WEIGHTS = RNG.random((3, N, CASES))
SLOPE = sp.csr_array(sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(N + 1, N)))
DRIFT = sp.diags_array([0.3, -0.3], offsets=[0, -1], shape=(N, N))
U, V = RNG.uniform(-0.5, 0.5, (2, N + 1))


def operator(u):
    return SLOPE.T @ sp.diags_array(50 * np.exp(u)) @ SLOPE + DRIFT


def sensitivity(field, u):
    return SLOPE.T @ sp.diags_array(50 * np.exp(u) * (SLOPE @ field))


def rod(**changes):
    given = {
        "c": lambda Y, u: operator(u) @ Y - LOADS,
        "c_y": lambda Y, u: operator(u),
        "c_u": lambda Y, u: [sensitivity(y, u) for y in Y.T],
        "c_yu": lambda Y, u, P: [sensitivity(p, u) for p in P.T],
        "c_uu": lambda Y, u, P: sp.diags_array(50 * np.exp(u) * ((SLOPE @ Y) * (SLOPE @ P)).sum(axis=1)),
        "J": lambda Y, u: (np.sum(WEIGHTS * (Y - DATA) ** 2) + u @ u) / 2,
        "J_y": lambda Y, u: WEIGHTS * (Y - DATA),
        "J_u": lambda Y, u: u,
        "J_yy": [sp.diags_array(w) for w in WEIGHTS.T],
        "J_uu": sp.eye_array(N + 1),
        "y0": np.zeros((N, CASES)),
    }
    return ReducedProblem(**given | changes)


def own_solver(matrix):
    factors = splu(sp.csc_array(matrix))
    return LinearOperator(matrix.shape, factors.solve, lambda b: factors.solve(b, "T"), dtype=float)


OPERATORS = {
    "c_u": lambda Y, u: [aslinearoperator(sensitivity(y, u)) for y in Y.T],
    "J_yy": [aslinearoperator(np.diag(w)) for w in WEIGHTS.T],
}


@pytest.mark.parametrize("changes", [{}, {"linear_solver": "amg"}, {"linear_solver": own_solver}, OPERATORS])
def test_states_and_derivatives_are_right(changes):
    problem = rod(**changes)
    np.testing.assert_allclose(problem.state(U), np.linalg.solve(operator(U).toarray(), LOADS), rtol=1e-9)
    report = sparsetr.check_derivatives(problem, U, verbose=False)
    assert {test.verdict for test in report.tests} == {"ok"}


def test_a_point_costs_one_factorisation_and_one_solve_each_way():
    problem = rod()
    problem.fun(0 * U)
    before = problem.counts
    problem.fun(U), problem.jac(U), problem.hessp(U, V)
    after = problem.counts
    assert (after.factorizations - before.factorizations, after.linear_solves - before.linear_solves) == (1, 4)


def test_one_equation_that_is_linear_in_the_state_takes_one_solve_too():
    one = {"c": lambda y, u: operator(u) @ y - LOADS[:, 0], "c_u": sensitivity, "y0": np.zeros(N)}
    problem = rod(**one, J_yy=None, c_yu=None, c_uu=None)
    problem.state(0 * U)
    before = problem.counts.linear_solves
    np.testing.assert_allclose(operator(U) @ problem.state(U), LOADS[:, 0], rtol=1e-9)
    assert problem.counts.linear_solves == before + 1


@pytest.mark.parametrize("upper", [0.55, np.linspace(0.5, 0.6, N), 0.5 + DATA / 10])
def test_one_control_for_several_targets_is_the_stacked_problem(upper):
    A, B = operator(0 * U), sp.eye_array(N)
    problem = ReducedProblem.linear_quadratic(A, B, DATA, alpha=1e-3, source=LOADS / 9)
    blocks = sp.block_diag([A] * CASES), sp.vstack([B] * CASES), DATA.ravel("F")
    stacked = ReducedProblem.linear_quadratic(*blocks, alpha=1e-3, source=LOADS.ravel("F") / 9)
    flat = np.broadcast_to(np.transpose(upper), (CASES, N)).ravel()
    ours, theirs = (
        each.solve(np.zeros(N), (-1, 3), constraints=each.state_limits(upper=limit))
        for each, limit in ((problem, upper), (stacked, flat))
    )
    assert ours.success and ours.fun == pytest.approx(theirs.fun, rel=1e-8)
    assert abs((problem.state(ours.x).ravel("F") - flat).max()) < 1e-7


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"c": lambda Y, u: (operator(u) @ Y - LOADS).T}, r"the result of c has shape \(3, 40\)"),
        ({"c": lambda Y, u: operator(u) @ Y + Y**3 - LOADS}, "c must be linear in y"),
        ({"c_u": lambda Y, u: [sensitivity(Y[:, 0], u)] * 2}, "c_u must be one block, or a list of 3"),
        ({"c_u": lambda Y, u: [sp.eye_array(N)] * 3}, r"c_u has shape \(40, 40\), but must have shape \(40, 41\)"),
        ({"c_y": lambda Y, u: sp.block_diag([operator(u)] * 3)}, "40 entries in each load case"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rod(**changes).solve(U)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_smoothing_regulariser_is_taken_as_the_known_part_of_the_hessian(as_function):
    R = 1e-2 * SLOPE @ SLOPE.T
    given = {"J": lambda Y, u: (np.sum(WEIGHTS * (Y - DATA) ** 2) + u @ (R @ u)) / 2, "J_u": lambda Y, u: R @ u}
    given["J_uu"] = (lambda Y, u: R) if as_function else R
    by_itself, told, untold = (
        rod(**given).solve(0 * U, (-3, 3), **each) for each in ({}, {"hess_approx": R}, {"hess_approx": None})
    )
    assert by_itself.success and by_itself.fun == pytest.approx(untold.fun, rel=1e-9)
    assert by_itself.preconditioner == told.preconditioner != untold.preconditioner
