"""A matrix beyond 32-bit indices works, or is refused with the cure. A lower limit stands in for its size."""

import numpy as np
import pytest
from scipy import sparse

import sparsetr
from sparsetr import arrays
from sparsetr.pde.inverses import invert

TORSION_50 = -0.418087  # As published with MINPACK-2.


@pytest.fixture
def torsion(monkeypatch):
    monkeypatch.setattr(arrays, "MOST_SHORT_INDEX", 10_000)
    return sparsetr.problems.get("torsion", grid=50)


def test_the_limit_is_that_of_the_type():
    assert (arrays.index_type(2**31 - 1), arrays.index_type(2**31)) == (np.int32, np.int64)


def test_multigrid_refuses_and_its_cure_works(torsion):
    with pytest.raises(ValueError, match=r"12,300 entries is too large .* preconditioner='jacobi'"):
        torsion.solve(preconditioner="amg")
    assert torsion.solve(preconditioner="jacobi").fun == pytest.approx(TORSION_50, abs=1e-6)


def test_sparse_factorisation_refuses(torsion):
    order = np.random.default_rng(0).permutation(2500)  # No band is left.
    matrix, linear = torsion.quadratic
    with pytest.raises(ValueError, match="too large for the 32-bit indices"):
        sparsetr.solve_qp(matrix[order][:, order], linear, preconditioner="direct")


@pytest.mark.parametrize("solver", ["direct", "amg"])
def test_state_equation_refuses(torsion, solver):
    with pytest.raises(ValueError, match="linear_solver of your own"):
        invert(sparse.csr_array(torsion.quadratic[0]), solver)
