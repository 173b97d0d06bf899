"""The JAX adapter: structures, options and bad input."""

import doctest
from collections import OrderedDict, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds
from support import double_precision_jax, run_python

import sparsetr
from sparsetr.adapters.jax import minimize


def distance(x, target=2.0):
    return sum(jnp.sum((leaf.astype(float) - target) ** 2) for leaf in jax.tree.leaves(x))


def flat(tree):
    return np.concatenate([np.asarray(leaf).astype(float).ravel() for leaf in jax.tree.leaves(tree)])


class Pair(NamedTuple):
    first: object
    second: object


@jax.tree_util.register_dataclass
@dataclass
class Record:
    gain: object
    offset: object


def start():
    return {"b": Pair(jnp.zeros((2, 2)), 0), "a": [0.5, np.arange(2)], "c": None}


def test_result_has_the_structure_and_the_types_of_the_start():
    x0 = start() | {"d": Record(jnp.zeros(1, jnp.bfloat16), np.float16(0)), "e": jnp.zeros((0, 3))}
    result = minimize(distance, x0, bounds=(-1, {"a": 1.5, "d": {"gain": 1}}))
    for tree in (result.x, result.jac, result.active_mask, result.multipliers):
        assert jax.tree.structure(tree) == jax.tree.structure(x0)
        assert [leaf.shape for leaf in jax.tree.leaves(tree)] == [np.shape(leaf) for leaf in jax.tree.leaves(x0)]
    assert [leaf.dtype for leaf in jax.tree.leaves(result.x)] == [*["float32"] * 4, "bfloat16", "float16", "float32"]
    assert result.success and flat(result.x) == pytest.approx([1.5] * 3 + [2] * 5 + [1 - 2**-8, 2], abs=1e-3)
    assert flat(result.active_mask).tolist() == [1] * 3 + [0] * 5 + [1, 0]
    assert flat(result.multipliers["a"]) == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize(
    ("bounds", "solution"),
    [
        (None, [2] * 8),
        ((None, 1), [1] * 8),
        (({"a": None, "b": 3, "c": None}, None), [2] * 3 + [3] * 5),
        ([0, {"a": (1, [None, 0.5]), "b": Pair(jnp.array([1, 1.5]), None)}], [1, 2, 0.5, 1, 1.5, 1, 1.5, 2]),
        (Bounds(-1, 1), [1] * 8),
        (Bounds(0, np.arange(8) / 4), np.arange(8) / 4),
    ],
    ids=["none", "scalar", "prefix", "broadcast", "scipy scalar", "scipy flat"],
)
def test_each_form_of_bounds_reaches_its_leaves(bounds, solution):
    result = minimize(distance, start(), bounds=bounds)
    assert result.success and flat(result.x) == pytest.approx(solution, abs=1e-5)


@pytest.mark.parametrize("kind", [dict, OrderedDict, lambda items: defaultdict(list, items)])
@pytest.mark.parametrize("keys", [("z", "a", "m"), (10, "a", None)], ids=["sortable", "unsortable"])
def test_every_dict_keeps_the_order_of_its_keys(kind, keys):
    targets = kind(zip(keys, [np.array([1.0]), 2.0, np.array([3.0])], strict=True))
    x0, seen = kind(dict.fromkeys(keys, 0.0).items()), []

    def fun(x, data):
        seen.extend([x.first, data.gain])
        return sum(jnp.sum((a - b) ** 2) for a, b in zip(x.first.values(), data.gain.values(), strict=True))

    result = minimize(
        fun,
        Pair(x0, None),
        Record(targets, "unused"),
        bounds=(None, {"first": {keys[2]: 2.5, keys[0]: 9}}),
        callback=lambda x: seen.append(x.first),
    )
    assert result.success and [*map(float, result.x.first.values())] == pytest.approx([1, 2, 2.5], abs=1e-5)
    seen += [result[field].first for field in ("x", "jac", "active_mask", "multipliers")]
    assert {(type(each), *each) for each in seen} == {(type(x0), *keys)}


def test_flat_vector_has_the_order_of_jax_whatever_that_of_a_dict():
    result = minimize(distance, {"z": 0.0, "a": 0.0, "m": 0.0}, bounds=(None, np.array([0.5, 1, 1.5])))
    assert flat(result.x) == pytest.approx([0.5, 1, 1.5], abs=1e-5)


def test_float64_is_used_where_it_is_enabled_and_the_flag_is_left_alone():
    with double_precision_jax():
        result = minimize(lambda x: jnp.exp(x[0]) - 3 * x[0] + (x[1] - 1) ** 2, (0, np.float32(0)), bounds=(0, (2, 3)))
    assert [leaf.dtype for leaf in result.x] == ["float64", "float32"]
    assert abs(float(result.x[0]) - np.log(3)) < 1e-9 and not jax.config.jax_enable_x64


def test_every_form_of_callback_gets_the_structure():
    seen = []

    def stop(intermediate_result):
        seen.extend([intermediate_result.x, intermediate_result.jac])
        raise StopIteration

    statuses = [
        minimize(distance, start(), callback=callback).status.name
        for callback in (seen.append, stop, lambda x, result: seen.extend([x, result.jac]) or True)
    ]
    assert statuses == ["CONVERGED", "CALLBACK_STOP", "CALLBACK_STOP"]
    assert {jax.tree.structure(tree) for tree in seen} == {jax.tree.structure(start())}


def test_exception_carries_the_best_point_in_the_structure():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(distance, start(), callback=interrupt)
    best = caught.value.sparsetr_result
    assert best.status is sparsetr.Status.INTERRUPTED and set(best.active_mask) == {"a", "b", "c"}
    assert best.fun == pytest.approx(float(distance(best.x)), abs=1e-5)


