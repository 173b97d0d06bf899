"""`argmin` for JAX: its derivatives are those of whole solves, under every transformation that it allows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning
from support import chain, run_python

import sparsetr
from sparsetr.adapters.jax import argmin, minimize


@pytest.fixture
def double():
    """The global switch, since the callbacks of compiled code run in other threads, which a context does not reach."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def energy(u, load, stiffness):
    slopes = jnp.diff(u, prepend=0.0, append=0.0) * u.size
    return jnp.mean(stiffness * jnp.sqrt(1 + slopes**2)) + jnp.mean(load * u) + jnp.mean(u**4)


def data(n):
    t = np.linspace(0, 1, n)
    floor = -0.07 + 0.02 * np.cos(9 * t)
    return jnp.asarray(1.5 * np.cos(4 * t)), jnp.asarray(0.4), jnp.asarray(floor), jnp.asarray(0.011)


def loss(load, stiffness, floor, ceiling, **options):
    u = argmin(energy, jnp.zeros(load.size), (load, stiffness), bounds=(floor, ceiling), **options)
    return jnp.sum(jnp.sin(3 * u + jnp.arange(u.size) / u.size))


def assert_like_differences(function, gradients, point, step=1e-6):
    rng = np.random.default_rng(0)
    for k, gradient in enumerate(gradients):
        d = rng.uniform(0.5, 1, np.shape(point[k]))
        up, down = (function(*point[:k], point[k] + sign * step * d, *point[k + 1 :]) for sign in (1, -1))
        assert abs(up - down) > 1e-9
        assert float(np.sum(gradient * d)) == pytest.approx(float(up - down) / (2 * step), rel=1e-5)


@pytest.mark.parametrize(("n", "transform"), [(20, lambda f: f), (150, jax.jit)])
def test_gradients_by_args_and_bounds_are_those_of_whole_solves(double, n, transform):
    gradients = transform(jax.grad(loss, range(4)))(*data(n))
    assert_like_differences(lambda *point: loss(*point, tol=1e-12), gradients, data(n))


def test_the_jacobian_is_that_of_dense_algebra(double):
    load, stiffness, floor, ceiling = data(40)
    result = minimize(energy, jnp.zeros(40), (load, stiffness), bounds=(floor, ceiling))
    free, expected = np.ix_(*[result.active_mask == 0] * 2), np.zeros((40, 40))
    expected[free] = -np.linalg.inv(jax.hessian(energy)(result.x, load, stiffness)[free]) / 40

    def answer(load):
        return argmin(energy, jnp.zeros(40), (load, stiffness), bounds=(floor, ceiling))

    found = jax.jit(jax.jacrev(answer))(load)
    assert np.abs(found - expected).max() <= 1e-6 * np.abs(expected).max()


def test_single_precision(double):
    point = data(20)
    expected = np.array(jax.grad(loss, (1, 3))(*point))
    jax.config.update("jax_enable_x64", False)
    single = np.array(jax.grad(loss, (1, 3))(*data(20)))
    assert single.dtype == np.float32 and single == pytest.approx(expected, rel=1e-3)


def test_trees_closures_and_static_args(double):
    def answer(parameters):
        def fun(x, given, power, name):
            assert name == "text" and list(given) == ["z", "a"]
            return jnp.sum((x["v"] - given["z"]) ** power) + (x["s"] - parameters["closed"] * x["v"][0]) ** 2

        bounds = {"v": [None, parameters["floor"]]}, None
        args = {"z": parameters["target"], "a": 3}, 2, "text"
        x = argmin(fun, {"v": jnp.zeros(2), "s": 0}, args, bounds=bounds)
        return x["s"] + 5 * x["v"][1]

    point = {"target": jnp.array([2.0, -1.0]), "closed": 3.0, "floor": 0.5}
    for gradient in (jax.grad(answer)(point), jax.jit(jax.grad(answer))(point), jax.grad(jax.jit(answer))(point)):
        assert np.hstack([gradient[key] for key in point]) == pytest.approx([3, 0, 2, 5], abs=1e-7)


def test_steps_in_a_scan_and_a_batch(double):
    """Each step halves x unless the floor holds it. The backward pass meets the solves in the reverse order."""

    def last(x, floor):
        def step(old, _):
            return argmin(lambda x: jnp.sum((x - old) ** 2 + x**2), old, bounds=(floor, None)), None

        return jax.lax.scan(step, x, length=3)[0].sum()

    by_start, by_floor = jax.vmap(jax.grad(last, (0, 1)), (None, 0))(jnp.array([16.0, 3.0]), jnp.array([0.1, 1.0]))
    assert by_start == pytest.approx(np.array([[0.125, 0.125], [0.125, 0]])) and by_floor == pytest.approx([0, 1])


