"""A membrane that is stretched over a ball, in FEniCSx. It runs on any number of ranks. Writes dolfinx_obstacle.png."""

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot, dx, grad

from sparsetr.adapters import dolfinx


def membrane(cells=128):
    """Return the energy, the height u, the condition that holds the rim, and the obstacle."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [(-2, -2), (2, 2)], (cells, cells))
    space = fem.functionspace(square, ("P", 1))
    u, ball = fem.Function(space), fem.Function(space)
    ball.interpolate(lambda x: np.sqrt(np.maximum(1.5 - x[0] ** 2 - x[1] ** 2, 0)) - 0.3)
    rim = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x).max(axis=0), 2))
    return (dot(grad(u), grad(u)) / 2 + 0.5 * u) * dx, u, fem.dirichletbc(0.0, rim, space), ball


if __name__ == "__main__":
    energy, u, held, ball = membrane()

    result = dolfinx.minimize(energy, u, held, bounds=(ball, None))

    nodes = np.c_[u.function_space.tabulate_dof_coordinates()[:, :2], u.x.array, result.multipliers.x.array]
    if gathered := MPI.COMM_WORLD.gather(nodes):
        print(f"{result.message} ({result.nit} iterations, energy {result.fun:.6f})")
        x, y, height, force = np.unique(np.vstack(gathered), axis=0).T  # A ghost repeats its owner's row.
        force[np.maximum(abs(x), abs(y)) > 1.999] = 0
        figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", subplot_kw={"aspect": "equal"})
        for panel, (title, field) in zip(axes, {"Height": height, "Contact force": abs(force)}.items(), strict=True):
            figure.colorbar(panel.tripcolor(x, y, field, shading="gouraud"))
            panel.set_title(title)
        figure.savefig("dolfinx_obstacle.png")
