"""`Optimizer` takes the steps of `minimize`, in one process or in many."""

import gc
import json
import threading

import numpy as np
import pytest
from constraints.programs import F71, hs71
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import sparsetr
from perf.inputs.sweeps import logistic
from sparsetr import Optimizer, Status

X0, BOUNDS = np.linspace(-1, 0.5, 12), (-1.5, 0.9)


def both(x):
    return rosen(x), rosen_der(x)


def value(x):
    return (rosen(x),)


def driven(optimizer, simulate):
    """Return the result, and the points that were asked for."""
    points = []
    while not optimizer.done:
        points.append(optimizer.ask())
        optimizer.tell(*simulate(points[-1]))
    return optimizer.result, points


def assert_same(result, expected):
    assert np.array_equal(result.x, expected.x) and result.message == expected.message
    assert (result.nit, result.nfev, result.njev) == (expected.nit, expected.nfev, expected.njev)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}, {"maxfev": 9}, {"constraints": LinearConstraint(X0, ub=0.2)}])
@pytest.mark.parametrize("jac", [True, False])
def test_the_bits_are_those_of_minimize(jac, options):
    result, points = driven(Optimizer(X0, bounds=BOUNDS, jac=jac, **options), both if jac else value)
    ftol = {} if "tol" in options else {"ftol": 1e-6}
    assert_same(result, sparsetr.minimize(both if jac else rosen, X0, jac=jac, bounds=BOUNDS, **ftol, **options))
    assert len(points) <= result.nfev and np.min(points) > -1.5 and np.max(points) < 0.9


def test_the_points_of_a_difference_gradient_come_together():
    optimizer, sizes = Optimizer(X0, bounds=BOUNDS, jac=False), []
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask(batch=True)))
        optimizer.tell([rosen(x) for x in points])
    assert_same(optimizer.result, driven(Optimizer(X0, bounds=BOUNDS, jac=False), value)[0])
    assert max(sizes) >= X0.size and len(sizes) < sum(sizes) / 4


@pytest.mark.parametrize("jac", [True, False])
def test_x_keeps_its_shape(jac):
    target = np.arange(6.0).reshape(2, 3)
    result, points = driven(
        Optimizer(np.ones((2, 3)), bounds=(0, 4), jac=jac),
        lambda x: (np.sum((x - target) ** 2), 2 * (x - target) if jac else None),
    )
    assert {x.shape for x in points} == {(2, 3)} and result.x == pytest.approx(np.minimum(target, 4), abs=1e-2)


@pytest.mark.parametrize("failure", [(None,), (np.nan,), (1.0, np.full(12, np.inf))])
def test_a_failed_simulation_rejects_the_step(failure):
    calls = iter(range(999))
    result, _ = driven(Optimizer(X0, bounds=BOUNDS), lambda x: failure if next(calls) in (3, 4, 9) else both(x))
    assert result.success and result.fun == pytest.approx(driven(Optimizer(X0, bounds=BOUNDS), both)[0].fun, rel=1e-4)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("jac", [True, False])
def test_nonlinear_constraints_are_told_with_f(jac, split):
    given = hs71("gradient")
    rows = given["constraints"]
    told = [
        NonlinearConstraint(None, *each)
        for each in (zip(rows.lb, rows.ub, strict=True) if split else [(rows.lb, rows.ub)])
    ]
    optimizer = Optimizer(given["x0"], bounds=(1, 5), jac=jac, constraints=told)
    while not optimizer.done:
        x = optimizer.ask()
        derivatives = {"g": given["jac"](x), "constr_jac": rows.jac(x)} if jac else {}
        optimizer.tell(given["fun"](x), constr=rows.fun(x), **derivatives)
    assert optimizer.result.success and optimizer.result.fun == pytest.approx(F71, rel=1e-5)


def test_seven_digits_in_f_cost_no_more_runs_and_no_accuracy():
    problem = logistic(0)

    def printed(x):
        return float(f"{problem['fun'](x):.6e}"), problem["jac"](x)

    def exact(x):
        return problem["fun"](x), problem["jac"](x)

    rounded, whole = (driven(Optimizer(problem["x0"]), simulate)[0] for simulate in (printed, exact))
    assert rounded.success and rounded.nfev <= whole.nfev + 3 and rounded.fun == pytest.approx(whole.fun, rel=1e-6)
    assert driven(Optimizer(problem["x0"], tol=1e-8), printed)[0].optimality < 1e-9


def test_a_wrong_tell_changes_nothing():
    optimizer = Optimizer(X0, bounds=BOUNDS)
    with pytest.raises(RuntimeError, match="no point has been asked for"):
        optimizer.tell(*both(X0))
    with pytest.raises(RuntimeError, match="has not ended"):
        optimizer.result  # noqa: B018
    x = optimizer.ask()
    wrong = {
        "g is missing": (1.0,),
        r"g: expected a vector of length 12, got shape \(11,\)": (1.0, x[1:]),
        "f must be one number": ([1.0, 2.0], x),
        "f: expected real numbers": ("one", x),
    }
    for message, told in wrong.items():
        with pytest.raises((ValueError, TypeError), match=message):
            optimizer.tell(*told)
    with pytest.raises(ValueError, match="constr has no use"):
        optimizer.tell(*both(x), constr=[1.0])
    assert np.array_equal(optimizer.ask(), x)
    assert_same(driven(optimizer, both)[0], driven(Optimizer(X0, bounds=BOUNDS), both)[0])
    with pytest.raises(RuntimeError, match="has ended"):
        optimizer.ask()


