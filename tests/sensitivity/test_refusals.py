"""Where there is no inverse, or no answer, the user gets an error and no number. A kink gets a warning."""

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning
from sensitivity.answers import assert_close, dense_inverse
from support import chain, planted, quadratic, solve

import sparsetr
from sparsetr import Workspace

pytestmark = pytest.mark.filterwarnings("error")

QUESTIONS = Workspace.inverse_hessian, Workspace.variances, lambda workspace: workspace.samples(1)


def assert_refused(workspace, kind, words):
    for question in QUESTIONS:
        with pytest.raises(kind, match=words):
            question(workspace)


def test_a_workspace_with_no_solve():
    assert_refused(Workspace(), RuntimeError, "no finished solve")


@pytest.mark.parametrize(("options", "words"), [({"maxiter": 1}, "did not converge"), ({"ftarget": 1.0}, "ftarget")])
def test_a_solve_that_stopped_short(options, words):
    workspace = Workspace()
    solve(planted(20), "sparse", workspace=workspace)
    solve(planted(20), "sparse", workspace=workspace, **options)
    assert_refused(workspace, RuntimeError, words)


def test_a_solve_that_raised():
    workspace = Workspace()
    solve(planted(20), "sparse", workspace=workspace)
    with pytest.raises(ZeroDivisionError):
        solve(planted(20), "sparse", workspace=workspace, callback=lambda x: 1 / 0)
    assert_refused(workspace, RuntimeError, "no finished solve")


def test_an_optimizer_cannot_simulate_after_its_end():
    workspace = Workspace()
    optimizer = sparsetr.Optimizer(np.zeros(2), workspace=workspace)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(np.sum((x - 1) ** 2), 2 * (x - 1))
    assert_refused(workspace, RuntimeError, "Call minimize")


def test_a_problem_that_has_changed_since():
    workspace, weights = Workspace(), np.ones(3)
    sparsetr.minimize(lambda x: weights @ np.cosh(x), np.ones(3), workspace=workspace)
    weights *= 2
    assert_refused(workspace, RuntimeError, "changed since the solve")


def floating(side):
    """A membrane that nothing holds, under a load with no resultant."""
    path = sparse.lil_array(chain(side, 2.0))
    path[0, 0] = path[-1, -1] = 1
    matrix = sparse.csr_array(sparse.kronsum(path, path)) * 0.7
    return quadratic(matrix, matrix @ np.cos(np.arange(side**2)), np.zeros(side**2))


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize("side", [3, 24])
def test_a_singular_hessian(kind, side):
    workspace = Workspace()
    assert solve(floating(side), kind, workspace=workspace).success
    assert_refused(workspace, LinAlgError, "singular")


def test_a_singular_hessian_under_multigrid():
    workspace = Workspace()
    assert solve(floating(80), "sparse", workspace=workspace).preconditioner == "amg"
    assert_refused(workspace, LinAlgError, "singular")


