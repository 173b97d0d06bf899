"""The finite elements of the gallery's meshes, and what the solver's work on them comes to."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import sparsetr
from sparsetr import problems
from sparsetr.linalg import numbering
from sparsetr.problems.isoparametric import bricks, simplices, with_midpoints


@pytest.mark.parametrize(
    ("name", "grid", "work", "error"),
    [
        ("triangles", 40, 0.0351443, 5e-3),
        ("quadratic_triangles", 12, 0.0351443, 3e-4),
        ("tetrahedra", 18, 0.0201685, 3e-2),
    ],
)
def test_a_unit_load_does_the_work_that_the_fourier_series_gives(name, grid, work, error):
    matrix, linear = problems.get(name, grid=grid).quadratic
    assert linear @ spsolve(matrix.tocsc(), linear) == pytest.approx(work, rel=error)


def test_quadratic_triangles_hold_the_energy_of_a_parabola():
    mesh = with_midpoints(simplices(3, 2, np.random.default_rng(0)))
    (matrix, load), u = mesh.assemble(np.arange(len(mesh.points))), mesh.points[:, 0] ** 2
    assert u @ matrix @ u == pytest.approx(4 / 3) and load @ u == pytest.approx(1 / 3)


def test_hexahedra_hold_the_energy_of_any_uniform_strain():
    rng = np.random.default_rng(0)
    mesh, slopes = bricks(3, rng), rng.standard_normal((3, 3))
    matrix, u = mesh.assemble(np.arange(len(mesh.points)), lame=1.5)[0], (mesh.points @ slopes).ravel()
    strain = (slopes + slopes.T) / 2
    assert u @ matrix @ u == pytest.approx(2 * np.sum(strain**2) + 1.5 * np.trace(strain) ** 2)


@pytest.mark.parametrize(("name", "grid"), [("elastic_contact", 40), ("elastic_contact", 200), ("contact_3d", 12)])
def test_contact_takes_few_steps_of_cg_on_any_mesh(name, grid):
    result = problems.get(name, grid=grid).solve()
    assert result.success and result.preconditioner == "amg" and result.cg_niter <= 100


def test_a_changing_matrix_in_random_order_is_solved_and_resumed_as_in_its_own(monkeypatch, tmp_path):
    monkeypatch.setattr(numbering, "SMALLEST_RENUMBERED", 1)
    surface = problems.get("minimal_surface", grid=40)
    order = np.random.default_rng(0).permutation(surface.x0.size)
    place = np.argsort(order)

    def solve(**options):
        return sparsetr.minimize(
            lambda x: surface.fun(x[place]),
            surface.x0[order],
            jac=lambda x: surface.jac(x[place])[order],
            hess=lambda x: surface.hess(x[place])[order][:, order],
            bounds=(surface.bounds.lb[order], np.inf),
            **options,
        )

    whole, own = solve(), surface.solve()
    assert whole.success and np.allclose(whole.x, own.x[order], atol=1e-7) and whole.cg_niter < 2 * own.cg_niter
    solve(maxiter=2, checkpoint=tmp_path / "part.npz")
    assert np.array_equal(solve(resume=tmp_path / "part.npz").x, whole.x)


def test_a_matrix_that_the_user_overwrites_in_place_is_read_anew():
    surface = problems.get("minimal_surface", grid=20)
    buffer = surface.hess(surface.x0)

    def hess(x):
        buffer.data[:] = surface.hess(x).data
        return buffer

    assert np.array_equal(surface.solve(hess=hess).x, surface.solve().x)
