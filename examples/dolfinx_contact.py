"""A neo-Hookean block that a rigid punch indents, in FEniCSx, on any number of ranks. Writes dolfinx_contact.png."""

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from sparsetr.adapters import dolfinx

SHEAR, LAME, DEPTH = 1.0, 1.5, 0.08


def block(cells=12, dimensions=3):
    """Return the energy, the displacement u, the condition that holds the base, and the upper bound on u."""
    create = mesh.create_unit_cube if dimensions == 3 else mesh.create_unit_square
    space = fem.functionspace(create(MPI.COMM_WORLD, *[cells] * dimensions), ("P", 1, (dimensions,)))
    u, ceiling, up = fem.Function(space), fem.Function(space), dimensions - 1
    F = ufl.Identity(dimensions) + ufl.grad(u)
    dilation = ufl.ln(ufl.det(F))
    energy = (SHEAR * ((ufl.inner(F, F) - dimensions) / 2 - dilation) + LAME * dilation**2 / 2) * ufl.dx
    x = space.tabulate_dof_coordinates()
    punch = np.sum((x[:, :up] - 0.5) ** 2, axis=1) - DEPTH
    ceiling.x.array[:] = np.inf
    ceiling.x.array[up::dimensions] = np.where(np.isclose(x[:, up], 1), punch, np.inf)
    u.x.array[up::dimensions] = -DEPTH * x[:, up]  # A start below the punch, at which no cell is inverted.
    base = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[up], 0))
    return energy, u, fem.dirichletbc(np.zeros(dimensions), base, space), ceiling


if __name__ == "__main__":
    energy, u, held, ceiling = block()

    result = dolfinx.minimize(energy, u, held, bounds=(None, ceiling))

    points = u.function_space.tabulate_dof_coordinates()
    nodes = np.c_[points + u.x.array.reshape(-1, 3), result.multipliers.x.array[2::3]][np.isclose(points[:, 2], 1)]
    if gathered := MPI.COMM_WORLD.gather(nodes):
        print(f"{result.message} ({result.nit} iterations, energy {result.fun:.6f})")
        x, y, height, force = np.unique(np.vstack(gathered).round(12), axis=0).T  # A ghost repeats its owner's row.
        figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", subplot_kw={"aspect": "equal"})
        for panel, (title, field) in zip(axes, {"Top face": height, "Contact force": abs(force)}.items(), strict=True):
            figure.colorbar(panel.tripcolor(x, y, field, shading="gouraud"))
            panel.set_title(title)
        figure.savefig("dolfinx_contact.png")
