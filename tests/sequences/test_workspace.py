"""What a workspace promises whatever it has kept: the same successes, clear errors, and nothing left behind."""

import copy
import gc
import pickle
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.optimize
from constraints.programs import F71, hs71, nearest, on_simplex
from scipy import sparse
from scipy.optimize import LinearConstraint

import sparsetr
from perf.inputs.sweeps import deconvolution, logistic
from sparsetr import Workspace, problems
from sparsetr.pde import ReducedProblem

ROUTES = {"gradient": {"hessp": None}, "hessp": {}}


def calls(result):
    return max(result.nfev, result.njev) + result.nhev


def swept(make, route, steps=4):
    workspace, results = Workspace(), []
    for k in range(steps):
        start = {"x0": results[-1].x} if results else {}
        results.append(sparsetr.minimize(**make(k) | ROUTES[route] | start, workspace=workspace))
    return results


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("make", [deconvolution, logistic])
def test_a_sweep_of_the_weight_takes_half_the_calls_for_the_same_answer(make, route):
    warm, cold = swept(make, route)[-1], sparsetr.minimize(**make(3) | ROUTES[route])
    assert warm.success and warm.x == pytest.approx(cold.x, abs=1e-8) and calls(warm) <= calls(cold) / 2


def test_the_same_calls_give_the_same_bits():
    first, second = (swept(deconvolution, "gradient") for _ in range(2))
    assert all(np.array_equal(a.x, b.x) and a.nfev == b.nfev for a, b in zip(first, second, strict=True))


def quadratic(seed, n=60):
    """The units, the scale of f and the eigenvectors all change with the seed. Its minimiser is returned too."""
    rng = np.random.default_rng(seed)
    units, root = 10 ** (seed % 3 * rng.uniform(-1, 1, n)), rng.normal(size=(n, n // 3))
    H = 10 ** rng.uniform(-6, 6) * (root @ root.T + np.eye(n)) / np.outer(units, units)
    answer = units * rng.uniform(1, 2, n)
    given = {"fun": lambda x: (x - answer) @ H @ (x - answer) / 2, "jac": lambda x: H @ (x - answer), "x0": units}
    return given | {"hessp": lambda x, v: H @ v}, answer


@pytest.mark.parametrize("route", ROUTES)
def test_a_workspace_from_another_problem_costs_little_and_changes_no_answer(route):
    workspace = Workspace()
    for seed in range(9):
        given, answer = quadratic(seed)
        result = sparsetr.minimize(**given | ROUTES[route], workspace=workspace)
        assert result.success and result.x == pytest.approx(answer, rel=1e-6)
        assert calls(result) <= 1.1 * calls(sparsetr.minimize(**given | ROUTES[route])) + 5


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "direct"])
def test_the_matrix_the_bounds_and_the_fixed_variables_may_change_in_place(preconditioner):
    H, c = (part.copy() for part in problems.get("torsion", grid=75).quadratic)
    lower, upper, workspace = np.full(c.size, -0.1), np.full(c.size, 0.1), Workspace()

    def stiffen():
        H.data *= 1e3
        H.setdiag(H.diagonal() * np.linspace(1, 1.01, c.size))

    changes = [lambda: None, stiffen, lambda: upper.fill(1e-4), lambda: np.put(lower, range(0, 900, 7), 1e-4)]
    for change in [*changes, lambda: lower.fill(-1)]:
        change()
        given = {"bounds": (lower, upper), "preconditioner": preconditioner}
        result, fresh = sparsetr.solve_qp(H, c, workspace=workspace, **given), sparsetr.solve_qp(H, c, **given)
        assert result.success and np.abs(result.x - fresh.x).max() <= 1e-7 * np.abs(fresh.x).max()


