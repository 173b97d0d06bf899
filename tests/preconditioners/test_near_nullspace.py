"""Given the rigid-body modes, multigrid is as quick on a slender body as on a compact one."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import csr_array, kron

import sparsetr

# With the modes these beams take 33 to 138 steps, and without them 222 to 24,000.
MOST_CG_STEPS = 200


def cantilever(slenderness, across=12):
    """A plane lattice of springs, held at one end, which its weight lays on a floor. Return H, c, bounds and modes."""
    number = np.arange((slenderness * across + 1) * across).reshape(-1, across)
    points = np.column_stack(np.divmod(number.ravel(), across)) / across
    neighbours = (
        (number[:-1], number[1:]),
        (number[:, :-1], number[:, 1:]),
        (number[:-1, :-1], number[1:, 1:]),
        (number[:-1, 1:], number[1:, :-1]),
    )
    matrix = 0
    for first, second in ((a.ravel(), b.ravel()) for a, b in neighbours):
        springs, shape = np.arange(first.size), (first.size, number.size)
        ends = [csr_array((np.ones(first.size), (springs, end)), shape) for end in (first, second)]
        stretch = kron(ends[1] - ends[0], across * (points[second[:1]] - points[first[:1]]), "csr")
        matrix = matrix + stretch.T @ stretch
    matrix, (x, y) = csr_array(matrix)[2 * across :, 2 * across :], points[across:].T
    modes = np.stack([np.c_[x**0, 0 * x], np.c_[0 * x, x**0], np.c_[-y, x]], axis=-1).reshape(-1, 3)
    lower = np.c_[np.full(x.size, -np.inf), np.where(y == 0, -0.01 * slenderness, -np.inf)].ravel()
    return matrix, modes[:, 1] / (across**2 * slenderness**3), Bounds(lower, np.inf), modes


def assert_same_answer(result, exact):
    assert result.success and exact.success and np.any(exact.active_mask)
    assert np.abs(result.x - exact.x).max() <= 1e-5 * np.abs(exact.x).max()


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("slenderness", [12, 50])
def test_beam_takes_few_steps_in_any_numbering(slenderness, shuffled):
    matrix, c, bounds, modes = cantilever(slenderness)
    if shuffled:
        order = np.random.default_rng(0).permutation(c.size)
        matrix, c, bounds, modes = matrix[order][:, order], c[order], Bounds(bounds.lb[order], np.inf), modes[order]
    result = sparsetr.solve_qp(matrix, c, bounds=bounds, preconditioner="amg", near_nullspace=modes)
    assert_same_answer(result, sparsetr.solve_qp(matrix, c, bounds=bounds, preconditioner="direct"))
    assert result.cg_niter <= MOST_CG_STEPS


@pytest.mark.parametrize("case", ["fixed", "dependent", "row", "function"])
def test_modes_go_with_the_other_arguments(case):
    matrix, c, bounds, modes = cantilever(12)
    given = {"bounds": bounds}
    if case == "fixed":
        held = np.arange(c.size) % 701 == 0
        given["bounds"] = Bounds(np.where(held, 0, bounds.lb), np.where(held, 0, np.inf))
    elif case == "dependent":
        modes = np.c_[modes, modes[:, 0], 0 * c]
    elif case == "row":
        given["constraints"] = LinearConstraint(modes[None, :, 0], 0, 0)
    options = given | {"preconditioner": "amg", "near_nullspace": modes}
    if case == "function":
        result = sparsetr.minimize(
            lambda x: (x @ (matrix @ x / 2 + c), matrix @ x + c), 0 * c, jac=True, hess=lambda x: matrix, **options
        )
    else:
        result = sparsetr.solve_qp(matrix, c, **options)
    assert_same_answer(result, sparsetr.solve_qp(matrix, c, preconditioner="direct", **given))
    assert result.cg_niter <= MOST_CG_STEPS / 2


@pytest.mark.parametrize("modes", [np.ones((4, 2)), np.full((3, 2), np.nan), np.ones((3, 0)), "modes"], ids=str)
def test_unusable_modes_are_refused(modes):
    with pytest.raises((ValueError, TypeError), match="near_nullspace"):
        sparsetr.solve_qp(np.eye(3), np.ones(3), near_nullspace=modes)