def test_a_later_process_knows_the_number_of_rows(tmp_path):
    def reopened():
        return Optimizer([0.5, 0.5], constraints=NonlinearConstraint(None, 0, 1), folder=tmp_path)

    x = reopened().ask()
    reopened().tell(x.sum(), [1, 1], constr=x, constr_jac=np.eye(2))
    x = reopened().ask()
    with pytest.raises(ValueError, match="constr: expected a vector of length 2"):
        reopened().tell(x.sum(), [1, 1], constr=x[:1], constr_jac=[[1, 0]])
    assert np.array_equal(reopened().ask(), x)


def test_bad_arguments_are_refused_at_once():
    before = threading.active_count()
    with pytest.raises(ValueError, match="above upper"):
        Optimizer(X0, bounds=(1, 0))
    with pytest.raises(TypeError, match="takes no args"):
        Optimizer(X0, args=(1,))
    assert threading.active_count() == before


def test_an_abandoned_optimizer_leaves_no_thread():
    before, optimizer = threading.active_count(), Optimizer(np.zeros(60_000), threads=2)
    for _ in range(3):
        optimizer.tell(*both(optimizer.ask()))
    assert threading.active_count() > before
    del optimizer
    gc.collect()
    assert threading.active_count() == before


@pytest.mark.parametrize("case", ["gradient", "values", "constraints"])
def test_a_new_optimizer_for_every_ask_and_every_tell(case, tmp_path):
    given = {"x0": X0[:3] if case == "values" else X0, "bounds": BOUNDS, "jac": case != "values", "maxiter": 25}
    given |= {"constraints": LinearConstraint(X0, ub=0.2)} if case == "constraints" else {}
    simulate, points = value if case == "values" else both, []
    while not Optimizer(**given, folder=tmp_path).done:
        points.append(Optimizer(**given, folder=tmp_path).ask())
        Optimizer(**given, folder=tmp_path).tell(*simulate(points[-1]))
    whole, expected = driven(Optimizer(**given), simulate)
    assert_same(Optimizer(**given, folder=tmp_path).result, whole)
    assert np.array_equal(points, expected)


def test_a_folder_in_use_of_another_problem_or_of_a_later_release_is_refused(tmp_path):
    first = Optimizer(X0, bounds=BOUNDS, folder=tmp_path)
    first.tell(*both(first.ask()))
    with pytest.raises(RuntimeError, match="another optimizer is using"):
        Optimizer(X0, bounds=BOUNDS, folder=tmp_path)
    del first
    for word, given in {"start": {"x0": -X0}, "box": {"bounds": (-2, 2)}, "jac": {"jac": False}}.items():
        with pytest.raises(ValueError, match=f"a problem with another {word}"):
            Optimizer(**{"x0": X0, "bounds": BOUNDS} | given, folder=tmp_path)
    path = tmp_path / "record.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ValueError, match="needs a newer sparsetr"):
        Optimizer(X0, bounds=BOUNDS, folder=tmp_path)


def test_failures_that_have_ended_a_run_are_tried_again(tmp_path):
    def make():
        return Optimizer(X0, bounds=BOUNDS, folder=tmp_path)

    with pytest.raises(ValueError, match="not finite at x0"):
        driven(make(), lambda x: (None,))
    calls = iter(range(999))
    halted, _ = driven(make(), lambda x: both(x) if next(calls) < 10 else (None,))
    assert halted.status is Status.EVALUATION_FAILED
    result, points = driven(make(), both)
    whole, all_points = driven(Optimizer(X0, bounds=BOUNDS), both)
    assert_same(result, whole)
    assert len(points) == len(all_points) - 10


@pytest.mark.parametrize("jac", [True, False])
def test_one_simulation_in_thirty_may_fail_by_chance(jac):
    for seed in range(5):
        rng, optimizer = np.random.default_rng(seed), Optimizer(X0[::3], bounds=BOUNDS, jac=jac)
        optimizer.tell(*(both if jac else value)(optimizer.ask()))
        result, _ = driven(
            optimizer, lambda x, rng=rng: (None,) if rng.random() < 1 / 30 else (both if jac else value)(x)
        )
        assert result.success and result.optimality < 1e-2, seed


def test_an_interrupted_start_lets_go_of_the_folder(tmp_path, monkeypatch):
    def interrupted(self):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as kept:
        patch.setattr(Optimizer, "_settle", interrupted)
        Optimizer(X0, folder=tmp_path)
    assert kept.traceback and np.array_equal(Optimizer(X0, folder=tmp_path).ask(), X0)
