"""`check_derivatives` passes what is right, names what is wrong, and stays inside the box."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from sparsetr import EvaluationError, check_derivatives, problems

ROSEN = {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod}


def point(n):
    return np.random.default_rng(n).uniform(-1, 1, n)


def separable(value, slope, curvature):
    return {"fun": lambda x: np.sum(value(x)), "jac": slope, "hessp": lambda x, v: curvature(x) * v}


def in_units(model, f_unit, x_unit):
    return {
        "fun": lambda x: f_unit * model["fun"](x / x_unit),
        "jac": lambda x: f_unit / x_unit * model["jac"](x / x_unit),
        "hessp": lambda x, v: f_unit / x_unit**2 * model["hessp"](x / x_unit, v),
    }


def times(factor, function):
    return lambda *arguments: factor * function(*arguments)


def verdicts(model, x, **keywords):
    report = check_derivatives(x=x, verbose=False, **model | keywords)
    assert report.ok == all(test.verdict != "wrong" for test in report.tests)
    return [test.verdict for test in report.tests]


ALL_OK = ["ok", "ok", "ok"]
WAVES = separable(lambda x: np.sin(x + 1), lambda x: np.cos(x + 1), lambda x: -np.sin(x + 1))
ENTROPY = separable(lambda x: x * np.log(x), lambda x: np.log(x) + 1, lambda x: 1 / x)
RIGHT = {
    "rosenbrock": ROSEN,
    "waves": WAVES,
    "quadratic": separable(lambda x: (x - 1) ** 2, lambda x: 2 * x - 2, lambda x: 2),
    "quartic": separable(lambda x: x**4, lambda x: 4 * x**3, lambda x: 12 * x**2),
    "linear": separable(lambda x: 3 * x, lambda x: 3 + 0 * x, lambda x: 0),
    "constant": separable(lambda x: 0 * x + 5, lambda x: 0 * x, lambda x: 0),
    "smoothed kink": separable(
        lambda x: np.hypot(x, 1e-6), lambda x: x / np.hypot(x, 1e-6), lambda x: 1e-12 / np.hypot(x, 1e-6) ** 3
    ),
}


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.parametrize("x", [point(2), point(50), np.zeros(5), np.ones(5)], ids=["2", "50", "zeros", "ones"])
def test_right_derivatives_raise_no_alarm(name, x):
    assert "wrong" not in verdicts(RIGHT[name], x)


@pytest.mark.parametrize("f_unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize("x_unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize("x", [point(6), np.zeros(6)], ids=["generic", "zeros"])
@pytest.mark.parametrize("name", ["rosenbrock", "waves"])
def test_units_change_no_verdict(name, x, x_unit, f_unit):
    model = in_units(RIGHT[name], f_unit, x_unit)
    assert verdicts(model, x * x_unit) == ALL_OK
    assert verdicts(model, x * x_unit, jac=times(1.1, model["jac"]))[0] == "wrong"
    assert verdicts(model, x * x_unit, hessp=times(1.1, model["hessp"])) == ["ok", "wrong", "ok"]


def test_each_variable_may_have_its_own_unit():
    unit = np.logspace(-10, 10, 7)
    model = in_units(WAVES, 1, unit)
    assert verdicts(model, point(7) * unit) == ALL_OK
    assert verdicts(model, point(7) * unit, jac=times(np.r_[1.1, np.ones(6)], model["jac"]))[0] == "wrong"


@pytest.mark.parametrize(("constant", "verdict"), [(1e6, "ok"), (1e10, "ok"), (1e30, "inconclusive")])
def test_a_large_constant_in_f_is_no_alarm(constant, verdict):
    assert verdicts(WAVES, point(9), fun=lambda x: WAVES["fun"](x) + constant) == [verdict, "ok", "ok"]


@pytest.mark.parametrize("n", range(2, 22))
def test_inexact_arithmetic_is_no_alarm_and_hides_no_gross_error(n):
    rng = np.random.default_rng(n)
    for fun in (
        lambda x: rosen(x.astype(np.float32)),
        lambda x: (rosen(x) + 1e9) - 1e9,
        lambda x: rosen(x) + 1e-7 * rng.normal(),
        lambda x: rosen(x.round(9)),
    ):
        single = {"jac": lambda x: rosen_der(x).astype(np.float32), "fun": fun}
        assert "wrong" not in verdicts(ROSEN | single, point(n))
        assert verdicts(ROSEN, point(n), fun=fun, jac=times(-1, rosen_der))[0] == "wrong"


def test_a_gradient_of_pure_round_off_at_a_minimiser_is_no_alarm():
    rng = np.random.default_rng(0)
    a, x = rng.normal(size=(8, 8)), rng.normal(size=8)
    b = a @ x
    model = {"fun": lambda x: np.sum((a @ x - b) ** 2) / 2, "jac": lambda x: (a.T @ a) @ x - a.T @ b}
    assert verdicts(model, x) == ["ok"]


def test_a_million_variables_raise_no_alarm_and_hide_no_single_wrong_entry():
    x = point(10**6)
    model = separable(lambda x: x * x * x, lambda x: 3 * x * x, lambda x: 6 * x)
    assert verdicts(model, x, bounds=(-1, 1)) == ALL_OK
    spoilt = np.ones(x.size)
    spoilt[np.argmin(abs(x - 0.7))] = 1.1
    (test,) = check_derivatives(model["fun"], x, jac=times(spoilt, model["jac"]), verbose=False).tests
    assert (test.verdict, test.factor) == ("wrong", None)


@pytest.mark.parametrize(("factor", "words"), [(2, "2 times"), (-1, "wrong sign"), (1e-4, "0.0001 times"), (0, "zero")])
@pytest.mark.parametrize(("name", "row"), [("jac", 0), ("hessp", 1)])
def test_a_constant_factor_is_reported_as_such(name, row, factor, words):
    report = check_derivatives(x=point(30), **ROSEN | {name: times(factor, ROSEN[name])})
    assert not report.ok
    assert report.tests[row].factor == pytest.approx(factor)
    assert words in report.tests[row].message


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix, aslinearoperator])
def test_a_matrix_is_tested_for_its_entries_and_its_symmetry(form):
    model, x = {"fun": rosen, "jac": rosen_der}, point(20)
    assert verdicts(model, x, hess=lambda x: form(rosen_hess(x))) == ALL_OK
    assert verdicts(model, x, hess=lambda x: form(np.tril(rosen_hess(x)))) == ["ok", "wrong", "wrong"]
    one_entry = np.diag(np.arange(20) == 7)
    assert verdicts(model, x, hess=lambda x: form(rosen_hess(x) + one_entry)) == ["ok", "wrong", "ok"]


def test_the_number_of_calls_does_not_depend_on_n():
    for n in (3, 30_000):
        calls = Counter()
        counted = {k: lambda *a, k=k, calls=calls: calls.update([k]) or WAVES[k](*a) for k in WAVES}
        verdicts(counted, point(n))
        assert calls == {"fun": 25, "jac": 25, "hessp": 4}


@pytest.mark.parametrize("x", [np.zeros(5), np.full(5, 9.0), np.array([1e-100, 1, 0.3, 1e-13, 2])])
def test_every_probe_is_strictly_inside_and_fixed_variables_stay(x):
    lower, upper = np.array([0, 0, 0.5, 0, 1]), np.array([np.inf, 1, 0.5, 1e-12, 1 + 1e-12])
    seen, before = [], x.copy()
    watched = {k: lambda x, *v, k=k: seen.append(x.copy()) or ENTROPY[k](x, *v) for k in ENTROPY}
    assert verdicts(watched, x, bounds=Bounds(lower, upper)) == ALL_OK
    assert np.where(lower < upper, (lower < seen) & (seen < upper), seen == lower).all()
    assert (x == before).all()
    assert verdicts(ENTROPY, x, bounds=Bounds(lower, upper), jac=np.log)[0] == "wrong"


def test_all_variables_fixed_is_inconclusive():
    assert verdicts(ROSEN, point(3), bounds=(1, 1)) == ["inconclusive"]


def test_a_stateful_model_that_reuses_its_arrays_passes_as_an_object():
    state, out = np.empty(8), np.empty(8)

    def fun(x):
        state[:], x[:] = x, np.nan
        return rosen(state)

    model = SimpleNamespace(
        fun=fun,
        jac=lambda x: np.positive(rosen_der(state), out=out),
        hessp=lambda x, v: np.positive(rosen_hess_prod(state, v), out=out),
    )
    assert verdicts({"fun": model}, point(8)) == ALL_OK


def test_args_and_a_gradient_that_comes_with_the_value():
    model = {"fun": lambda x, a: (a * rosen(x), a * rosen_der(x)), "hess": lambda x, a: a * rosen_hess(x)}
    assert verdicts(model, point(4), args=3.0, jac=True) == ALL_OK


def test_steps_at_which_the_model_fails_are_left_out():
    x = point(4)

    def within(radius):
        def fun(y):
            if np.abs(y - x).max() > radius:
                raise EvaluationError("too far")
            return rosen(y)

        return fun

    assert verdicts(ROSEN, x, fun=within(1e-3)) == ALL_OK
    with pytest.raises(ValueError, match="nearly every point"):
        verdicts(ROSEN, x, fun=within(0))
    with pytest.raises(ValueError, match="fun failed at x: too far"):
        verdicts(ROSEN, x, fun=within(-1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [1, np.nan]}, r"x\[1\]"),
        ({"x": []}, "empty"),
        ({"jac": None}, "jac"),
        ({"jac": lambda x: x[1:]}, "jac: expected a vector of length 2"),
        ({"jac": lambda x: x + np.inf}, "jac is not finite"),
        ({"hessp": lambda x, v: v * np.nan}, "hessp is not finite"),
        ({"hess": np.eye(2)}, "hess: expected a function"),
        ({"bounds": (1, 0)}, "bounds"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        check_derivatives(**ROSEN | {"x": [1.0, 2.0]} | change)


def test_the_table_is_printed_unless_silenced_and_is_repeatable(capsys):
    first = check_derivatives(x=point(5), **ROSEN)
    assert capsys.readouterr().out == f"{first}\n"
    assert check_derivatives(x=point(5), verbose=False, **ROSEN) == first
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ["minimal_surface", "bearing"])
def test_a_gallery_problem_passes_at_its_solution_on_the_bounds(name):
    problem = problems.get(name, grid=15)
    assert verdicts({"fun": problem}, problem.solve().x) == ["ok"] * 5


ON_RANKS = """
import numpy as np
from mpi4py import MPI
from sparsetr import check_derivatives

comm = MPI.COMM_WORLD
x = np.split(np.linspace(0, 1, 7), [5, 5])[comm.rank]
model = dict(fun=lambda x: comm.allreduce(np.exp(x).sum()), x=x, bounds=(0, 1), comm=comm)
last = comm.rank == 2
outcomes = [check_derivatives(jac=np.exp, hessp=lambda x, v: np.exp(x) * v, **model).ok]
outcomes.append(check_derivatives(jac=lambda x: np.exp(x) + last, verbose=False, **model).ok)
for fault in (
    dict(jac=lambda x: np.exp(x) + 1 / (not last)),
    dict(jac=np.exp, hessp=lambda x, v: v * (np.nan if last else 1)),
    dict(jac=np.exp, bounds=(last, 0.5)),
):
    try:
        check_derivatives(**model | fault)
    except Exception as error:
        outcomes.append(type(error).__name__)
assert outcomes == [True, False, "ZeroDivisionError", "ValueError", "ValueError"], outcomes
"""


def test_uneven_and_empty_slices_have_one_outcome_on_all_ranks():
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("needs mpiexec")
    command = [mpiexec, "-n", "3", sys.executable, "-c", ON_RANKS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("verdict") == 1
