"""Callbacks may treat their inputs and outputs as foreign code does."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator
from support import LARGE, assert_solved, both_sizes, chain, every_kind, planted, solve, valleys

import sparsetr


class Foreign:
    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._values, dtype=dtype)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def refilling(function):
    held = []

    def call(*arguments):
        answer = function(*arguments)
        if not held:
            held.append(answer.copy() if scipy.sparse.issparse(answer) else np.array(answer))
        elif scipy.sparse.issparse(answer):
            held[0].data[:] = answer.data
        else:
            held[0][...] = answer
        return held[0]

    return call


def scribbling(function):
    def call(*arguments):
        answer = function(*arguments)
        for argument in arguments:
            argument[:] = np.nan
        return answer

    return call


def wrapped(case, kind, wrap):
    return {name: wrap(value) if callable(value) else value for name, value in case.keywords(kind).items()}


@every_kind
@both_sizes
@pytest.mark.parametrize("habit", [refilling, scribbling])
def test_reusing_outputs_or_overwriting_inputs_changes_no_bit(kind, n, habit):
    case = valleys(n)
    result = sparsetr.minimize(**wrapped(case, kind, habit), callback=scribbling(lambda x: None))
    plain = solve(case, kind)
    assert np.array_equal(result.x, plain.x) and np.array_equal(result.jac, plain.jac)
    assert (result.nfev, result.nhev) == (plain.nfev, plain.nhev)


@every_kind
@both_sizes
def test_arrays_that_a_callback_keeps_are_never_changed(kind, n):
    kept = []

    def keeping(function):
        def call(*arguments):
            answer = function(*arguments)
            kept.extend((a, a.copy()) for a in (*arguments, answer) if isinstance(a, np.ndarray))
            return answer

        return call

    result = sparsetr.minimize(**wrapped(planted(n), kind, keeping))
    result.x[:] = result.jac[:] = np.nan
    assert kept and all(np.array_equal(array, copy) for array, copy in kept)


FORMS = {
    "list": np.ndarray.tolist,
    "column": lambda a: a if a.ndim == 2 else a.reshape(-1, 1),
    "view": lambda a: np.stack([a, a], axis=-1)[..., 0],
    "foreign": Foreign,
    "read_only": read_only,
    "big_endian": lambda a: a.astype(">f8"),
    "float32": lambda a: a.astype(np.float32),
}


@pytest.mark.parametrize("kind, n", [("dense", 8), ("hessp", LARGE), ("gradient", LARGE)])
@pytest.mark.parametrize("form", FORMS)
def test_awkward_return_types(kind, n, form):
    case = planted(n)
    keywords = wrapped(case, kind, lambda function: lambda *given: FORMS[form](np.asarray(function(*given))))
    result = sparsetr.minimize(**keywords)
    assert_solved(result, case.solution)
    assert type(result.fun) is float and result.jac.dtype == np.float64 and result.jac.shape == (n,)


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
def test_model_in_single_precision_ends_promptly_near_the_solution(kind):
    case = planted(LARGE).rescaled(constant=100.0)
    single = wrapped(case, kind, lambda f: lambda x, *v: f(x.astype("f4").astype("f8"), *v).astype("f4"))
    result = sparsetr.minimize(**single, maxiter=500)
    assert np.abs(result.x - case.solution).max() <= 1e-2 and result.njev <= 200


def with_duplicates(matrix):
    """CSR with each entry stored as two halves, unsorted, under 64-bit indices."""
    order = np.concatenate([np.tile(np.arange(a, b)[::-1], 2) for a, b in pairwise(matrix.indptr)])
    split = scipy.sparse.csr_array((matrix.data[order] / 2, matrix.indices[order], 2 * matrix.indptr))
    split.indices, split.indptr = split.indices.astype(np.int64), split.indptr.astype(np.int64)
    return split


MATRIX_FORMS = [
    *(getattr(scipy.sparse, f"{name}_array") for name in ("csc", "coo", "dia", "bsr", "lil", "dok")),
    scipy.sparse.csr_matrix,
    aslinearoperator,
    with_duplicates,
]


@both_sizes
@pytest.mark.parametrize("form", MATRIX_FORMS, ids=lambda form: form.__name__)
def test_hessian_in_any_sparse_format_or_as_an_operator(n, form):
    case = planted(n, quartic=0.0)
    matrix, linear = form(chain(n)), case.jac(np.zeros(n))
    assert_solved(solve(case, "sparse", hess=lambda x: matrix), case.solution)
    assert_solved(sparsetr.solve_qp(matrix, linear, bounds=(-1, 2)), case.solution)


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "direct", "jacobi", "lowrank"])
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, with_duplicates], ids=["canonical", "duplicates"])
@pytest.mark.parametrize("writeable", [True, False])
def test_callers_arrays_are_never_changed(preconditioner, form, writeable):
    case, matrix = planted(LARGE, quartic=0.0), form(chain(LARGE))
    linear, x0, metric = case.jac(np.zeros(LARGE)), np.full(LARGE, 9.0), np.full(LARGE, 0.5)
    bounds = Bounds(case.lower, case.upper)
    arrays = [matrix.data, matrix.indices, matrix.indptr, linear, x0, metric, bounds.lb, bounds.ub]
    copies = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = writeable
    options = {"x0": x0, "bounds": bounds, "metric": metric, "preconditioner": preconditioner}
    assert_solved(sparsetr.solve_qp(matrix, linear, **options), case.solution)
    assert_solved(solve(case, "sparse", hess=lambda x: matrix, **options), case.solution)
    now = [matrix.data, matrix.indices, matrix.indptr, *arrays[3:]]
    assert all(np.array_equal(array, copy) for array, copy in zip(now, copies, strict=True))
