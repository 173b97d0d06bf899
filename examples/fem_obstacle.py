"""A membrane on a disc, pressed onto two bumps: a bounded quadratic assembled by scikit-fem.

Writes fem_obstacle.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy.optimize import Bounds
from skfem.models import laplace, mass, unit_load

import sparsetr

mesh = skfem.MeshTri.init_circle(6)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
x, y = mesh.p

obstacle = np.maximum(0.5 - 3 * ((x + 0.35) ** 2 + y**2), 0.35 - 4 * ((x - 0.45) ** 2 + (y - 0.2) ** 2))
lower, upper = obstacle.copy(), np.full(basis.N, np.inf)
rim = mesh.boundary_nodes()
lower[rim] = upper[rim] = 0  # Equal bounds fix a variable: this is the boundary condition.

result = sparsetr.solve_qp(
    laplace.assemble(basis),
    unit_load.assemble(basis),
    bounds=Bounds(lower, upper),
    metric=mass.assemble(basis),
)
print(f"{result.message} ({result.nit} iterations, {basis.N} unknowns)")

contact = result.active_mask == -1
contact[rim] = False
figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
figure.colorbar(axes.tripcolor(x, y, mesh.t.T, result.x, shading="gouraud"))
axes.tricontour(x, y, mesh.t.T, contact.astype(float), levels=[0.5], colors="red")
axes.set(title="Height of the membrane, and the edge of contact", aspect="equal")
figure.savefig("fem_obstacle.png")
