"""A matrix that is nearly symmetric stands for its symmetric part."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsetr
from sparsetr.inputs.matrices import as_matrix, symmetric_part

N = 400
LOAD = np.full(N, 8 / (N + 1) ** 2)
PLACES = np.arange(1, N + 1) / (N + 1)
SAG = -4 * PLACES * (1 - PLACES)  # Second differences are exact for a parabola.
FORMS = {"sparse": sparse.csr_array, "dense": lambda matrix: matrix.toarray()}


def string(skew):
    return sparse.diags_array([-1 - skew, 2.0, -1 + skew], offsets=[-1, 0, 1], shape=(N, N), format="csr")


@pytest.mark.parametrize("form", [*FORMS.values(), aslinearoperator], ids=[*FORMS, "operator"])
@pytest.mark.parametrize("skew", [2e-5, 1e-8])
def test_quadratic_ends_at_the_minimum_of_its_own_value(form, skew):
    given = string(skew)
    result = sparsetr.solve_qp(form(given), LOAD, bounds=(-2, None))
    assert result.success
    assert_allclose(result.x, SAG, atol=1e-8)
    assert_array_equal(given.data, string(skew).data)


@pytest.mark.parametrize("form", FORMS)
def test_hess_gives_the_run_of_its_symmetric_part(form):
    exact = string(0.0)

    def run(skew):
        def hess(x):  # It is symmetric at the start.
            return FORMS[form](string(skew * (x.min() < -0.1)) + sparse.diags_array(3e-5 * x**2))

        def fun(x):
            return x @ (exact @ x / 2 + LOAD + 1e-5 * x**3 / 4), exact @ x + LOAD + 1e-5 * x**3

        return sparsetr.minimize(fun, np.zeros(N), jac=True, hess=hess, bounds=(-0.5, None))

    skewed, plain = run(2.0**-14), run(0.0)
    assert skewed.success and (skewed.nit, skewed.cg_niter) == (plain.nit, plain.cg_niter)
    assert_array_equal(skewed.x, plain.x)


def test_noisy_symmetric_operator_costs_no_second_product():
    matrix, transposed = string(0.0).astype(np.float32), []

    def product(v):
        return matrix @ v.astype(np.float32)

    operator = LinearOperator((N, N), product, lambda v: transposed.append(v) or product(v), dtype=float)
    sparsetr.solve_qp(operator, LOAD, maxiter=2)
    assert len(transposed) == 1


@pytest.mark.parametrize("seed", range(12))
def test_symmetric_part_is_exact_for_any_pattern(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.random((9, 9)) < 0.3
    pattern |= pattern.T
    pattern[tuple(rng.integers(9, size=(2, seed % 3)))] ^= True
    a = rng.normal(size=(9, 9)) * pattern
    assert_array_equal(symmetric_part(as_matrix(sparse.csr_array(a), "H", 9)).toarray(), (a + a.T) / 2)
