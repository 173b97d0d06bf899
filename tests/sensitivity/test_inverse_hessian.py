"""`Workspace.inverse_hessian` is the inverse of the true H on the free variables, however H was given."""

import gc
import threading
import weakref

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve
from sensitivity.answers import assert_close, assert_inverse, dense_inverse
from support import chain, planted, solve, valleys

import sparsetr
from sparsetr import Workspace

pytestmark = pytest.mark.filterwarnings("error")


def expected_for(case):
    return dense_inverse(case.hess(case.solution), (case.lower < case.solution) & (case.solution < case.upper))


def curved(n):
    """A planted problem whose Hessian has a nonzero derivative at the answer."""
    case = planted(n)

    def shifted(function):
        return lambda x: function(np.exp(x - case.solution), x - case.solution, x)

    return case.but(
        fun=shifted(lambda e, d, x: case.fun(x) + np.sum(e - d)),
        jac=shifted(lambda e, d, x: case.jac(x) + e - 1),
        hess=shifted(lambda e, d, x: case.hess(x) + sparse.diags_array(e)),
    )


@pytest.mark.parametrize("n", [8, 120, 1400])
@pytest.mark.parametrize("kind", ["dense", "sparse", "hessp", "gradient"])
def test_each_kind_of_curvature_gives_the_dense_inverse(kind, n):
    case, workspace = curved(n), Workspace()
    solve(case, kind, workspace=workspace)  # Its watch fails on any later probe outside the bounds too.
    assert_inverse(workspace, expected_for(case))


