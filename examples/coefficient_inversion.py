"""Recover the coefficient a in -div(a grad y) = 20 from noisy values of y, knowing that 1 <= a <= 2.

Writes coefficient_inversion.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dot, grad
from skfem.models import laplace, mass, unit_load

from sparsetr.pde import ReducedProblem

mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 49), np.linspace(0, 1, 49))
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inside = mesh.interior_nodes()
x1, x2 = mesh.p
diffusion = skfem.BilinearForm(lambda y, v, w: w.a * dot(grad(y), grad(v)))
variation = skfem.BilinearForm(lambda a, v, w: a * dot(grad(w.y), grad(v)))


def padded(y):
    """The state on every node, from its values inside."""
    return np.bincount(inside, y, minlength=basis.N)


def stiffness(a):
    return diffusion.assemble(basis, a=a)[inside][:, inside]


def sensitivity(y):
    """The derivative of stiffness(a) @ y with respect to a."""
    return variation.assemble(basis, y=padded(y))[inside]


load = 20 * unit_load.assemble(basis)[inside]
truth = np.clip(1 + 2 * np.exp(-25 * ((x1 - 0.35) ** 2 + (x2 - 0.65) ** 2)), 1, 2)
exact = skfem.solve(stiffness(truth), load)
data = exact + 0.005 * np.random.default_rng(0).standard_normal(inside.size)

M = mass.assemble(basis)
W = M[inside][:, inside]
R = 1e-6 * (laplace.assemble(basis) + M)  # The regulariser, an H1 norm.
problem = ReducedProblem(
    c=lambda y, a: stiffness(a) @ y - load,
    c_y=lambda y, a: stiffness(a),
    c_u=lambda y, a: sensitivity(y),
    c_yu=lambda y, a, p: sensitivity(p),  # Leave this out for Gauss-Newton.
    J=lambda y, a: ((y - data) @ W @ (y - data) + (a - 1) @ R @ (a - 1)) / 2,
    J_y=lambda y, a: W @ (y - data),
    J_u=lambda y, a: R @ (a - 1),
    J_yy=W,
    J_uu=R,
    y0=np.zeros(inside.size),
    metric=M,
)
# On fine scales the Hessian is the regulariser. On coarse ones, sqrt(1e-6) M stands in for the misfit.
result = problem.solve(np.full(basis.N, 1.5), bounds=(1, 2), hess_approx=R + 1e-3 * M)
error = result.x - truth
print(f"{result.message} ({result.nit} iterations, L2 error {np.sqrt(error @ M @ error):.3f})")

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained", subplot_kw={"aspect": "equal"})
fields = {"Noisy data": padded(data), "True coefficient": truth, "Recovered coefficient": result.x}
for panel, (title, field) in zip(axes, fields.items(), strict=True):
    figure.colorbar(panel.tripcolor(x1, x2, mesh.t.T, field, shading="gouraud"))
    panel.set_title(title)
figure.savefig("coefficient_inversion.png")
