"""Time stepping: the sweeps give the derivatives of the march, in any memory, and mistakes are named before it."""

import weakref
from math import comb

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import sparsetr
from sparsetr import EvaluationError, Workspace
from sparsetr.pde import TransientProblem
from sparsetr.pde.trajectory import Trajectory

N, STEPS = 3, 7
A, B, C = np.random.default_rng(0).uniform(-0.3, 0.3, (3, N, N))
LAYOUTS = [(False, 0, 2), (False, 2, 0), (True, 1, 1), (True, 0, 0)]


def arguments(control_y0=False, shared=0, per_step=2):
    """A small system in which every block is nonzero and depends on the step. The control acts by s = sum(u)."""
    m, diag = shared + per_step, np.diag
    ones = np.ones(m)

    def spread(column):
        return np.outer(column, ones)

    def end(weight):
        return lambda y: weight * np.cosh(y).sum(), lambda y: weight * np.sinh(y), lambda y: weight * diag(np.cosh(y))

    given = {
        "c": lambda y, o, u, k: (
            y + A @ y**3 / 9 - B @ np.sin(o) + y * o / 9 - (C @ o + y / 9 + k / 7) * np.sin(u.sum()) - o / 2
        ),
        "c_y": lambda y, o, u, k: np.eye(N) + A * y**2 / 3 + diag(o - np.sin(u.sum())) / 9,
        "c_old": lambda y, o, u, k: -B * np.cos(o) + diag(y / 9 - 0.5) - C * np.sin(u.sum()),
        "c_yy": lambda y, o, u, k, p: diag(2 / 3 * y * (p @ A)),
        "c_y_old": lambda y, o, u, k, p: diag(p / 9),
        "c_old_old": lambda y, o, u, k, p: diag((p @ B) * np.sin(o)),
        "J": lambda y, u, k: (y - 0.1 * k) @ (y - 0.1 * k) / 2 + u @ u + y.sum() * u.sum() / 9,
        "J_y": lambda y, u, k: y - 0.1 * k + u.sum() / 9,
        "J_yy": np.eye(N),
    }
    if m:
        given |= {
            "c_u": lambda y, o, u, k: -spread(C @ o + y / 9 + k / 7) * np.cos(u.sum()),
            "c_yu": lambda y, o, u, k, p: -spread(p / 9) * np.cos(u.sum()),
            "c_old_u": lambda y, o, u, k, p: -spread(p @ C) * np.cos(u.sum()),
            "c_uu": lambda y, o, u, k, p: p @ (C @ o + y / 9 + k / 7) * np.sin(u.sum()) * np.ones((m, m)),
            "J_u": lambda y, u, k: 2 * u + y.sum() / 9,
            "J_yu": np.ones((N, m)) / 9,
            "J_uu": 2 * np.eye(m),
        }
    sizes = {"control_y0": control_y0, "shared": shared, "per_step": per_step}
    return given | sizes | {"steps": STEPS, "y0": np.full(N, 0.2), "initial": end(0.5), "final": end(2.0)}


def point(problem, seed=1):
    return np.random.default_rng(seed).uniform(-0.4, 0.4, problem.join().size)


def marched(given, y0, shared, own):
    """The objective and the states, by SciPy's root finder."""
    states = [y0 if y0.size else given["y0"]]
    f = given["initial"][0](states[0])
    for k in range(STEPS):
        u = np.r_[shared, own[k]]
        states.append(scipy.optimize.root(given["c"], states[-1], (states[-1], u, k), tol=1e-13).x)
        f += given["J"](states[-1], u, k)
    return f + given["final"][0](states[-1]), np.array(states[1:])


def slope(function, x, v, h=1e-5):
    return (function(x + h * v) - function(x - h * v)) / (2 * h)


