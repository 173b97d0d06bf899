"""The sparse matrices of all time steps together, which precondition the solver."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import Indices
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.pde.blocks import Matrix
from sparsetr.pde.limits import SparseStateJacobian, diagonal_of
from sparsetr.pde.sweeps import Layout, Sweeps
from sparsetr.pde.time_step import TimeStep
from sparsetr.preconditioners.automatic import WIDEST_SEPARATOR
from sparsetr.preconditioners.graphs import separator_size

# A control that acts on m states fills m^2 entries of the matrix K. So many times the entries of c_y are allowed.
MOST_FILL = 10


def preconditioned(
    rows: LinearOperator, sweeps: Sweeps, model: TimeStep, layout: Layout, planned: list[SymbolicCholesky]
) -> LinearOperator:
    """Give the Jacobian of the states the preconditioner of `pde/limits.py`, if its factors are sparse enough."""
    steps, n = [sweeps.linearised(step) for step in sweeps.forwards()], model.sizes.states
    if not all(sp.issparse(block) for at in steps for block in (at.c_y.matrix, at.c_old, at.c_u)):
        return rows
    olds = sp.block_diag([at.c_old for at in steps], format="csr")
    c_y = sp.block_diag([at.c_y.matrix for at in steps], format="csr") + olds @ sp.eye_array(olds.shape[0], k=-n)
    places = np.concatenate([layout.places(k) for k in range(layout.steps)])
    c_u = sp.block_diag([at.c_u for at in steps], format="csr") @ _selection(places, layout.size)
    c_u = sp.csc_array(c_u + olds[:, : layout.initial] @ _selection(np.arange(layout.initial), layout.size))
    if np.sum(np.diff(c_u.indptr) ** 2.0) > MOST_FILL * c_y.nnz:
        return rows
    if not planned and 2 * separator_size(sp.csr_array(abs(c_y) + abs(c_y.T))) > WIDEST_SEPARATOR:
        return rows
    of_states, of_controls = np.zeros((layout.steps, n)), np.zeros(layout.size)
    for k, at in enumerate(steps):
        for block, matrix in model.of_costs(at.step):
            if block.axes == "yy":
                of_states[k] += diagonal_of(matrix, n)
            elif block.axes == "uu":
                of_controls[layout.places(k)] += diagonal_of(matrix, at.step.u.size)
            elif block.axes == "oo" and layout.initial:
                of_controls[:n] += diagonal_of(matrix, n)
    return SparseStateJacobian(rows, c_y, c_u, (of_states.ravel(), of_controls), planned)


def control_costs(model: TimeStep, layout: Layout) -> Matrix | None:
    """Return the Hessian of the costs by the controls alone, or None unless its blocks are constant and sparse."""
    blocks = {block.axes: block.constant for cost in model.costs for block in cost.second}
    wanted = ["oo"] * bool(layout.initial) + ["uu"] * bool(model.sizes.controls)
    if not all(sp.issparse(blocks.get(axes)) for axes in wanted):
        return None
    places = np.concatenate([np.arange(layout.initial), *(layout.places(k) for k in range(layout.steps))])
    parts = [blocks[axes] for axes in wanted for _ in range(layout.steps if axes == "uu" else 1)]
    selection = _selection(places, layout.size)
    return sp.csr_array(selection.T @ sp.block_diag(parts, format="csr") @ selection)


def _selection(places: Indices, size: int) -> Matrix:
    return sp.csr_array((np.ones(places.size), places, np.arange(places.size + 1)), shape=(places.size, size))
