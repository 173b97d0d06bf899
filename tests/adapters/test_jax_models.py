"""The JAX adapter: what it compiles and runs, models without second derivatives, float32, and the example."""

import runpy

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import ROOT

from sparsetr.adapters.jax import minimize

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((60, 30)), RNG.standard_normal(60)
FIT = lsq_linear(A, B, bounds=(0, 0.2), method="bvls").x
C = np.linspace(-1, 0.8, 12)


def test_fun_is_traced_once_and_two_programs_are_compiled(caplog):
    traces = []

    def fun(x, matrix, side, loss, mask):
        traces.append(matrix)
        return {"squares": jnp.square}[loss](matrix @ x.reshape(side * 6) - B)[mask].sum()

    with jax.log_compiles():
        result = minimize(fun, np.zeros((5, 6)), (A, 5, "squares", np.ones(60, bool)), bounds=(0, 0.2))
    assert result.success and result.nhev and result.x.ravel() == pytest.approx(FIT, abs=1e-5)
    assert len(traces) == 1 and isinstance(traces[0], jax.core.Tracer)
    assert sum(record.getMessage().startswith("Compiling") for record in caplog.records) == 2


def test_no_large_array_is_baked_into_a_program(tmp_path):
    given, closed_over = RNG.standard_normal((2, 4000, 12))
    before = jax.config.read("jax_dump_ir_to")
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        result = minimize(lambda x, a: jnp.sum((a @ x - 1) ** 2 + (closed_over @ x) ** 2), np.zeros(12), given)
    finally:
        jax.config.update("jax_dump_ir_to", before)
    sizes = [path.stat().st_size for path in tmp_path.iterdir()]
    assert result.success and sizes and max(sizes) < given.size


def test_products_repeat_neither_the_forward_nor_the_adjoint_sweep():
    sweeps = []

    @jax.custom_vjp
    def watched(y):
        return y

    def sweep(name, y):
        jax.debug.callback(lambda _: sweeps.append(name), y)
        return y

    watched.defvjp(lambda y: (sweep("forward", y), None), lambda _, slope: (sweep("adjoint", slope),))

    def fun(x):
        state = jax.lax.scan(lambda y, _: (y + 0.1 * jnp.tanh(A @ x - y), None), jnp.zeros(60), length=10)[0]
        return jnp.sum((watched(state) - B) ** 2)

    result = minimize(fun, jnp.zeros(30), bounds=(-0.2, 0.2), subproblem="subspace")
    assert result.success and result.nhev > 10
    assert 0 < sweeps.count("forward") == sweeps.count("adjoint") <= result.nfev


def outside_jax(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def with_vjp(forward):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (forward(exp, x),) * 2, lambda y, slope: (y * slope,))
    return exp


def with_jvp():
    exp = jax.custom_jvp(outside_jax)
    exp.defjvps(lambda tangent, y, x: outside_jax(x) * tangent)
    return exp


@pytest.mark.parametrize(
    ("exp", "options"),
    [
        (with_vjp(lambda exp, x: exp(x)), {}),
        (with_vjp(lambda exp, x: outside_jax(x)), {}),
        (with_jvp(), {}),
        (jnp.exp, {"hessp": False}),
    ],
    ids=["custom_vjp", "callback", "custom_jvp", "by choice"],
)
def test_model_without_products_is_solved_from_gradients(exp, options):
    result = minimize(lambda x: jnp.sum(exp(x) - np.exp(C) * x), jnp.zeros(12), bounds=(-0.5, 0.5), **options)
    assert result.success and result.nhev == 0 and result.x == pytest.approx(C.clip(-0.5, 0.5), abs=1e-4)


def root_by_newton(steps, x):
    """Solve y + y^3 = x in a while loop."""

    def step(y):
        jax.debug.callback(lambda: steps.append(1))
        return y - (y + y**3 - x) / (1 + 3 * y**2)

    return jax.lax.while_loop(lambda y: jnp.abs(y + y**3 - x) > 1e-5, step, 0 * x)