@pytest.mark.parametrize("max_states", [None, 3, 5, 7, 8, 50])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_value_gradient_and_products_are_those_of_the_march(layout, max_states):
    given = arguments(*layout)
    problem = TransientProblem(**given, max_states=max_states)
    x, v = point(problem), point(problem, seed=2)
    f, states = marched(given, *problem.split(x))
    product = problem.hessp(x, v)  # It comes first, so that it cannot rely on the others.
    assert problem.fun(x) == pytest.approx(f, rel=1e-11)
    np.testing.assert_allclose(problem.states(x), states, atol=1e-11)
    assert problem.jac(x) @ v == pytest.approx(slope(problem.fun, x, v), rel=1e-6)
    np.testing.assert_allclose(product, slope(problem.jac, x, v), atol=1e-6)
    np.testing.assert_allclose(problem.hessp(x, v), product, atol=1e-10)


@pytest.mark.parametrize("max_states", [None, 4])
def test_state_limits_have_the_derivatives_of_the_states(max_states):
    problem = TransientProblem(**arguments(True, 1, 1), max_states=max_states)
    limits, x, v = problem.state_limits(upper=1), point(problem), point(problem, seed=2)
    w = np.random.default_rng(3).standard_normal(STEPS * N)
    np.testing.assert_allclose(limits.jac(x) @ v, slope(limits.fun, x, v), atol=1e-7)
    assert limits.jac(x).rmatvec(w) @ v == pytest.approx(w @ (limits.jac(x) @ v))
    np.testing.assert_allclose(limits.hess(x, w) @ v, slope(lambda x: limits.jac(x).rmatvec(w), x, v), atol=1e-6)


@pytest.mark.parametrize("max_states", [None, 4])
def test_bounds_and_limits_give_the_answer_of_slsqp(max_states):
    problem = TransientProblem(**arguments(True, 1, 1), max_states=max_states)
    bounds, ceiling = scipy.optimize.Bounds(problem.join(0.05, -1, -0.1), problem.join(1, 1, 0.1)), [0.05, 0.1, np.inf]
    result = problem.solve(problem.join(0.1), bounds, constraints=problem.state_limits(upper=ceiling))
    room = {"type": "ineq", "fun": lambda x: (ceiling - problem.states(x))[:, :2].ravel()}
    peer = scipy.optimize.minimize(
        problem.fun, result.x * 0.9, jac=problem.jac, bounds=bounds, constraints=room, tol=1e-13
    )
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-8)
    assert abs(room["fun"](result.x).min()) < 1e-7 and result.active_mask.any()


def test_controls_may_have_a_row_for_each_step_and_check_derivatives_finds_a_wrong_block():
    problem, start = TransientProblem(**arguments()), np.full((STEPS, 2), 0.1)
    assert sparsetr.check_derivatives(problem, start, verbose=False).ok
    result = problem.solve(start, (-0.05, np.linspace(0.1, 1, STEPS)[:, None]))
    assert result.success and result.x.shape == result.jac.shape == start.shape
    wrong = TransientProblem(**arguments() | {"c_old": -np.eye(N)})
    assert not sparsetr.check_derivatives(wrong, start, verbose=False).ok


def heating(data, steps=20, n=30, **changes):
    step = sp.diags_array([-5.0, 11.0, -5.0], offsets=[-1, 0, 1], shape=(n, n))
    identity = sp.eye_array(n)
    given = {
        "c": lambda y, old, u, k: step @ y - old - u + data["loss"],
        "c_y": step,
        "c_old": -identity,
        "c_u": -identity,
    }
    given |= {"J": lambda y, u, k: np.sum((y - 1) ** 2 + 0.01 * u**2) / 2, "J_y": lambda y, u, k: y - 1}
    given |= {"J_u": lambda y, u, k: 0.01 * u, "J_yy": identity, "J_uu": 0.01 * identity}
    return TransientProblem(steps=steps, y0=np.zeros(n), per_step=n, **given | changes)


def test_a_constant_matrix_is_factorised_once_and_a_workspace_follows_changed_data():
    data, workspace = {"loss": 0.0}, Workspace()
    problem = heating(data)
    first = problem.solve(problem.join(), (0, 0.5), workspace=workspace)
    data["loss"] = 1e-3
    again, cold = problem.solve(first.x, (0, 0.5), workspace=workspace), heating(data).solve(0 * first.x, (0, 0.5))
    assert again.success and again.fun == pytest.approx(cold.fun, rel=1e-9) and again.fun > first.fun
    assert again.nfev + again.nhev < cold.nfev + cold.nhev and problem.counts.factorizations == 1


