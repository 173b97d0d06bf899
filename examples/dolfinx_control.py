"""Bounded heating of a plate towards a target temperature, in dolfinx-adjoint. Writes dolfinx_control.png."""

import dolfinx_adjoint as da
import matplotlib.pyplot as plt
import numpy as np
import pyadjoint as tape
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from sparsetr.adapters import pyadjoint

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def record(cells=32, weight=1e-4):
    """Return the cost as a function of the heating, the heating, and the equation, which must outlive the tape."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(square, ("P", 1))
    heat, temperature = da.Function(space), da.Function(space)
    u, v, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
    rim = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, heat * v * ufl.dx
    options = dict.fromkeys(("petsc_options", "adjoint_petsc_options", "tlm_petsc_options"), DIRECT)
    equation = da.LinearProblem(*forms, u=temperature, bcs=[fem.dirichletbc(0.0, rim, space)], **options)
    equation.solve()
    target = ufl.sin(2 * np.pi * x) * ufl.sin(np.pi * y)
    cost = da.assemble_scalar(((temperature - target) ** 2 + weight * heat**2) / 2 * ufl.dx)
    return tape.ReducedFunctional(cost, tape.Control(heat)), heat, equation


if __name__ == "__main__":
    functional, heat, equation = record()
    most = fem.Function(heat.function_space)
    most.interpolate(lambda x: 20 + 20 * x[1])

    result = pyadjoint.minimize(functional, bounds=(-10, most))

    if gathered := MPI.COMM_WORLD.gather(np.c_[heat.function_space.tabulate_dof_coordinates(), result.x.x.array]):
        print(f"{result.message} ({result.nfev} simulations, {result.nhev} Hessian products, cost {result.fun:.6f})")
        x, y, _, heating = np.unique(np.vstack(gathered).round(12), axis=0).T  # A ghost repeats its owner's row.
        figure, panel = plt.subplots(layout="constrained", subplot_kw={"aspect": "equal", "title": "Heating"})
        figure.colorbar(panel.tripcolor(x, y, heating, shading="gouraud"))
        figure.savefig("dolfinx_control.png")