SINGULAR = {
    "an unused variable": (lambda x: (x[0] - 1) ** 2, lambda x: np.array([2 * x[0] - 2, 0])),
    "only a product matters": (lambda x: (x[0] * x[1] - 2) ** 2 + 1, lambda x: 2 * (x[0] * x[1] - 2) * x[::-1]),
    "a quartic": (lambda x: (x[0] - 1) ** 4 + x[1] ** 2, lambda x: np.array([4 * (x[0] - 1) ** 3, 2 * x[1]])),
    "a ring": (lambda x: (x @ x - 1) ** 2, lambda x: 4 * (x @ x - 1) * x),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("with_gradient", [True, False])
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_hessian_that_is_singular_only_at_the_exact_minimiser(name, with_gradient, tol):
    (fun, jac), workspace = SINGULAR[name], Workspace()
    assert sparsetr.minimize(fun, [0.3, 1.7], jac=jac if with_gradient else None, tol=tol, workspace=workspace).success
    assert_refused(workspace, LinAlgError, "singular|indefinite")


def test_a_large_factorisation_has_no_unique_factors():
    rng, workspace = np.random.default_rng(0), Workspace()
    table = np.outer(rng.uniform(1, 2, 40), rng.uniform(1, 2, 30)) + 0.1 * rng.standard_normal((40, 30))

    def fun(x):
        misfit = np.outer(x[:40], x[40:]) - table
        return np.sum(misfit**2) / 2, np.r_[misfit @ x[40:], x[:40] @ misfit]

    assert sparsetr.minimize(fun, rng.uniform(1, 2, 70), jac=True, workspace=workspace).success
    assert_refused(workspace, LinAlgError, "singular|indefinite")


@pytest.mark.parametrize("n", [4, 700])
@pytest.mark.parametrize("kind", ["sparse", "hessp"])
def test_an_indefinite_hessian(n, kind):
    """The solver leaves a saddle by itself, so here the Hessian turns indefinite only after the solve."""
    workspace, middle = Workspace(), [2.5]
    options = {"hess": lambda x: chain(n, middle[0]), "hessp": lambda x, v: chain(n, middle[0]) @ v}
    options = {name: options[name] for name in options if (name == "hess") == (kind == "sparse")}
    case = quadratic(chain(n), np.ones(n), np.zeros(n))
    assert sparsetr.minimize(case.fun, case.x0, jac=case.jac, gtol=1e-3, workspace=workspace, **options).success
    middle[0] = 1.0
    assert_refused(workspace, LinAlgError, "indefinite")


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize("n", [8, 1200])
def test_a_bound_with_a_zero_multiplier_stays_active_with_a_warning(kind, n):
    case, workspace = planted(n, multiplier=0.0), Workspace()
    solve(case, kind, workspace=workspace)
    with pytest.warns(OptimizeWarning, match=f"{n // 2} bounds .* kink") as caught:
        inverse = workspace.inverse_hessian()
    assert caught[0].filename == __file__
    assert_close(inverse @ np.ones(n), dense_inverse(chain(n), np.arange(n) % 2 == 0) @ np.ones(n))


@pytest.mark.parametrize("start", [[0.0, 0.0], [3.0, 1.0]])
def test_a_kink_where_the_whole_answer_is_zero(start):
    workspace = Workspace()
    sparsetr.solve_qp(np.eye(2), [0, 0], bounds=[(0, None), (None, None)], x0=start, workspace=workspace)
    with pytest.warns(OptimizeWarning, match="1 bound") as caught:
        assert_close(workspace.variances(), [0.0, 1.0])
    assert caught[0].filename == __file__


def test_a_row_with_a_zero_multiplier_stays_active_with_a_warning():
    workspace = Workspace()
    sparsetr.solve_qp(np.eye(2), [-1, -1], constraints=LinearConstraint([1, 1], -np.inf, 2), workspace=workspace)
    with pytest.warns(OptimizeWarning, match="kink"):
        assert_close(workspace.variances(), [0.5, 0.5])


def test_a_hessian_from_a_noisy_gradient_comes_with_a_warning():
    workspace, rng, matrix = Workspace(), np.random.default_rng(0), chain(6, 1.81)
    case = quadratic(matrix, -matrix @ np.ones(6), np.zeros(6))
    solve(case.but(jac=lambda x: case.jac(x) + 1e-6 * rng.standard_normal(6)), "gradient", workspace=workspace)
    with pytest.warns(OptimizeWarning, match="may be wrong by"):
        assert_close(workspace.variances(), np.linalg.inv(matrix.toarray()).diagonal(), 0.1)


def test_many_variables_without_a_matrix_have_no_variances():
    workspace = Workspace()
    solve(quadratic(chain(6000, 4.0), np.ones(6000), np.zeros(6000)), "hessp", workspace=workspace)
    with pytest.raises(ValueError, match="hess_approx"):
        workspace.variances()


@pytest.mark.parametrize(
    ("question", "kind", "words"),
    [
        (lambda workspace: workspace.inverse_hessian(tol=-1), ValueError, "tol"),
        (lambda workspace: workspace.variances(tol=5), ValueError, "below 1"),
        (lambda workspace: workspace.variances(tol="tight"), TypeError, "tol"),
        (lambda workspace: workspace.samples(0), ValueError, "count"),
        (lambda workspace: workspace.variances(gauss_newton=True), ValueError, "gauss_newton"),
        (lambda workspace: workspace.inverse_hessian() @ ([np.nan] * 4), ValueError, "finite"),
        (lambda workspace: workspace.inverse_hessian() @ ([1j] * 4), ValueError, "real"),
    ],
)
def test_bad_input(question, kind, words):
    workspace = Workspace()
    solve(planted(4), "sparse", workspace=workspace)
    with pytest.raises(kind, match=words):
        question(workspace)