@pytest.mark.parametrize("name", ["x_scale", "metric"])
def test_weights_in_the_structure_act_as_the_flat_ones_do(name):
    runs = [
        minimize(distance, start(), initial_radius=0.1, maxiter=1, hessp=False, preconditioner="none", **{name: value})
        for value in ({"a": 100, "b": Pair(np.array([1, 2]), 3)}, np.array([100] * 3 + [1, 2, 1, 2, 3]), None)
    ]
    tree, vector, plain = (flat(result.x).tolist() for result in runs)
    assert tree == vector != plain


@pytest.mark.parametrize(
    "options",
    [
        {"hess": lambda x, target: 2 * sparse.eye_array(x["u"].size)},
        {"hess_approx": lambda x, target: sparse.eye_array(x["u"].size), "metric": sparse.eye_array(12)},
        {"hessp": lambda x, v, target: {"u": 2 * v["u"]}},
        {"hess_sparsity": sparse.eye_array(12), "metric": np.eye(12), "constraints": ()},
        {"preconditioner": lambda x, shift: sparse.diags_array(1 / (shift + np.full(x["u"].size, 2)))},
    ],
    ids=lambda options: next(iter(options)),
)
def test_curvature_of_the_users_own_gets_the_structure(options):
    target = np.linspace(-1, 2, 12).reshape(3, 4)
    result = minimize(distance, {"u": jnp.ones((3, 4))}, target, bounds=(0, 1), **options)
    assert result.success and result.x["u"] == pytest.approx(target.clip(0, 1), abs=1e-5)


def test_resumed_run_repeats_the_unbroken_one(tmp_path):
    def run(x0=1.0, **options):
        return minimize(lambda x: jnp.sum(jnp.exp(x) - jnp.arange(12) * x), jnp.full(12, x0), bounds=(0, 2), **options)

    path = tmp_path / "run.npz"
    whole, part = run(checkpoint=tmp_path / "whole.npz"), run(checkpoint=path, maxiter=3)
    assert whole.success and not part.success
    assert np.array_equal(run(0.0, resume=path).x, whole.x)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"x0": {"a": [1.0, jnp.array([[0, np.nan]])]}}, ValueError, "x0['a'][1][0, 1] = nan is not finite"),
        ({"x0": {"a": np.array([1e300])}}, ValueError, "x0['a'][0] = 1e+300 is beyond the range"),
        ({"x0": {"a": 1j}}, TypeError, "x0['a']: expected real numbers"),
        ({"x0": Record(1.0, "relu")}, TypeError, "x0['offset']: expected a real number or array, got str"),
        ({"x0": {}}, ValueError, "x0 has no variable"),
        ({"bounds": ({"b": 2}, 1)}, ValueError, "lower['b']['first'][0, 0] = 2.0 is above upper['b']['first'][0, 0]"),
        ({"bounds": ({"z": 0}, 1)}, ValueError, "and no 'z'"),
        ({"bounds": (0, {"a": [1]})}, ValueError, "upper['a'] has the keys [0], but x0['a'] has [0, 1]"),
        ({"bounds": (0, {"a": [1, np.ones(3)]})}, ValueError, "upper['a'][1] has shape (3,), which does not broadcast"),
        ({"bounds": ({"a": np.nan}, 1)}, ValueError, "lower['a'][0] = nan is no bound"),
        ({"bounds": (1e39, None)}, ValueError, "lower['a'][0] = 1e+39 is above every number"),
        ({"bounds": {"a": (0, 1)}}, TypeError, "give the pair (lower, upper)"),
        ({"bounds": [(0, 1)] * 8}, ValueError, "got 8 items"),
        ({"x0": jnp.ones(2), "bounds": [(0, 1), (0, 2)]}, ValueError, "may mean a pair for each"),
        ({"x_scale": {"a": 1}}, ValueError, "x_scale['b']['first'] is missing"),
        ({"metric": {"a": 0, "b": 1}}, ValueError, "metric['a'][0] = 0.0 is not positive"),
        ({"jac": jax.grad(distance)}, TypeError, "takes it from automatic differentiation"),
        ({"maxiter": -1}, ValueError, "maxiter"),
    ],
)
def test_bad_input_is_named_before_fun_is_traced(changes, error, words):
    with pytest.raises(error) as caught:
        minimize(**{"fun": lambda x: pytest.fail("traced"), "x0": start()} | changes)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("fun", "error", "words"),
    [
        (lambda x: x["a"], ValueError, "expected one number, got shape (2,)"),
        (lambda x: (x["a"].sum(), 1), TypeError, "one JAX scalar"),
        (lambda x: 1j * x["a"].sum(), TypeError, "not complex64"),
        (lambda x: jnp.log(x["a"]).sum(), ValueError, "fun is not finite at x0"),
        (lambda x: jnp.sqrt(x["a"]).sum(), ValueError, "the gradient at x0['a'][1] = inf is not finite"),
    ],
)
def test_bad_value_of_fun_is_named(fun, error, words):
    with pytest.raises(error) as caught:
        minimize(fun, {"a": jnp.array([1.0, 0.0])})
    assert words in str(caught.value)


def test_call_inside_a_trace_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: minimize(distance, x).x)(1.0)


def test_adapters_import_their_libraries_only_when_called():
    process = run_python("import sys, sparsetr.adapters.jax, sparsetr.adapters.torch; print(*sys.modules)")
    assert process.returncode == 0 and not {"jax", "torch"} & set(process.stdout.split())


def test_docstring_example_gives_what_it_shows():
    [example] = doctest.DocTestFinder().find(minimize, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 3)