@pytest.mark.parametrize("rule", ["custom_root", "custom_jvp", "custom_vjp"])
def test_while_loop_needs_a_rule_and_only_a_custom_vjp_has_products_repeat_it(rule):
    steps = []

    def loop(x):
        return root_by_newton(steps, x)

    def implicit(x):
        return jax.lax.custom_root(lambda y: y + y**3 - x, 0 * x, lambda *_: loop(x), lambda g, b: b / g(1.0))

    with pytest.raises(ValueError, match=r"Reverse-mode differentiation does not work for lax\.while_loop"):
        minimize(loop, 1.0)
    forward, reverse = jax.custom_jvp(loop), jax.custom_vjp(loop)
    forward.defjvps(lambda tangent, y, x: tangent / (1 + 3 * y**2))
    reverse.defvjp(lambda x: (loop(x),) * 2, lambda y, slope: (slope / (1 + 3 * y**2),))
    root, counts = {"custom_root": implicit, "custom_jvp": forward, "custom_vjp": reverse}[rule], []
    for options in {"hessp": False}, {}:
        steps.clear()
        result = minimize(lambda x: (root(x) - 1) ** 2, 1.0, **options)
        assert result.success and float(result.x) == pytest.approx(2, abs=1e-3)
        counts.append(len(steps) / result.nfev)
    assert result.nhev and (counts[1] > 1.3 * counts[0]) == (rule == "custom_vjp")


def test_linear_objective_ends_at_a_corner():
    result = minimize(lambda x: C @ x, jnp.zeros(12), bounds=(-1, 1))
    assert result.success and result.x == pytest.approx(-np.sign(C), abs=1e-6)


SINGULAR = {
    "log": (lambda x: (x - C) ** 2 / 2 - 0.01 * jnp.log(x), (C + np.sqrt(C**2 + 0.04)) / 2),
    "entropy": (lambda x: x * (jnp.log(x) - 1 - 60 * np.minimum(C, 0)), np.exp(60 * np.minimum(C, 0))),
    "root": (lambda x: (jnp.sqrt(x) - C) ** 2, C.clip(0) ** 2),
    "reciprocal": (lambda x: (1 / (1 / x + 1) - C) ** 2, (C / (1 - C)).clip(0)),
    "Arrhenius": (lambda x: x + jnp.exp(-1 / x), 0 * C),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_model_that_is_singular_at_zero_is_solved_and_warm_started(name):
    terms, solution = SINGULAR[name]
    seen = []

    def fun(x):
        jax.debug.callback(lambda least: seen.append(float(least)), x.min())
        return terms(x).sum()

    cold = minimize(fun, jnp.ones(12), bounds=(0, None))
    for result in (cold, minimize(fun, cold.x, bounds=(0, None))):
        assert result.success and result.x == pytest.approx(solution, rel=1e-3, abs=1e-6)
    assert min(seen) >= np.finfo(np.float32).tiny


@pytest.mark.parametrize("unit", [1e-18, 1e12])
def test_units_do_not_matter_in_float32(unit):
    result = minimize(lambda x: jnp.sum((A @ (x / unit) - B) ** 2), jnp.full(30, 0.1 * unit), bounds=(0, 0.2 * unit))
    assert result.success and np.asarray(result.x) / unit == pytest.approx(FIT, abs=1e-5)


def test_result_is_a_point_that_the_model_saw_inside_awkward_bounds():
    one, seen = np.float32(1), {}
    second, third = (float(one + k * np.spacing(one)) for k in (1, 2))
    lower, upper = np.array([0.1, -1, 0.1, 0.5, 1, 1, 0]), np.array([1, 0.1, 0.1, 0.5, second, third, 1])

    def fun(x):
        f = jnp.sum((x - np.array([-1, 1, 0, 0, 0, 0, 0.3])) ** 2) + 1e-12 * jnp.log(x[0] - 0.1)
        jax.debug.callback(lambda x, f: seen.update({tuple(x.tolist()): float(f)}), x, f)
        return f

    result = minimize(fun, jnp.zeros(7), bounds=(lower, upper))
    assert result.success and seen[tuple(result.x.tolist())] == result.fun
    points, roomy = np.array(list(seen)), [0, 1, 5, 6]
    assert ((lower < points) & (points < upper))[:, roomy].all()
    assert (points[:, 2:4] == np.float32([0.1, 0.5])).all() and set(points[:, 4]) <= {1, second}
    assert result.active_mask.tolist() == [-1, 1, -1, -1, -1, -1, 0]


def test_waveform_example_fits_the_data_and_finds_both_lenses(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples" / "jax_waveform.py"), run_name="__main__")
    example["plt"].close("all")
    result, truth = example["result"], example["truth"]
    assert result.success and result.nfev + result.nhev < 450 and (tmp_path / "jax_waveform.png").exists()
    assert 2 * result.fun / example["data"].size == pytest.approx(1, abs=0.05)  # The misfit of the noise alone.
    assert np.linalg.norm(result.x - truth) < 0.4 * np.linalg.norm(example["start"] - truth)
