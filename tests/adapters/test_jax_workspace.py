"""With a workspace the JAX adapter compiles once, and again only if the function has really changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparsetr
from sparsetr.adapters.jax import minimize

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **tags: COMPILED.append(event) if "backend_compile" in event else None
)


def relaxed(x, data, weight):
    state, _ = jax.lax.scan(lambda y, _: (y + (x - y) * weight, None), 0 * x, length=3)
    return jnp.sum((state - data) ** 2) + jnp.sum(jax.nn.relu(-x) ** 2)


@pytest.mark.parametrize("constraints", [None, {"type": "ineq", "fun": lambda x: 1e3 - x @ x}])
def test_new_arrays_and_floats_in_args_compile_nothing(constraints):
    workspace, compilations = sparsetr.Workspace(), []
    for weight in 0.5, 0.6, 0.7:
        data, before = weight + np.arange(4.0), len(COMPILED)
        result = minimize(relaxed, np.ones(4), (data, weight), constraints=constraints, workspace=workspace)
        assert result.success and np.asarray(result.x) == pytest.approx(data / (1 - (1 - weight) ** 3), rel=1e-4)
        compilations.append(len(COMPILED) - before)
    assert compilations[0] > 0 and compilations[1:] == [0, 0]


def in_a_loop(target):
    return lambda x: jnp.sum(jax.lax.fori_loop(0, 2, lambda _, y: y - target / 2, x) ** 2)


def inside_jit(target):
    targets = np.full(2, target)
    return jax.jit(lambda x: jnp.sum((x - targets) ** 2))


def by_callback(target):
    def fun(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jnp.sum((x - jax.pure_callback(lambda: np.asarray(target, x.dtype), shape)) ** 2)

    return fun


@pytest.mark.parametrize("make", [in_a_loop, inside_jit, by_callback])
def test_a_constant_that_is_hidden_in_the_function_may_change(make):
    workspace = sparsetr.Workspace()
    for target in 1.0, 2.0:
        assert np.asarray(minimize(make(target), np.zeros(2), workspace=workspace).x) == pytest.approx(target, rel=1e-5)


def test_data_may_change_in_place_and_a_float_may_decide_a_branch():
    workspace, target = sparsetr.Workspace(), np.ones(2)

    def fun(x, sign):
        return jnp.sum((x - target if sign > 0 else x + target) ** 2)

    for sign in 1.0, 1.0, -1.0:
        target *= 2
        result = minimize(fun, np.zeros(2), (sign,), workspace=workspace)
        assert np.asarray(result.x) == pytest.approx(sign * target, rel=1e-5)
