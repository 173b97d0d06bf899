"""A plate with a stiff and tough inclusion is torn: phase-field fracture by alternate minimisation.

The model is AT1 in antiplane shear (Bourdin, Francfort and Marigo, 2008). For a displacement u and a damage d,

    energy = integral of mu (1 - d)^2 |grad u|^2 / 2 + 3 Gc (d / length + length |grad d|^2) / 8.

That is quadratic in each of the two. A crack never heals, so the damage of one load is the lower bound for the next.
Writes fracture.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

import sparsetr

LOADS = np.linspace(0.2, 1.5, 14)
MOST_ALTERNATIONS = 10


@skfem.BilinearForm
def stiffness(u, v, w):
    return w.weight * dot(grad(u), grad(v))


@skfem.BilinearForm
def mass(u, v, w):
    return w.weight * u * v


class Plate:
    """The unit square, with a notch in its left edge. That edge is pulled up above the notch, and down below it."""

    def __init__(self, side, length):
        points = np.mgrid[:side, :side].reshape(2, -1) / (side - 1)
        inside = (points > 0) & (points < 1)
        points += inside * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / side
        self.mesh = skfem.MeshTri(points, Delaunay(points.T).simplices.T.copy())
        self.basis = skfem.Basis(self.mesh, skfem.ElementTriP1(), intorder=2)
        x, y = np.asarray(self.basis.global_coordinates())
        inclusion = np.hypot(x - 0.45, y - 0.47) < 0.07
        self.mu, toughness = 1.0 + 3 * inclusion, 1.0 + 9 * inclusion
        self.smoothing = stiffness.assemble(self.basis, weight=0.75 * length * toughness)
        self.dissipation = mass.assemble(self.basis, weight=0.375 / length * toughness) @ np.ones(side**2)
        x, y = points
        self.notch = 1.0 * ((x < 0.2) & (np.abs(y - 0.5) < 1 / side))
        self.pull = np.sign(y - 0.5) * ((x == 0) & (np.abs(y - 0.5) > 0.1))

    def elastic_problem(self, damage, load):
        """Return H, c and the bounds for u. Equal bounds hold the edge where the load has moved it."""
        H = stiffness.assemble(self.basis, weight=self.mu * ((1 - self.basis.interpolate(damage)) ** 2 + 1e-6))
        held = self.pull != 0
        return H, 0 * damage, (np.where(held, load * self.pull, -np.inf), np.where(held, load * self.pull, np.inf))

    def damage_problem(self, u):
        """Return H and c for d."""
        slope = self.basis.interpolate(u).grad
        driving = mass.assemble(self.basis, weight=self.mu * dot(slope, slope))
        return driving + self.smoothing, self.dissipation - driving @ np.ones(u.size)


def tear(plate):
    """Yield each damage problem, as H, c and the lower bound, with its result."""
    elastic, damaging = sparsetr.Workspace(), sparsetr.Workspace()
    u, damage = 0 * plate.notch, plate.notch
    for load in LOADS:
        earlier = damage
        for _ in range(MOST_ALTERNATIONS):
            H, c, bounds = plate.elastic_problem(damage, load)
            u = sparsetr.solve_qp(H, c, bounds=bounds, x0=u, workspace=elastic).x
            H, c = plate.damage_problem(u)
            result = sparsetr.solve_qp(H, c, bounds=(earlier, 1), x0=damage, exact_bounds=True, workspace=damaging)
            yield H, c, earlier, result
            change, damage = np.abs(result.x - damage).max(), result.x
            if change < 1e-3:
                break


if __name__ == "__main__":
    plate = Plate(70, length=0.04)
    results = [result for *_, result in tear(plate)]
    result = results[-1]
    print(f"{len(results)} damage problems took {sum(each.nit for each in results)} iterations.")

    figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
    figure.colorbar(axes.tripcolor(*plate.mesh.p, plate.mesh.t.T, result.x, shading="gouraud", cmap="inferno_r"))
    axes.tricontour(*plate.mesh.p[:, plate.mesh.t].mean(axis=1), plate.mu.mean(axis=1), levels=[2.5], colors="teal")
    axes.set(title="Damage, and the inclusion", aspect="equal")
    figure.savefig("fracture.png", dpi=90)