def test_an_assembled_hessian_gets_the_values_of_args(double):
    def total(weight):
        def fun(x, weight):
            return jnp.sum(jnp.diff(x, prepend=0.0, append=0.0) ** 2) / 2 + weight * x @ x / 2 - x.sum()

        hess = lambda x, weight: chain(2000, 2 + float(weight))  # noqa: E731
        return argmin(fun, jnp.zeros(2000), (weight,), bounds=Bounds(0, np.inf), hess=hess).sum()

    x = sparse.linalg.spsolve(sparse.csc_array(chain(2000, 2.5)), np.ones(2000))
    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(-x @ x)


def test_constraints_hold_in_the_derivative(double):
    def projection(y, floor):
        simplex = LinearConstraint(np.ones(3), 1, 1)
        return argmin(lambda x: jnp.sum((x - y) ** 2), jnp.zeros(3), bounds=(floor, None), constraints=simplex)[0]

    y = jnp.array([0.9, 0.5, -1.0])
    assert jax.jit(jax.grad(projection))(y, 0.0) == pytest.approx([0.5, -0.5, 0], abs=1e-7)
    with pytest.raises(NotImplementedError, match="bounds"):
        jax.grad(projection, 1)(y, 0.0)


def test_new_values_and_new_closures_need_no_new_program(double, caplog):
    def answer(target):
        return argmin(lambda x, target: jnp.sum(jnp.cosh(x - target)), jnp.zeros(3), (target,))

    answer(1.0)
    with jax.log_compiles():
        assert answer(2.0) == pytest.approx([2.0] * 3)
    assert "ompiling" not in caplog.text


@pytest.mark.parametrize("in_args", [False, True])
def test_data_may_change_in_place_between_calls(in_args):
    workspace, target = sparsetr.Workspace(), np.ones(2)

    def fun(x, given=target):
        return jnp.sum((x - given) ** 2)

    for _ in range(3):
        target *= 2
        x = argmin(fun, jnp.zeros(2), (target,) * in_args, workspace=workspace)
        assert np.asarray(x) == pytest.approx(target, rel=1e-5)


def test_a_kink_takes_the_side_of_the_bound(double):
    with pytest.warns(OptimizeWarning, match="kink"):
        slopes = jax.grad(lambda a, floor: argmin(lambda x: (x - a) ** 2, 3.0, bounds=(floor, None)), (0, 1))(1.0, 1.0)
    assert slopes == (0, 1)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_singular_hessian_has_no_derivative(double, kind):
    def first(a):
        return argmin(lambda x: (0.3 * x[0] + 0.7 * x[1] - a) ** 2, jnp.ones(2, kind))[0]

    with pytest.raises(LinAlgError, match="singular"):
        jax.grad(first)(kind(2))


def test_a_solve_that_does_not_converge_raises(double):
    with pytest.raises(RuntimeError, match="no minimiser") as caught:
        jax.grad(lambda *point: loss(*point, maxiter=1))(*data(20))
    assert caught.value.sparsetr_result.nit == 1
    with pytest.raises(Exception, match="no minimiser"):
        jax.jit(lambda *point: loss(*point, maxiter=1))(*data(20)).block_until_ready()


def test_second_derivatives_are_refused(double):
    with pytest.raises(Exception, match="JVP"):
        jax.grad(jax.grad(lambda a: argmin(lambda x: jnp.exp(x) - a * x, 0.0)))(2.0)


def test_a_traced_option_is_named(double):
    with pytest.raises(TypeError, match="x_scale: it is a tracer"):
        jax.jit(lambda scale: argmin(lambda x: x**2, 1.0, x_scale=scale))(1.0)


def test_variances_have_the_structure_of_x(double):
    workspace = sparsetr.Workspace()
    minimize(lambda p: 2 * p["a"] ** 2 + jnp.sum((p["b"] - 1) ** 2), {"a": 1.0, "b": jnp.zeros(2)}, workspace=workspace)
    variances = workspace.variances()
    assert variances["a"] == pytest.approx(0.25) and variances["b"] == pytest.approx([0.5, 0.5])
    assert [draw["b"].shape for draw in workspace.samples(2)] == [(2,), (2,)]


def test_compiled_code_does_not_wait_for_itself_on_one_core():
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import faulthandler, jax, jax.numpy as jnp
faulthandler.dump_traceback_later(120, exit=True)
from sparsetr.adapters.jax import argmin
def total(y):
    return argmin(lambda x: jnp.sum(jnp.cosh(x - y)), jnp.zeros(y.size), bounds=(0, None)).sum()
print(round(float(jax.jit(jax.grad(total))(jnp.linspace(-1, 1, 200_000)).mean()), 3))
"""
    process = run_python(code)
    assert process.stdout == "0.5\n", process.stderr
