"""Hold a step profile still in Burgers' equation y_t + y y_x = nu y_xx + u, by a bounded force.

Writes burgers_control.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from sparsetr.pde import TransientProblem

VISCOSITY, BOUNDS = 0.01, (-2.0, 2.0)


def burgers(nodes=100, steps=50, alpha=1e-3, **options):
    """Return the problem on the unit square of space and time, by central differences and implicit Euler steps."""
    h, dt, identity = 1 / (nodes + 1), 1 / steps, sp.eye_array(nodes, format="csr")
    shape = {"shape": (nodes, nodes), "format": "csr"}
    slope = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], **shape) / (2 * h)
    linear = identity + dt * VISCOSITY * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], **shape) / h**2
    target = 1.0 * (h * np.arange(1, nodes + 1) <= 0.5)
    return TransientProblem(
        steps=steps,
        y0=target,
        per_step=nodes,
        c=lambda y, old, u, k: linear @ y - old + dt * (slope @ y**2 / 2 - u),
        c_y=lambda y, old, u, k: linear + slope @ sp.diags_array(dt * y),
        c_old=-identity,
        c_u=-dt * identity,
        c_yy=lambda y, old, u, k, p: sp.diags_array(-dt * (slope @ p)),
        J=lambda y, u, k: h * dt * np.sum((y - target) ** 2 + alpha * u**2) / 2,
        J_y=lambda y, u, k: h * dt * (y - target),
        J_u=lambda y, u, k: h * dt * alpha * u,
        J_yy=h * dt * identity,
        J_uu=h * dt * alpha * identity,
        **options,
    )


if __name__ == "__main__":
    problem, idle = burgers(), np.zeros((50, 100))
    result = problem.solve(idle, bounds=BOUNDS)
    print(result.message, problem.counts)

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    fields = {"Without control": problem.states(idle), "With control": problem.states(result.x), "Force": result.x}
    for panel, (title, field) in zip(axes, fields.items(), strict=True):
        figure.colorbar(panel.imshow(field, origin="lower", extent=(0, 1, 0, 1)))
        panel.set(title=title, xlabel="x", ylabel="t")
    figure.savefig("burgers_control.png")
