"""Recover the conductivity a in -div(a grad u) = 20 from noisy values of u, knowing that 1 <= a <= 2.

The model is plain FEniCS, which dolfin-adjoint records. Writes dolfin_inversion.png.
"""

import dolfin as df
import dolfin_adjoint as da
import matplotlib.pyplot as plt
import numpy as np
from dolfin import dot, dx, grad

from sparsetr.adapters import pyadjoint

BOUNDS = 1.0, 2.0


def simulate(a):
    space = a.function_space()
    u, v, state = df.TrialFunction(space), df.TestFunction(space), da.Function(space)
    da.solve(a * dot(grad(u), grad(v)) * dx == 20 * v * dx, state, da.DirichletBC(space, 0.0, "on_boundary"))
    return state


def record(cells=48, weight=1e-6):
    """The misfit plus an H1 regulariser as a function of a, and the data and the conductivity behind them."""
    space = df.FunctionSpace(da.UnitSquareMesh(cells, cells), "P", 1)
    with da.stop_annotating():
        bump = "1 + 2 * exp(-25 * (pow(x[0] - 0.35, 2) + pow(x[1] - 0.65, 2)))"
        truth = da.interpolate(da.Expression(f"fmin({bump}, 2)", degree=1), space)
        data = simulate(truth)
        data.vector().add_local(0.005 * np.random.default_rng(0).standard_normal(data.vector().local_size()))
        data.vector().apply("add")

    a = da.interpolate(da.Constant(1.5), space)
    control = da.Control(a)
    misfit, roughness = (simulate(a) - data) ** 2, dot(grad(a), grad(a)) + (a - 1) ** 2
    return da.ReducedFunctional(da.assemble((misfit + weight * roughness) / 2 * dx), control), data, truth


if __name__ == "__main__":
    df.set_log_level(df.LogLevel.WARNING)
    functional, data, truth = record()

    result = pyadjoint.minimize(functional, bounds=BOUNDS)

    error = df.assemble((result.x - truth) ** 2 * dx) ** 0.5
    print(f"{result.message} ({result.nfev} simulations, {result.nhev} Hessian products, L2 error {error:.3f})")

    mesh = truth.function_space().mesh()
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained", subplot_kw={"aspect": "equal"})
    fields = {"Noisy data": data, "True conductivity": truth, "Recovered conductivity": result.x}
    for panel, (title, field) in zip(axes, fields.items(), strict=True):
        values = field.compute_vertex_values()
        figure.colorbar(panel.tripcolor(*mesh.coordinates().T, mesh.cells(), values, shading="gouraud"))
        panel.set_title(title)
    figure.savefig("dolfin_inversion.png")
