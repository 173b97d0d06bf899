"""Control of Poisson's equation on an L-shaped domain, with a mesh graded towards the re-entrant corner.

Writes graded_control.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models import laplace, mass

from sparsetr.pde import ReducedProblem

mesh = skfem.MeshTri.init_lshaped().refined(4)
for radius in 0.5 ** np.arange(1, 7):
    centres = mesh.p[:, mesh.t].mean(axis=1)
    mesh = mesh.refined(np.flatnonzero(np.hypot(*centres) < radius))
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inside = mesh.interior_nodes()
x, y = mesh.p
K, M = laplace.assemble(basis), mass.assemble(basis)

# Minimise |state - target|^2 / 2 + alpha |u|^2 / 2, where -laplace(state) = u and the state is zero on the
# boundary. The mass matrix of the control is also the metric, so the grading does not slow the solver.
target = np.sin(np.pi * (x - y)) / 4
problem = ReducedProblem.linear_quadratic(
    K[inside][:, inside],
    M[inside],
    target[inside],
    alpha=1e-4,
    state_mass=M[inside][:, inside],
    control_mass=M,
)
result = problem.solve(np.zeros(basis.N), bounds=(-6, 6))
print(f"{result.message} ({result.nit} iterations, {problem.counts.linear_solves} PDE solves)")

state = np.zeros(basis.N)
state[inside] = problem.state(result.x)
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained", subplot_kw={"aspect": "equal"})
axes[0].triplot(x, y, mesh.t.T, linewidth=0.3)
axes[0].set_title("Mesh")
for panel, title, field in zip(axes[1:], ("Control", "State"), (result.x, state), strict=True):
    figure.colorbar(panel.tripcolor(x, y, mesh.t.T, field, shading="gouraud", cmap="RdBu_r"))
    panel.set_title(title)
figure.savefig("graded_control.png")
