"""Bad input raises an error that names the argument and, where there is one, the entry."""

import re

import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.sparse import csr_array, identity
from scipy.sparse.linalg import aslinearoperator
from support import chain, planted

import sparsetr

CASE, MATRIX = planted(4), chain(4).toarray()


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


def refuse(x):
    raise sparsetr.EvaluationError("no mesh")


BAD_ARGUMENTS = [
    ({"x0": [0, 0, np.nan, 0]}, ValueError, "x0[2]"),
    ({"x0": [0, np.inf, 0, 0]}, ValueError, "x0[1]"),
    ({"x0": [], "bounds": None}, ValueError, "x0"),
    ({"x0": np.zeros(4, dtype=complex)}, TypeError, "x0"),
    ({"x0": None}, TypeError, "x0"),
    ({"bounds": Bounds([0, 0, 2, 0], 1)}, ValueError, "lower[2] = 2.0 is above upper[2] = 1.0"),
    ({"bounds": Bounds(0, [1, np.nan, 1, 1])}, ValueError, "bounds: upper[1]"),
    ({"bounds": (np.inf, np.inf)}, ValueError, "bounds: lower[0]"),
    ({"bounds": Bounds(np.zeros(3), 1)}, ValueError, "bounds: lower has 3"),
    ({"bounds": [(0, 1)] * 3}, ValueError, "bounds: got 3"),
    ({"bounds": [(0, 1), (0, 1), (0, 1, 2), (0, 1)]}, ValueError, "bounds[2]"),
    ({"bounds": (np.zeros(3), np.ones(3))}, ValueError, "Bounds(lower, upper)"),
    ({"bounds": 1.0}, TypeError, "bounds"),
    ({"bounds": [("a", "b")] * 4}, TypeError, "bounds"),
    ({"fun": 1.0}, TypeError, "fun"),
    ({"jac": "4-point"}, ValueError, "jac"),
    ({"hess": MATRIX}, TypeError, "hess"),
    ({"hessp": 1}, TypeError, "hessp"),
    ({"callback": 1}, TypeError, "callback"),
    ({"hess_sparsity": identity(3)}, ValueError, "hess_sparsity"),
    ({"hess_approx": np.triu(MATRIX)}, ValueError, "hess_approx"),
    ({"hess_approx": aslinearoperator(MATRIX)}, TypeError, "hess_approx"),
    ({"subproblem": "dogleg"}, ValueError, "subproblem"),
    ({"subproblem": "exact"}, ValueError, "hess"),
    ({"preconditioner": "ilu"}, ValueError, "preconditioner"),
    ({"preconditioner": "amg"}, ValueError, "hess_approx"),
    ({"preconditioner": MATRIX}, TypeError, "preconditioner"),
    ({"preconditioner": MATRIX, "hess_approx": MATRIX}, TypeError, "preconditioner"),
    ({"metric": [1, 1, 0, 1]}, ValueError, "metric[2]"),
    ({"metric": [1, 1, 1]}, ValueError, "metric"),
    ({"metric": chain(4, 0.5)}, ValueError, "metric"),
    ({"tol": -1}, ValueError, "tol"),
    ({"tol": 1}, ValueError, "tol"),
    ({"tol": "1e-6"}, TypeError, "tol"),
    ({"gtol": np.nan}, ValueError, "gtol"),
    ({"maxiter": 2.5}, ValueError, "maxiter"),
    ({"maxfev": 0}, ValueError, "maxfev"),
    ({"max_time": -1}, ValueError, "max_time"),
    ({"memory": 1}, ValueError, "memory"),
    ({"threads": 0}, ValueError, "threads"),
    ({"verbose": "yes"}, TypeError, "verbose"),
    ({"initial_radius": 0}, ValueError, "initial_radius"),
    ({"stateful": "no"}, TypeError, "stateful"),
    ({"checkpoint": 3}, TypeError, "checkpoint"),
    ({"comm": "world"}, TypeError, "comm"),
]
BAD_ANSWERS = [
    ({"fun": lambda x: np.nan}, ValueError, "fun is not finite at x0"),
    ({"fun": refuse}, ValueError, "no mesh"),
    ({"fun": lambda x: x}, ValueError, "fun: expected one number"),
    ({"fun": lambda x: None}, TypeError, "fun"),
    ({"fun": lambda x: (1.0, x)}, TypeError, "jac=True"),
    ({"jac": True}, TypeError, "(value, gradient)"),
    ({"jac": lambda x: x[:3]}, ValueError, "jac: expected a vector of length 4"),
    ({"jac": lambda x: changed(x, 3, np.inf)}, ValueError, "jac(x0)[3]"),
    ({"jac": lambda x: x + 0j}, TypeError, "jac"),
    ({"jac": refuse}, ValueError, "no mesh"),
    ({"hess": lambda x: np.eye(3)}, ValueError, "hess: expected shape (4, 4)"),
    ({"hess": lambda x: aslinearoperator(np.eye(3))}, ValueError, "hess: expected shape (4, 4)"),
    ({"hessp": lambda x, v: v[:3]}, ValueError, "hessp: expected a vector of length 4"),
    ({"hessp": lambda x, v: v, "preconditioner": lambda x, shift: 1}, TypeError, "preconditioner"),
]


@pytest.mark.parametrize("options, error, words", BAD_ARGUMENTS)
def test_bad_argument_is_refused_before_any_evaluation(options, error, words):
    keywords = CASE.keywords("gradient") | {"fun": lambda x: pytest.fail("fun was called")}
    with pytest.raises(error, match=re.escape(words)):
        sparsetr.minimize(**keywords | options)


@pytest.mark.parametrize("options, error, words", BAD_ANSWERS)
def test_bad_answer_from_a_callback_is_named(options, error, words):
    with pytest.raises(error, match=re.escape(words)):
        sparsetr.minimize(**CASE.keywords("gradient") | options)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(
    "matrix, words",
    [
        (np.triu(MATRIX), "one triangle"),
        (np.tril(MATRIX), "one triangle"),
        (changed(MATRIX, (1, 2), -0.5), r"not symmetric: .*\[1, 2\] = -0.5"),
        (changed(MATRIX, (2, 2), np.nan), r"\[2, 2\] = nan"),
        (MATRIX[:3], "shape"),
    ],
)
def test_bad_hessian_is_refused(form, matrix, words):
    with pytest.raises(ValueError, match=f"^hess.*{words}"):
        sparsetr.minimize(**CASE.keywords("gradient"), hess=lambda x: form(matrix))
    with pytest.raises(ValueError, match=f"^H.*{words}"):
        sparsetr.solve_qp(form(matrix), np.ones(4))


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"H": aslinearoperator(np.triu(MATRIX))}, ValueError, "H is not symmetric"),
        ({"c": np.ones(3)}, ValueError, "c: expected"),
        ({"c": [0, np.nan, 0, 0]}, ValueError, "c[1]"),
        ({"x0": np.ones(5)}, ValueError, "x0"),
        ({"jac": True}, TypeError, "jac"),
    ],
)
def test_bad_qp_is_refused(options, error, words):
    with pytest.raises(error, match=re.escape(words)):
        sparsetr.solve_qp(**{"H": MATRIX, "c": np.ones(4)} | options)


def test_exact_subproblem_refuses_a_size_that_would_exhaust_memory():
    with pytest.raises(ValueError, match="exact"):
        sparsetr.solve_qp(chain(100_000), np.ones(100_000), subproblem="exact")
