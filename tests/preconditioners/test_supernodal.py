"""The sparse Cholesky factorisation, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.preconditioners.factors import SMALLEST_SUPERNODAL, modified_cholesky
from sparsetr.problems.stencils import diffusion_matrix


def scattered(rng, n, density):
    root = sparse.random_array((n, n), density=density, random_state=rng)
    return root @ root.T


PATTERNS = {
    "grid": lambda rng: diffusion_matrix((19, 23), (1.0, 3.0)),
    "solid": lambda rng: diffusion_matrix((8, 7, 9), (1.0, 1.0, 1.0)),
    "forest with empty rows": lambda rng: scattered(rng, 400, 0.002),
    "nearly full": lambda rng: scattered(rng, 300, 0.03),
    "arrow": lambda rng: (
        sparse.csr_array(np.ones((200, 200)) * (np.arange(200)[:, None] * np.arange(200) == 0))
        + 200 * sparse.eye_array(200)
    ),
    "empty": lambda rng: sparse.csr_array((30, 30)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_solution_and_the_determinant_are_those_of_the_dense_matrix(name):
    rng = np.random.default_rng(1)
    matrix = sparse.csr_array(PATTERNS[name](rng))
    order = rng.permutation(n := matrix.shape[0])
    matrix, shift, b = matrix[order][:, order], rng.uniform(0.1, 1, n), rng.standard_normal(n)
    inverse, pivots = SymbolicCholesky(matrix).factorise(matrix, shift)
    dense = matrix.toarray() + np.diag(shift)
    assert np.allclose(inverse(b), np.linalg.solve(dense, b), rtol=1e-9, atol=1e-12)
    assert np.log(pivots).sum() == pytest.approx(np.linalg.slogdet(dense)[1])
    assert np.all(pivots <= dense.diagonal() * (1 + 1e-12))


@pytest.mark.parametrize("name", ["grid", "solid", "nearly full"])
def test_it_fails_exactly_when_the_matrix_is_not_definite(name):
    matrix = sparse.csr_array(PATTERNS[name](np.random.default_rng(2)))
    least, plan, ones = np.linalg.eigvalsh(matrix.toarray())[0], SymbolicCholesky(matrix), np.ones(matrix.shape[0])
    assert plan.factorise(matrix, (1e-6 - least) * ones) is not None
    assert plan.factorise(matrix, (-1e-6 - least) * ones) is None


@pytest.mark.parametrize("name", ["grid", "solid", "nearly full"])
def test_a_quasi_definite_matrix_needs_no_pivoting_and_shows_its_inertia(name):
    rng = np.random.default_rng(3)
    H = sparse.csr_array(PATTERNS[name](rng))
    n, m = H.shape[0], H.shape[0] // 3
    J = sparse.random_array((m, n), density=4 / n, random_state=rng)
    matrix = sparse.csr_array(sparse.bmat([[H, J.T], [J, None]]))
    shift, b = np.repeat([0.1, -0.01], [n, m]), rng.standard_normal(n + m)
    inverse, pivots = SymbolicCholesky(matrix).factorise(matrix, shift, definite=False)
    assert np.allclose(inverse(b), np.linalg.solve(matrix.toarray() + np.diag(shift), b), rtol=1e-8, atol=1e-10)
    assert np.array_equal(np.sign(pivots), np.sign(shift))


def test_the_plan_is_kept_for_new_values_and_replaced_for_a_new_pattern():
    side, planned, plans = int(SMALLEST_SUPERNODAL**0.5) + 1, [], []
    grid, b = sparse.csr_array(diffusion_matrix((side, side), (1.0, 1.0))), np.ones(side**2)
    for matrix in grid, 3 * grid, sparse.csr_array(grid @ grid):
        inverse, modification = modified_cholesky(matrix, b, planned=planned)
        assert not modification and np.allclose(matrix @ inverse(b) + inverse(b), b)
        plans += planned
    assert plans[0] is plans[1] is not plans[2]
