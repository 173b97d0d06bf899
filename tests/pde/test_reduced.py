"""Values, derivatives and costs of a reduced problem, and the Newton solve beneath it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import fsolve
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import sparsetr
from sparsetr.pde import ReducedProblem

STATES, CONTROLS = 400, 7  # Enough states for multigrid to have two levels.
rng = np.random.default_rng(1)
line = sp.diags([-1.4, 2.5, -0.6], [-1, 0, 1], shape=(20, 20))
A = sp.csr_array(sp.kronsum(line, line))
B, E = rng.uniform(0, 0.3, (2, STATES, CONTROLS))
TARGET = rng.standard_normal(STATES)
U, V = rng.uniform(0.2, 1, (2, CONTROLS))


def coupled(**changes):
    """Convection, diffusion and reaction, with an unsymmetric c_y and no second derivative that vanishes."""
    blocks = {
        "c": lambda y, u: A @ y + (E @ u) * y**3 - B @ u**2,
        "c_y": lambda y, u: A + sp.diags(3 * (E @ u) * y**2),
        "c_u": lambda y, u: y[:, None] ** 3 * E - 2 * B * u,
        "c_yy": lambda y, u, p: sp.diags(6 * (E @ u) * y * p),
        "c_yu": lambda y, u, p: (3 * y**2 * p)[:, None] * E,
        "c_uu": lambda y, u, p: np.diag(-2 * B.T @ p),
        "J": lambda y, u: np.sum((y - TARGET) ** 2) / 2 + y @ B @ u + np.sum(u**4),
        "J_y": lambda y, u: y - TARGET + B @ u,
        "J_u": lambda y, u: B.T @ y + 4 * u**3,
        "J_yy": sp.identity(STATES),
        "J_yu": B,
        "J_uu": lambda y, u: np.diag(12 * u**2),
        "y0": np.zeros(STATES),
    }
    return blocks | changes


def scalar(c, c_y, y0, target=0.0):
    """Steer the root of c(y) = u to a target."""
    return ReducedProblem(
        c=lambda y, u: c(y) - u,
        c_y=lambda y, u: np.diag(c_y(y)),
        c_u=[[-1.0]],
        J=lambda y, u: (y - target) ** 2 / 2,
        J_y=lambda y, u: y - target,
        J_u=lambda y, u: [0.0],
        J_yy=[[1.0]],
        J_uu=None,
        y0=[y0],
    )


def own_solver(matrix):
    factors = splu(sp.csc_array(matrix))
    return LinearOperator(matrix.shape, factors.solve, lambda b: factors.solve(b, "T"), dtype=float)


def central(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.mark.parametrize("linear_solver", ["direct", "amg", own_solver])
def test_state_and_derivatives_match_a_peer_and_differences(linear_solver):
    blocks = coupled(linear_solver=linear_solver)
    problem = ReducedProblem(**blocks)
    state = fsolve(blocks["c"], blocks["y0"], (U,), lambda y, u: blocks["c_y"](y, u).toarray(), xtol=1e-12)
    np.testing.assert_allclose(problem.state(U), state, rtol=1e-10)
    assert problem.fun(U) == pytest.approx(blocks["J"](state, U), rel=1e-11)
    assert problem.jac(U) @ V == pytest.approx(central(problem.fun, U, V), rel=1e-7)
    np.testing.assert_allclose(problem.hessp(U, V), central(problem.jac, U, V), rtol=1e-6)


def test_without_second_derivatives_of_c_the_product_is_gauss_newton():
    problem = ReducedProblem(**coupled(c_yy=None, c_yu=None, c_uu=None, J_yu=None, J_uu=None))
    sensitivity = np.column_stack([central(problem.state, U, unit) for unit in np.eye(CONTROLS)])
    np.testing.assert_allclose(problem.hessp(U, V), sensitivity.T @ sensitivity @ V, rtol=1e-7)


def test_blocks_may_be_operators():
    blocks = coupled()
    operators = {
        name: lambda *point, block=blocks[name]: aslinearoperator(block(*point))
        for name in ("c_u", "c_yy", "c_yu", "c_uu", "J_uu")
    }
    problem = ReducedProblem(**coupled(J_yu=aslinearoperator(B), **operators))
    np.testing.assert_allclose(problem.hessp(U, V), ReducedProblem(**blocks).hessp(U, V), rtol=1e-12)


def test_callbacks_may_overwrite_their_inputs_and_refill_one_output():
    def untidy(function):
        held = []

        def call(*point):
            value = function(*point)
            for vector in point:
                vector[:] = np.nan
            if not held:
                held.append(value)
            (held[0].data if sp.issparse(value) else held[0])[...] = value.data if sp.issparse(value) else value
            return held[0]

        return call

    blocks = coupled()
    problem = ReducedProblem(**coupled(**{name: untidy(blocks[name]) for name in ("c", "c_y", "c_u", "J_y")}))
    problem.hessp(U, V)
    problem.jac(2 * U)
    np.testing.assert_allclose(problem.hessp(U, V), ReducedProblem(**blocks).hessp(U, V), rtol=1e-12)


@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
def test_a_constant_jacobian_is_factorised_once_and_no_solve_is_repeated(linear_solver):
    problem = ReducedProblem.linear_quadratic(A, B, TARGET, alpha=0.1, linear_solver=linear_solver)
    problem.fun(U)
    before = problem.counts
    for _ in range(2):
        problem.fun(V), problem.jac(V), problem.state(V)
    problem.hessp(V, U)
    assert (problem.counts.factorizations, problem.counts.state_solves) == (1, 2)
    assert problem.counts.linear_solves - before.linear_solves == 4


def test_a_nearby_nonlinear_state_and_its_derivatives_cost_one_factorisation():
    problem = ReducedProblem(
        **coupled(
            c=lambda y, u: A @ y + y**3 - B @ u,
            c_y=lambda y, u: A + sp.diags(3 * y**2),
            c_u=-B,
        )
    )
    problem.jac(U)
    before = problem.counts
    problem.fun(1.05 * U), problem.jac(1.05 * U), problem.hessp(1.05 * U, V)
    assert problem.counts.factorizations == before.factorizations + 1


def test_rejected_trials_do_not_displace_the_work_done_at_the_iterate():
    problem = ReducedProblem(**coupled())
    product = problem.hessp(U, V)
    problem.fun(2 * U), problem.jac(3 * U), problem.fun(4 * U)
    before = problem.counts
    np.testing.assert_array_equal(problem.hessp(U, V), product)
    assert problem.counts.factorizations == before.factorizations
    assert problem.counts.linear_solves == before.linear_solves + 2


def test_linear_quadratic_matches_the_normal_equations():
    weights, source = np.arange(STATES) % 3, np.cos(np.arange(STATES))
    mass = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(CONTROLS, CONTROLS))
    problem = ReducedProblem.linear_quadratic(
        A, B, TARGET, alpha=0.3, state_mass=weights, control_mass=mass, source=source
    )
    S, offset = np.linalg.solve(A.toarray(), B), np.linalg.solve(A.toarray(), source)
    best = np.linalg.solve(S.T * weights @ S + 0.3 * mass.toarray(), S.T * weights @ (TARGET - offset))
    result = problem.solve(np.zeros(CONTROLS), tol=1e-10)
    assert result.success
    np.testing.assert_allclose(result.x, best, atol=1e-8)


def test_a_saddle_point_state_equation_is_solved():
    saddle = sp.bmat([[A + A.T, B], [B.T, None]])
    drive = np.eye(STATES + CONTROLS)[:, -CONTROLS:]
    problem = ReducedProblem.linear_quadratic(saddle, drive, np.zeros(STATES + CONTROLS), alpha=1)
    np.testing.assert_allclose(problem.state(U), np.linalg.solve(saddle.toarray(), drive @ U), atol=1e-11)


def test_damping_reaches_a_root_from_which_plain_newton_diverges():
    problem = scalar(np.arctan, lambda y: 1 / (1 + y**2), y0=30.0)
    assert problem.state([0.5]) == pytest.approx(np.tan(0.5), rel=1e-12)
    assert problem.state([0.0]) == pytest.approx(0, abs=1e-15)


def test_damping_retreats_from_where_the_residual_is_undefined():
    problem = scalar(lambda y: np.log(y) if y > 0 else y * np.nan, lambda y: 1 / y, y0=1.0)
    assert problem.state([-8.0]) == pytest.approx(np.exp(-8), rel=1e-12)


def test_noise_in_the_residual_limits_the_accuracy_but_is_no_failure():
    problem = scalar(lambda y: y**3 + 1e-9 * np.sin(1e13 * y), lambda y: 3 * y**2, y0=1.0)
    assert problem.state([8.0]) == pytest.approx(2, rel=1e-8)


def test_a_control_with_no_state_raises_evaluation_error():
    with pytest.raises(sparsetr.EvaluationError, match="state equation"):
        scalar(np.square, lambda y: 2 * y, y0=1.1).fun([-1.0])


def test_a_failed_state_solve_is_a_rejected_step():
    problem = scalar(np.square, lambda y: 2 * y, y0=2.0, target=0.1)  # The first step leads to u = -3.6.
    result = problem.solve([4.0], initial_radius=100.0)
    assert result.success
    assert result.x == pytest.approx(0.01, rel=1e-5)
    assert result.nfev > result.njev


def test_check_derivatives_passes_right_blocks_and_fails_a_wrong_one():
    assert sparsetr.check_derivatives(ReducedProblem(**coupled()), U).ok
    assert not sparsetr.check_derivatives(ReducedProblem(**coupled(c_u=-B)), U).ok


@pytest.mark.parametrize("name", ["c_y", "c_u", "J_yy", "J_yu", "J_uu", "c_yy", "c_yu", "c_uu"])
def test_a_block_of_the_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=rf"{name} has shape \(3, 3\)"):
        ReducedProblem(**coupled(**{name: lambda *point: np.eye(3)})).hessp(U, V)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"c_u": B.T}, ValueError, r"c_u has shape \(7, 400\), but must have shape \(400, 7\)"),
        ({"c": lambda y, u: y[1:]}, ValueError, "result of c has shape"),
        ({"J_y": lambda y, u: u}, ValueError, "result of J_y has shape"),
        ({"J_u": lambda y, u: y}, ValueError, "result of J_u has shape"),
        ({"J": lambda y, u: y}, TypeError, "J must return one real number"),
        ({"J_u": np.zeros(CONTROLS)}, TypeError, "J_u must be a function"),
        ({"J_uu": 0.1}, TypeError, "J_uu must be a real sparse matrix"),
        ({"J_yu": B * np.nan}, ValueError, "J_yu has an entry that is not finite"),
        ({"c_yy": A}, TypeError, r"c_yy must be a function of \(y, u, p\)"),
        ({"c_y": A}, ValueError, "c_y is a constant matrix, but"),
        ({"c_y": aslinearoperator(A)}, TypeError, "c_y is a LinearOperator"),
        (
            {"c_u": LinearOperator(B.shape, B.__matmul__)},
            TypeError,
            "c_u is a LinearOperator without rmatvec",
        ),
        ({"y0": np.full(STATES, np.nan)}, ValueError, r"y0\[0\] = nan"),
        ({"linear_solver": "lu"}, ValueError, "linear_solver must be"),
        ({"linear_solver": lambda matrix: matrix}, TypeError, "linear_solver must return a LinearOperator"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        problem = ReducedProblem(**coupled(**changes))
        problem.fun(U), problem.jac(U), problem.hessp(U, V)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": B}, "A has shape"),
        ({"B": B.T}, "B has shape"),
        ({"target": U}, "target has shape"),
        ({"alpha": -1}, "alpha must be"),
        ({"state_mass": np.eye(3)}, "state_mass has shape"),
        ({"state_mass": sp.triu(A + A.T)}, "state_mass is not symmetric"),
        ({"control_mass": np.arange(CONTROLS)}, "control_mass is not positive: entry 0"),
    ],
)
def test_bad_linear_quadratic_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ReducedProblem.linear_quadratic(**{"A": A, "B": B, "target": TARGET, "alpha": 1.0} | changes)


def test_a_metric_that_is_not_positive_is_named():
    with pytest.raises(ValueError, match="metric"):
        ReducedProblem(**coupled(metric=-np.ones(CONTROLS))).solve(U)


@pytest.mark.parametrize("linear_solver", ["direct", "amg"])
@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("fault", ["no boundary condition", "empty row"])
def test_a_singular_state_jacobian_is_named(fault, constant, linear_solver):
    if fault == "empty row":
        singular = sp.diags(np.arange(STATES) > 0, dtype=float) @ A
    else:  # Singular, but with pivots that round-off keeps from being exactly zero.
        singular = A + A.T - sp.diags((A + A.T).sum(axis=1))
    blocks = coupled(
        c=lambda y, u: singular @ y - B @ u,
        c_y=singular if constant else lambda y, u: singular,
        linear_solver=linear_solver,
    )
    with pytest.raises(ValueError, match="c_y is singular"):
        ReducedProblem(**blocks).solve(U)
