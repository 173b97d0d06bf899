"""A few dense rows, such as those of global parameters, do not slow multigrid down, wherever they stand."""

import numpy as np
import pytest
from scipy.sparse import block_array, csr_array, diags_array, kronsum
from support import chain

import sparsetr


def membrane_with_hubs(side, place):
    """Springs tie each node of a grid to three global unknowns."""
    n, rng = side**2, np.random.default_rng(0)
    springs = csr_array(rng.uniform(0.001, 0.01, (3, n)))
    grid = kronsum(chain(side, 2.0), chain(side, 2.0)) + diags_array(springs.sum(axis=0))
    matrix = csr_array(block_array([[grid, -springs.T], [-springs, diags_array(springs.sum(axis=1) + 1)]]))
    order = rng.permutation(n + 3) if place is None else np.insert(np.arange(n), int(place * n), n + np.arange(3))
    return csr_array(matrix[order][:, order])


@pytest.mark.parametrize("place", [0, 0.5, 1, None], ids=["first", "middle", "last", "shuffled"])
def test_planted_answer_is_found_in_few_steps(place):
    matrix = membrane_with_hubs(150, place)
    answer = np.clip(np.random.default_rng(1).uniform(-0.2, 1.2, matrix.shape[0]), 0, 1)
    multipliers = 1.0 * (answer == 0) - (answer == 1)
    result = sparsetr.solve_qp(matrix, multipliers - matrix @ answer, bounds=(0, 1))
    assert result.success and np.abs(result.x - answer).max() <= 1e-6
    assert result.cg_niter <= 60
