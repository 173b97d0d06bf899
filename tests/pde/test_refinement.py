"""Accuracy and cost as the mesh is refined."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from skfem.models import laplace, mass

from sparsetr import problems
from sparsetr.pde import ReducedProblem

ALPHA, LIMIT = 1e-3, 0.6
GALLERY = ["poisson_control", "semilinear_control", "coefficient_inversion", "heat_control"]


def wave(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def optimal_control(x):
    return np.clip(wave(x), -LIMIT, LIMIT)


def manufactured(cells, element, lumped):
    """Poisson control whose state is `wave`, and whose adjoint is `ALPHA * wave`."""
    axis = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), element)
    inside = basis.complement_dofs(basis.get_dofs())
    x, M = basis.doflocs[:, inside], mass.assemble(basis)
    M = sp.diags(M @ np.ones(basis.N)) if lumped else M
    M = M.tocsr()[inside][:, inside]
    eigenvalue = 5 * np.pi**2
    problem = ReducedProblem.linear_quadratic(
        laplace.assemble(basis)[inside][:, inside],
        M,
        (1 + ALPHA * eigenvalue) * wave(x),
        alpha=ALPHA,
        state_mass=M,
        control_mass=M,
        source=M @ (eigenvalue * wave(x) - optimal_control(x)),
    )
    result = problem.solve(np.zeros(inside.size), bounds=(-LIMIT, LIMIT))
    assert result.success
    error = result.x - optimal_control(x)
    return result, np.sqrt(error @ M @ error), M


def test_the_control_converges_at_second_order_with_active_bounds():
    results, errors, _ = zip(*(manufactured(n, skfem.ElementTriP1(), True) for n in (16, 32, 64)), strict=True)
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.15)
    assert np.mean(results[-1].active_mask == -1) > 0.1 < np.mean(results[-1].active_mask == 1)


def test_a_p2_mass_matrix_serves_as_the_metric():
    coarse, coarse_error, _ = manufactured(8, skfem.ElementTriP2(), False)
    fine, fine_error, M = manufactured(32, skfem.ElementTriP2(), False)
    assert (M @ np.ones(M.shape[0])).min() < 1e-12 * M.max()  # So it cannot be lumped.
    assert fine_error < coarse_error / 4  # The kinks of the control keep the order between 1 and 3/2.
    assert fine.nit <= 1.5 * coarse.nit + 1


@pytest.mark.parametrize("name", GALLERY)
def test_taylor_remainders_fall_at_second_and_third_order(name):
    problem = problems.get(name, grid=12)
    rng = np.random.default_rng(0)
    width = problem.bounds.ub - problem.bounds.lb
    x, v = problem.x0 + width * rng.uniform(-0.2, 0.2, width.size), width * rng.uniform(0, 1, width.size)
    value, slope, curvature = problem.fun(x), problem.jac(x) @ v, problem.hessp(x, v) @ v
    steps = np.array([4e-3, 2e-3, 1e-3])
    first = np.array([problem.fun(x + t * v) - value - t * slope for t in steps])
    second = first - steps**2 * curvature / 2
    np.testing.assert_allclose(np.log2(first[:-1] / first[1:]), 2, atol=0.1)
    if name in ("poisson_control", "heat_control"):
        np.testing.assert_allclose(second / first, 0, atol=1e-7)
    else:
        np.testing.assert_allclose(np.log2(second[:-1] / second[1:]), 3, atol=0.1)


@pytest.mark.parametrize("name", GALLERY)
def test_the_work_does_not_grow_with_the_grid(name):
    grids, parameters = ((15, 31), {"steps": 8}) if name == "heat_control" else ((31, 79), {})
    coarse, fine = (problems.get(name, grid=grid, **parameters).solve() for grid in grids)
    assert coarse.success and fine.success
    assert fine.active_mask.any()
    assert fine.fun == pytest.approx(coarse.fun, rel=0.1)
    assert fine.nit <= 1.5 * coarse.nit
    assert fine.nhev <= 1.5 * coarse.nhev


@pytest.mark.parametrize("grid", [32, 64])
def test_a_step_that_the_bounds_hold_back_is_improved(grid):
    """If it were taken as it is, convergence would be linear, and the last six digits would take more steps."""
    result = problems.get("poisson_control", grid=grid).solve()
    assert result.success and np.count_nonzero(result.history["step"] < 0.01) <= 6