@pytest.mark.parametrize("earlier", ["states", "fun", "jac"])
def test_the_objective_follows_changed_data_after_any_call(earlier):
    problem = heating(data := {"loss": 0.0})
    getattr(problem, earlier)(x := point(problem))
    data["loss"] = 0.1
    assert problem.fun(x) == heating(data).fun(x)


def test_a_thousand_steps_in_thirty_states_take_under_three_marches():
    whole, tight = (heating({"loss": 0.0}, 1000, 3, max_states=room) for room in (None, 30))
    x = point(whole)
    assert tight.fun(x) == whole.fun(x) and np.array_equal(tight.jac(x), whole.jac(x))
    assert tight.counts.state_solves == 3 * 1000 - comb(31, 2) + 1  # Griewank and Walther's least, with 28 snapshots.


@pytest.mark.parametrize("steps, room", [(1, 3), (2, 3), (3, 3), (40, 3), (40, 6), (200, 12)])
def test_a_trajectory_keeps_to_its_room(steps, room):
    alive, most = weakref.WeakValueDictionary(), 0

    def advance(k, old):
        nonlocal most
        most = max(most, len(alive))
        alive[object()] = new = old + 1
        return new

    trajectory = Trajectory(np.zeros(1), advance, steps, room)
    for _ in range(2):
        seen = list(map(lambda each: (each[0], each[1][0], each[2][0]), trajectory.backwards()))  # noqa: C417
        assert seen == [(k, k + 1, k) for k in reversed(range(steps))]
    assert most <= room


def test_a_step_that_fails_rejects_the_trial():
    failures = []

    def c(y, old, u, k):
        if k == 2 and u[0] > 1.5:
            failures.append(u[0])
            return np.nan * y
        return y - old - u

    final = (
        lambda y: np.hypot(1, y[0] - 4),
        lambda y: (y - 4) / np.hypot(1, y - 4),
        lambda y: np.hypot(1, [y - 4]) ** -3,
    )
    one = np.eye(1)
    problem = TransientProblem(steps=4, y0=[0], shared=1, c=c, c_y=one, c_old=-one, c_u=-one, final=final)
    result = problem.solve([0.0])
    assert failures and result.success and result.x == pytest.approx(1)
    with pytest.raises(EvaluationError, match="step 2: the result of c"):
        problem.fun([2.0])


@pytest.mark.parametrize("name", ["c", "c_y", "c_old", "c_u", "J", "J_y", "J_u", "c_y_old", "c_uu"])
def test_a_wrong_shape_is_named_with_its_step_before_any_marching(name):
    given, place = arguments(), 2 if name[0] == "J" else 3
    right = given[name]
    given[name] = lambda *each: np.ones((5,) * np.ndim(right(*each)) or 2) if each[place] == 5 else right(*each)
    problem = TransientProblem(**given)
    with pytest.raises((ValueError, TypeError), match=rf"step 5: (the result of )?{name} "):
        problem.solve(problem.join())
    assert problem.counts.state_solves == 0


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"steps": 0}, "steps must be"),
        ({"per_step": 0}, "no controls"),
        ({"max_states": 2}, "max_states must be"),
        ({"c_u": None}, "c_u is needed"),
        ({"c_old": np.eye(2)}, "c_old has shape"),
        ({"final": np.sum}, "final must be"),
        ({"J": None}, "J must be a function"),
        ({"c_yy": np.eye(N)}, "c_yy must be a function"),
    ],
)
def test_bad_arguments_are_refused_at_once(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TransientProblem(**arguments() | changes)


def test_controls_with_a_column_for_each_step_are_refused():
    with pytest.raises(ValueError, match=r"x0 has shape \(2, 7\)"):
        TransientProblem(**arguments()).solve(np.zeros((2, STEPS)))