def test_the_hierarchy_and_the_symbolic_factorisation_are_made_once(monkeypatch):
    from sparsetr.linalg.supernodal import SymbolicCholesky
    from sparsetr.preconditioners.multigrid import Multigrid

    made, (H, c) = [], problems.get("torsion", grid=75).quadratic
    for kind, name in (SymbolicCholesky, "__init__"), (Multigrid, "_coarsened"):
        own = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, own=own: made.append(own) or own(*given))
    for preconditioner in "amg", "direct":
        workspace = Workspace()
        for load in 1, 1.1, 1.2:
            sparsetr.solve_qp(H, load * c, bounds=(0, 0.2), preconditioner=preconditioner, workspace=workspace)
    assert len(made) == len(set(made)) == 2


REPEATS = {
    "gradient": lambda: logistic(0) | {"hessp": None},
    "hessp": lambda: deconvolution(0),
    "zero minimum": lambda: {"fun": scipy.optimize.rosen, "jac": scipy.optimize.rosen_der, "x0": np.zeros(20)},
    "ftol": lambda: logistic(0) | {"ftol": 1e-4},
    "budget": lambda: logistic(0) | {"bounds": (0, 1), "constraints": LinearConstraint(np.ones(100), 1, 1)},
    **{f"curved rows from {route}": lambda route=route: hs71(route) for route in ("hess", "hessp", "gradient")},
}


@pytest.mark.parametrize("case", REPEATS)
def test_a_repeat_from_the_answer_takes_at_most_five_calls(case):
    given = REPEATS[case]() | {"workspace": Workspace()}
    first = sparsetr.minimize(**given)
    for _ in range(2):
        again = sparsetr.minimize(**given | {"x0": first.x})
        assert again.success and calls(again) <= 5 and again.x == pytest.approx(first.x)
        assert np.array_equal(again.active_mask, first.active_mask)
        assert again.multipliers == pytest.approx(first.multipliers)


def test_a_repeat_with_a_tighter_request_goes_on():
    given = logistic(0) | {"workspace": Workspace()}
    rough = sparsetr.minimize(**given, ftol=1e-2)
    assert sparsetr.minimize(**given | {"x0": rough.x}).optimality < 1e-6 * rough.optimality


@pytest.mark.parametrize("route", ROUTES)
def test_a_straight_rod_buckles_though_its_value_and_gradient_do_not_change(route):
    K, workspace, x = (
        sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30)),
        Workspace(),
        np.zeros(30),
    )
    critical = 2 - 2 * np.cos(np.pi / 31)
    for load in critical * np.array([0.5, 0.9, 1.5]):
        given = {
            "fun": lambda x, load=load: x @ (K @ x) / 2 - load * x @ x / 2 + np.sum(x**4) / 4,
            "jac": lambda x, load=load: K @ x - load * x + x**3,
            "hessp": lambda x, v, load=load: K @ v + (3 * x**2 - load) * v,
        }
        result = sparsetr.minimize(x0=x, **given | ROUTES[route], workspace=workspace)
        x = result.x
        assert result.success and (result.fun < -1e-5) == (load > critical)


def test_the_limits_of_constraints_may_change():
    target, workspace = np.random.default_rng(0).normal(size=50), Workspace()
    given, row = nearest(target, "gradient") | {"bounds": (0, None)}, LinearConstraint(np.ones(50), ub=1)
    for total in 1.0, 1.1, 3.0, 1e3, 0.5:
        row.ub = total
        result = sparsetr.minimize(**given, constraints=row, workspace=workspace)
        given["x0"], expected = result.x, np.maximum(target, 0) if total == 1e3 else total * on_simplex(target / total)
        assert result.success and result.x == pytest.approx(expected, abs=1e-7)


def test_every_entry_takes_a_workspace():
    A, t = np.random.default_rng(0).normal(size=(40, 20)), np.linspace(0, 1, 20)
    K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    rod, workspace = ReducedProblem.linear_quadratic(K, sparse.eye_array(20), t, alpha=1e-2), Workspace()
    solves = [
        lambda **more: sparsetr.lsq_linear(sparse.csr_array(A), np.ones(40), (0, 1), **more),
        lambda **more: sparsetr.least_squares(lambda x: A @ np.exp(x) - A @ (1 + t), 0 * t, **more),
        lambda **more: rod.solve(0 * t, (0, 0.1), **more),
        lambda **more: scipy.optimize.minimize(
            lambda x: np.sum((x - t) ** 2), 0 * t, method=sparsetr.minimize, options=more
        ),
    ]
    for solve in solves:
        for _ in range(2):
            result = solve(workspace=workspace)
            assert result.success and result.x == pytest.approx(solve().x, abs=1e-6)
            assert np.array_equal(pickle.loads(pickle.dumps(result)).x, result.x)


