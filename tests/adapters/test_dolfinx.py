"""Energies in FEniCSx, and dolfinx-adjoint's tape. These tests hold on any number of ranks."""

import runpy

import numpy as np
import pytest
from support import ROOT

import sparsetr
from sparsetr.adapters import dolfinx, pyadjoint

fem, mesh, ufl, MPI = map(pytest.importorskip, ("dolfinx.fem", "dolfinx.mesh", "ufl", "mpi4py.MPI"))
COMM = MPI.COMM_WORLD


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"dolfinx_{name}.py"))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def assert_ghosts_are_right(function):
    before = function.x.array.copy()
    function.x.scatter_forward()
    assert largest(before - function.x.array) == 0


def strip(degree=1):
    """A membrane under a load of 8 that sags to the floor at -1/4. It touches at a quarter of its length."""
    space = fem.functionspace(mesh.create_unit_square(COMM, 40, 4), ("P", degree))
    u, exact = fem.Function(space), fem.Function(space)
    exact.interpolate(lambda x: 4 * np.maximum(abs(x[0] - 0.5) - 0.25, 0) ** 2 - 0.25)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    return (ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 + 8 * u) * ufl.dx, u, fem.dirichletbc(0.0, ends, space), exact


@pytest.mark.parametrize("as_function", [False, True])
def test_obstacle_problem_has_its_exact_solution(as_function):
    (energy, u, held, exact), seen = strip(degree=2), []
    floor = fem.Function(u.function_space)
    floor.x.array[:] = -0.25
    bounds = floor if as_function else -0.25, None
    result = dolfinx.minimize(energy, u, [held], bounds=bounds, callback=lambda x: seen.append(integral(x * ufl.dx)))
    assert result.success and result.x is u and largest(u.x.array - exact.x.array) < 1e-6
    assert result.fun == pytest.approx(integral(energy), rel=1e-12) and len(seen) == result.nit
    assert largest(result.active_mask.x.array) == 1 and isinstance(result.multipliers, fem.Function)
    assert_ghosts_are_right(u)


def test_hyperelastic_contact_is_in_equilibrium_with_the_punch():
    energy, u, held, ceiling = example("contact")["block"](8)
    result = dolfinx.minimize(energy, u, held, bounds=(None, ceiling))
    force = fem.assemble_vector(fem.form(ufl.derivative(energy, u)))
    force.scatter_reverse(pytest.importorskip("dolfinx.la").InsertMode.add)
    force.scatter_forward()
    held.set(force.array, alpha=0.0)
    assert result.success and result.nit <= 15 and largest(force.array) > 1e-3
    assert largest(np.minimum(ceiling.x.array - u.x.array, -force.array)) < 1e-7


def test_rigid_body_modes_save_steps_on_a_beam():
    def steps(**options):
        space = fem.functionspace(mesh.create_rectangle(COMM, [(0, 0), (20, 1)], (240, 12)), ("P", 1, (2,)))
        u, strain = fem.Function(space), lambda u: ufl.sym(ufl.grad(u))
        wall = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
        energy = (ufl.inner(strain(u), strain(u)) + ufl.div(u) ** 2 + 1e-5 * u[1]) * ufl.dx
        options |= {"preconditioner": "amg"} if COMM.size == 1 else {}
        result = dolfinx.minimize(energy, u, wall, bounds=([-np.inf, -0.1], None), **options)
        assert result.success and largest(u.x.array) == pytest.approx(0.1)
        return result.cg_niter

    assert steps() < 0.6 * steps(near_nullspace=None)


def test_an_energy_that_is_no_polynomial_has_consistent_derivatives_and_may_be_undefined():
    space = fem.functionspace(mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral), ("P", 2))
    u, x = fem.Function(space), ufl.SpatialCoordinate(space.mesh)
    u.x.array[:] = 3.0
    energy = (ufl.sqrt(1 + ufl.dot(ufl.grad(u), ufl.grad(u))) / 9 + (2 + x[0]) * u - ufl.ln(u)) * ufl.dx
    result = dolfinx.minimize(energy, u)
    assert result.success and result.optimality < 1e-9 and result.fun == pytest.approx(integral(energy), rel=1e-13)


def test_a_condition_on_one_component_and_an_interrupted_run():
    space = fem.functionspace(mesh.create_unit_square(COMM, 8, 8), ("P", 1, (2,)))
    u = fem.Function(space)
    left = mesh.locate_entities_boundary(space.mesh, 1, lambda x: x[0] < 1e-9)
    held = fem.dirichletbc(2.0, fem.locate_dofs_topological(space.sub(1), 1, left), space.sub(1))
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) + ufl.cosh(u[0] - 3)) * ufl.dx

    def interrupt(x):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError) as caught:
        dolfinx.minimize(energy, u, held, bounds=(None, [1, np.inf]), callback=interrupt)
    assert caught.value.sparsetr_result.x is u and integral(energy) == pytest.approx(caught.value.sparsetr_result.fun)
    assert dolfinx.minimize(energy, u, held, bounds=(None, [1, np.inf])).success
    assert largest(u.x.array.reshape(-1, 2) - [1, 2]) < 1e-6


def test_mistakes_are_named_and_leave_u_alone():
    energy, u, held, _ = strip()
    _, other, elsewhere, _ = strip(degree=2)
    for arguments, options, message in [
        ((ufl.derivative(energy, u), u), {}, "test or trial function"),
        ((energy, other), {}, "does not depend on u"),
        ((fem.form(energy), u), {}, "expected a UFL form"),
        ((u * ufl.dx, u), {}, "linear in u"),
        ((energy, u, elsewhere), {}, "bcs: a condition is not on the space"),
        ((energy, u, held), {"bounds": (other, None)}, "bounds: lower: this Function is not in the space"),
        ((energy, u, held), {"bounds": (u + 1, None)}, "interpolate this expression"),
        ((energy, u, held), {"bounds": (1, 0)}, "bound"),
        ((energy, u, held), {"bounds": (1, 2), "tol": -1}, "tol"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            dolfinx.minimize(*arguments, **options)
        assert largest(u.x.array) == 0


def test_dolfinx_adjoint_takes_a_function_as_a_bound_and_its_work_does_not_grow_with_the_mesh():
    pytest.importorskip("dolfinx_adjoint")
    work = []
    for cells in (12, 36):
        pytest.importorskip("pyadjoint").get_working_tape().clear_tape()
        functional, heat, _equation = example("control")["record"](cells)
        most = fem.Function(heat.function_space)
        most.interpolate(lambda x: 20 + 20 * x[1])
        result = pyadjoint.minimize(functional, bounds=(-10, most))
        x, g = result.x.x.array, result.jac.x.array
        assert result.status is sparsetr.Status.CONVERGED and functional(result.x) == pytest.approx(result.fun)
        assert largest(np.clip(x - g * cells**2 / 1e-4, -10, most.x.array) - x) < 1e-3
        assert largest(result.active_mask.x.array > 0) == largest(result.active_mask.x.array < 0) == 1
        assert_ghosts_are_right(result.x)
        work.append(result.nfev + result.nhev)
    assert work[1] <= 1.3 * work[0]


def test_variances_are_a_function_that_vanishes_where_the_membrane_is_held():
    (energy, u, held, _), workspace = strip(), sparsetr.Workspace()
    result = dolfinx.minimize(energy, u, [held], bounds=(-0.2, None), workspace=workspace)
    answer, variances = u.x.array.copy(), workspace.variances()
    assert np.array_equal(variances.x.array > 0, result.active_mask.x.array == 0)
    assert largest(u.x.array - answer) == 0
