"""`check_derivatives` keeps "wrong" for mistakes, and a run notices a `jac` that ignores its x."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import OptimizeWarning, rosen, rosen_der
from scipy.sparse.linalg import cg, gmres

import sparsetr

SIDE = 24
N = SIDE**2
LINE = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) * (SIDE + 1) ** 2
K = sparse.kronsum(LINE, LINE).tocsr()
WAVE = np.sin(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1))
TARGET = np.outer(WAVE * np.linspace(-1, 2, SIDE), WAVE).ravel()


def check(model, x, **changes):
    return sparsetr.check_derivatives(x=x, verbose=False, **model | changes)


def heating(solve, price=1e-5):
    return {
        "fun": lambda u: (np.sum((solve(u) - TARGET) ** 2) + price * u @ u) / 2,
        "jac": lambda u: solve(solve(u) - TARGET) + price * u,
        "hessp": lambda u, v: solve(solve(v)) + price * v,
        "bounds": (-60, 60),
    }


def survey(dtype):
    depth, place = (np.mgrid[:SIDE, :SIDE].reshape(2, -1) + 0.5) / SIDE
    kernel = (depth / ((place - np.linspace(0, 1, 30)[:, None]) ** 2 + depth**2)).astype(dtype)
    data = kernel @ (0.2 * (abs(place - depth) < 0.1))
    return {
        "fun": lambda m: np.sum((kernel @ m.astype(dtype) - data) ** 2) / 2 + m @ m,
        "jac": lambda m: kernel.T @ (kernel @ m.astype(dtype) - data).astype(dtype) + 2 * m,
        "hessp": lambda m, v: kernel.T @ (kernel @ v.astype(dtype)) + 2 * v,
        "bounds": (0, 0.2),
    }


@pytest.mark.parametrize("method", [cg, gmres])
@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("x", [np.zeros(N), 20 * np.cos(np.arange(N))], ids=["zeros", "rough"])
def test_loose_solves_are_not_wrong_and_their_accuracy_is_told(method, rtol, x):
    model = heating(lambda b: method(K, b, rtol=rtol)[0])
    report = check(model, x)
    assert report.ok, str(report)
    assert all(f"{test.error:.0e}" in test.message for test in report.tests if test.verdict == "approximate")
    assert not check(model, x, jac=lambda u: model["jac"](u) * np.linspace(0.7, 1, N), hessp=None).ok


@pytest.mark.parametrize("start", [1e-4, 1e-2, 0.1])
def test_single_precision_is_not_wrong_and_hides_no_mistake(start):
    model, x = survey(np.float32), np.full(N, start)
    assert check(model, x).ok
    assert check(model, x, jac=lambda m: model["jac"](m) * np.linspace(0.8, 1.2, N)).tests[0].verdict == "wrong"
    assert check(model, x, hessp=lambda m, v: 2 * model["hessp"](m, v)).tests[1].verdict == "wrong"


def test_a_small_forgotten_term_in_an_exact_model_is_wrong():
    x = np.linspace(-1, 1, 20)
    assert not check({"fun": lambda x: rosen(x) + x @ x, "jac": rosen_der}, x).ok


def decay_fit(n):
    """Counts that decay along rays through a medium, with a regulariser."""
    rng = np.random.default_rng(n)
    paths, data = rng.random((2 * n, n)) / n, rng.random(2 * n)

    def jacobian(x):
        return -np.exp(-paths @ x)[:, None] * paths

    model = {
        "fun": lambda x: np.sum((np.exp(-paths @ x) - data) ** 2) / 2 + 1e-3 * x @ x,
        "jac": lambda x: jacobian(x).T @ (np.exp(-paths @ x) - data) + 2e-3 * x,
    }
    return model, jacobian, 1 + rng.random(n)


@pytest.mark.parametrize("n", [2, 5, 40])
def test_a_gauss_newton_product_is_recognised(n):
    model, jacobian, x = decay_fit(n)
    report = check(model, x, hessp=lambda x, v: jacobian(x).T @ (jacobian(x) @ v) + 2e-3 * v)
    assert [test.verdict for test in report.tests] == ["ok", "approximate", "ok"]
    assert report.ok and "Gauss-Newton" in str(report)
    assert not check(model, x, hessp=lambda x, v: -jacobian(x).T @ (jacobian(x) @ v)).ok


def test_a_positive_hessian_that_lacks_a_term_is_not_taken_for_gauss_newton():
    model, x = {"fun": lambda x: x @ x + np.cosh(x).sum(), "jac": lambda x: 2 * x + np.sinh(x)}, np.linspace(0.5, 2, 9)
    assert not check(model, x, hessp=lambda x, v: 2 * v).ok
    assert not check(model, x, hessp=lambda x, v: np.cosh(x) * v).ok


@pytest.mark.parametrize("heeded", [0.0, 2.0], ids=["wholly", "but for the regulariser"])
def test_a_gradient_that_ignores_its_x_is_named_and_the_run_ends_well(heeded):
    model, last = survey(np.float64), {}
    fun, start = lambda x: last.update(x=x) or model["fun"](x), np.full(N, 1e-4)

    def jac(x):
        return model["jac"](last["x"]) + heeded * (x - last["x"])

    with pytest.warns(OptimizeWarning, match="stateful=True"):
        result = sparsetr.minimize(fun, start, jac=jac, bounds=(0, 0.2))
    assert result.success and "stateful=True" in result.message
    assert result.fun == pytest.approx(sparsetr.minimize(x0=start, **model).fun, rel=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0.0, 1e-9])
def test_a_constant_or_noisy_gradient_is_not_accused(noise):
    rng, slopes = np.random.default_rng(0), np.linspace(-1, 1, 8)
    result = sparsetr.minimize(
        lambda x: slopes @ x, np.zeros(8), jac=lambda x: slopes + noise * rng.normal(size=8), bounds=(-1, 1)
    )
    assert result.success and "stateful" not in result.message