def test_another_size_and_another_type_are_refused_before_any_call():
    workspace = Workspace()
    sparsetr.minimize(**hs71(), workspace=workspace)
    with pytest.raises(ValueError, match="workspace: it is for 4 variables, but this problem has 3"):
        sparsetr.minimize(pytest.fail, np.ones(3), workspace=workspace)
    with pytest.raises(ValueError, match="for 4 variables"):
        sparsetr.solve_qp(sparse.eye_array(3), np.ones(3), workspace=workspace)
    with pytest.raises(TypeError, match=r"expected sparsetr.Workspace\(\), got the class itself"):
        sparsetr.minimize(pytest.fail, np.ones(4), workspace=Workspace)
    assert sparsetr.minimize(**hs71(), workspace=workspace).fun == pytest.approx(F71)


def test_a_second_thread_is_refused_and_the_first_goes_on():
    workspace, errors = Workspace(), []

    def intrude():
        try:
            sparsetr.minimize(**hs71(), workspace=workspace)
        except RuntimeError as error:
            errors.append(str(error))

    def callback(x):
        (thread := threading.Thread(target=intrude)).start()
        thread.join()

    result = sparsetr.minimize(**hs71(), callback=callback, workspace=workspace)
    assert result.success and len(errors) == result.nit and "another solve is using it" in errors[0]


@pytest.mark.parametrize("failing_call", [1, 2, 5])
def test_it_is_usable_after_an_exception(failing_call):
    given, count = logistic(1) | {"hessp": None, "workspace": Workspace()}, iter(range(1, 999))
    given["x0"] = sparsetr.minimize(**logistic(0) | {"hessp": None}, workspace=given["workspace"]).x
    with pytest.raises(ZeroDivisionError):
        sparsetr.minimize(**given | {"jac": lambda x: given["jac"](x) + 0 / (next(count) - failing_call)})
    assert sparsetr.minimize(**given).x == pytest.approx(sparsetr.minimize(**logistic(1)).x, abs=1e-8)


def test_a_checkpoint_of_a_warm_run_resumes_without_the_workspace(tmp_path):
    def warm(**options):
        workspace = Workspace()
        x = sparsetr.minimize(**logistic(0), workspace=workspace, checkpoint=tmp_path / "first.npz").x
        return sparsetr.minimize(**logistic(1) | {"x0": x}, workspace=workspace, **options)

    whole = warm(checkpoint=tmp_path / "whole.npz")
    warm(checkpoint=tmp_path / "part.npz", maxiter=3)
    resumed = sparsetr.minimize(**logistic(1), resume=tmp_path / "part.npz")
    assert resumed.nit == whole.nit and np.array_equal(resumed.x, whole.x)


def test_its_memory_does_not_grow_and_is_freed_with_it():
    def held_after(steps):
        for k in steps:
            given["x0"] = sparsetr.minimize(**deconvolution(k % 3) | given).x
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    given = {"workspace": Workspace()}
    held_after(range(3))
    tracemalloc.start()
    try:
        early, late = held_after(range(12)), held_after(range(24))
        reference = weakref.ref(given.pop("workspace"))
        assert reference() is None and tracemalloc.get_traced_memory()[0] < late / 4 and late < 1.3 * early
    finally:
        tracemalloc.stop()


def test_a_copy_is_empty():
    workspace = Workspace()
    sparsetr.minimize(**hs71(), workspace=workspace)
    for other in copy.deepcopy(workspace), pickle.loads(pickle.dumps(workspace)):
        assert sparsetr.solve_qp([[2.0]], [-2.0], workspace=other).x == pytest.approx([1])