ROUTES = {
    "operator": lambda case: {"hess": lambda x: aslinearoperator(case.hess(x))},
    "pattern": lambda case: {"hess_sparsity": chain(case.x0.size)},
    "a poor hess_approx": lambda case: {"hess_approx": chain(case.x0.size, 9.0)},
    "own preconditioner": lambda case: {"preconditioner": lambda x, shift: lambda r: r / (3 + shift)},
    "no preconditioner": lambda case: {"preconditioner": "none"},
    "multigrid": lambda case: {"hess": case.hess, "preconditioner": "amg"},
    "memory of a matrix": lambda case: {"hess": case.hess, "preconditioner": "lowrank"},
    "the paper's method": lambda case: {"hess": case.hess, "subproblem": "dogleg"},
    "a metric": lambda case: {"metric": np.linspace(1, 50, case.x0.size)},
    "failing products": lambda case: {"hessp": lambda x, v: np.nan * v},
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_gives_the_true_hessian(route):
    case, workspace = curved(1100), Workspace()
    solve(case, "gradient", workspace=workspace, **ROUTES[route](case))
    assert_inverse(workspace, expected_for(case))


@pytest.mark.parametrize("jac", [None, "3-point", "cs"])
def test_without_a_gradient(jac):
    case, workspace = curved(8), Workspace()
    sparsetr.minimize(case.fun, case.x0, jac=jac, bounds=(-1, 2), workspace=workspace)
    assert_inverse(workspace, expected_for(case))


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize("n", [6, 80])
def test_the_units_do_not_matter(kind, n):
    units = 10.0 ** np.random.default_rng(1).uniform(-4, 4, n)
    case, workspace = valleys(n), Workspace()
    solve(case.rescaled(f=1e-7, x=units), kind, workspace=workspace)
    b = np.cos(np.arange(n))
    assert_close(1e-7 * (workspace.inverse_hessian(1e-10) @ (b / units)) / units, expected_for(case) @ b)


def test_a_free_variable_beside_its_bound_is_probed_from_inside():
    case, workspace = curved(12), Workspace()
    lower, upper = case.lower.copy(), case.upper.copy()
    lower[0], upper[2] = case.solution[0] - 1e-6, case.solution[2] + 1e-6
    case = case.but(lower=lower, upper=upper)
    solve(case, "gradient", workspace=workspace, tol=1e-10)
    assert_inverse(workspace, expected_for(case))


@pytest.mark.parametrize("n", [10, 900])
def test_fixed_variables_and_warm_quadratics(n):
    matrix, workspace = chain(n), Workspace()
    lower, upper = np.zeros(n), np.full(n, np.inf)
    lower[3] = upper[3] = 1.0
    for phase in (0.0, 0.01):
        result = sparsetr.solve_qp(matrix, np.cos(np.arange(n) + phase), bounds=(lower, upper), workspace=workspace)
        assert_inverse(workspace, dense_inverse(matrix, result.active_mask == 0))
    assert result.subproblem == "active-set"


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_obstacle_problem_under_multigrid(shuffled):
    side, workspace = 230, Workspace()
    order = np.random.default_rng(0).permutation(side**2) if shuffled else np.arange(side**2)
    matrix = sparse.csr_array(sparse.kronsum(chain(side, 2.0), chain(side, 2.0)))[order][:, order]
    result = sparsetr.solve_qp(matrix, np.full(side**2, 20 / side**2), bounds=(-0.7, None), workspace=workspace)
    free, b, expected = np.flatnonzero(result.active_mask == 0), np.sin(order), np.zeros(side**2)
    expected[free] = spsolve(sparse.csc_array(matrix[free][:, free]), b[free])
    assert result.preconditioner == "amg"
    assert_close(workspace.inverse_hessian() @ b, expected)
    assert [thread for thread in threading.enumerate() if "sparsetr" in thread.name] == []


@pytest.mark.parametrize("bounds", [(0, 1), (1, 1)])
@pytest.mark.parametrize("hessp", [None, lambda x, v: 2 * v])
def test_it_is_zero_if_no_variable_is_free(bounds, hessp):
    workspace = Workspace()
    options = {"jac": True, "hessp": hessp, "bounds": bounds, "workspace": workspace}
    sparsetr.minimize(lambda x: (np.sum((x - 3) ** 2), 2 * (x - 3)), np.zeros(3), **options)
    assert not (workspace.inverse_hessian() @ np.ones(3)).any() and not workspace.variances().any()


def test_it_gives_the_derivative_of_the_answer():
    case, workspace, push = curved(200), Workspace(), np.sin(np.arange(200.0))

    def answer(t, **options):
        pushed = case.but(fun=lambda x: case.fun(x) + t * push @ x, jac=lambda x: case.jac(x) + t * push)
        return solve(pushed, "hessp", tol=1e-12, **options).x

    answer(0.0, workspace=workspace)
    assert_close(-workspace.inverse_hessian() @ push, (answer(1e-4) - answer(-1e-4)) / 2e-4)


def test_a_looser_tolerance_takes_fewer_products():
    case, workspace, counts = planted(2000, matrix=chain(2000, 2.01), multiplier=1.0), Workspace(), []
    case = case.but(lower=-np.inf, upper=np.inf)
    result = solve(case, "hessp", workspace=workspace)
    b = np.cos(np.arange(2000.0) ** 2)
    for tol in (1e-2, 1e-10):
        inverse, before = workspace.inverse_hessian(tol), result.watch.counts[2]
        assert_close(inverse @ b, spsolve(sparse.csc_array(case.hess(result.x)), b), 30 * tol)
        counts.append(result.watch.counts[2] - before)
    assert counts[0] < counts[1] / 3


def test_the_budgets_of_the_solve_do_not_hold_afterwards():
    case, workspace = curved(20), Workspace()
    calls = solve(case, "gradient", stateful=True, workspace=Workspace()).nfev
    assert solve(case, "gradient", stateful=True, maxfev=calls, max_time=60, workspace=workspace).success
    assert_inverse(workspace, expected_for(case))


def test_workers_may_be_gone():
    case, workspace, state = curved(4), Workspace(), {"open": True}

    def pool_map(function, points):
        assert state["open"]
        return map(function, points)

    sparsetr.minimize(case.fun, case.x0, jac="cs", bounds=(-1, 2), workers=pool_map, workspace=workspace)
    state["open"] = False
    assert_inverse(workspace, expected_for(case))


@pytest.mark.parametrize("with_products", [False, True])
def test_a_stateful_model_is_put_at_the_answer_and_left_there(with_products):
    case, workspace, model = curved(100), Workspace(), {}

    def fun(x):
        model["x"] = x
        return case.fun(x)

    hessp = (lambda _, v: case.hess(model["x"]) @ v) if with_products else None
    options = {"jac": lambda _: case.jac(model["x"]), "hessp": hessp, "bounds": (-1, 2), "stateful": True}
    result = sparsetr.minimize(fun, case.x0, workspace=workspace, **options)
    inverse = workspace.inverse_hessian()
    fun(case.x0)
    assert_close(inverse @ np.ones(100), expected_for(case) @ np.ones(100))
    assert np.array_equal(model["x"], result.x)


@pytest.mark.parametrize("kind", ["sparse", "hessp"])
def test_an_operator_outlasts_later_solves(kind):
    first, workspace = curved(1200), Workspace()
    solve(first, kind, workspace=workspace)
    inverse = workspace.inverse_hessian()
    solve(first.rescaled(f=1.3), kind, workspace=workspace)
    assert_close(inverse @ np.ones(1200), expected_for(first) @ np.ones(1200))
    assert_inverse(workspace, expected_for(first) / 1.3)


@pytest.mark.parametrize("kind", ["sparse", "gradient"])
def test_a_start_that_is_the_answer_has_an_inverse_too(kind):
    case, workspace = curved(100), Workspace()
    x = solve(case, kind, workspace=workspace).x
    for each in (workspace, Workspace()):
        solve(case.but(x0=x), kind, workspace=each)
        assert_inverse(each, expected_for(case))


def test_a_resumed_run_has_an_inverse_too(tmp_path):
    case, workspace = curved(100), Workspace()
    solve(case, "hessp", checkpoint=tmp_path / "run.npz")
    solve(case, "hessp", resume=tmp_path / "run.npz", workspace=workspace)
    assert_inverse(workspace, expected_for(case))


def test_the_problem_is_freed_with_the_workspace():
    case, workspace = curved(50), Workspace()

    def fun(x):
        return case.fun(x)

    gc.disable()
    try:
        sparsetr.minimize(fun, case.x0, jac=case.jac, bounds=(-1, 2), workspace=workspace)
        workspace.inverse_hessian()
        reference = weakref.ref(fun)
        del fun, workspace
        assert reference() is None
    finally:
        gc.enable()
