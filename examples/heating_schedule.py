"""Heat a plate so that it follows a warming target, but nowhere passes a ceiling. Writes heating_schedule.png."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from sparsetr.pde import TransientProblem

BOUNDS, CEILING = (0.0, 12.0), 0.7


def plate(side=15, steps=20, alpha=1e-4, penalty=0.0, **options):
    """Return the problem for y_t = 0.1 (y_xx + y_yy) + u. A `penalty` on the excess can stand in for the ceiling."""
    h, dt, identity = 1 / (side + 1), 1 / steps, sp.eye_array(side**2, format="csr")
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    step, cell = identity + 0.1 * dt * sp.kronsum(line, line), h**2 * dt
    bump = np.sin(np.pi * h * np.arange(1, side + 1))
    targets = np.outer(np.minimum(2 * dt * np.arange(1, steps + 1), 1), np.outer(bump, bump**2))

    def excess(y):
        return np.maximum(y - CEILING, 0)

    return TransientProblem(
        steps=steps,
        y0=np.zeros(side**2),
        per_step=side**2,
        c=lambda y, old, u, k: step @ y - old - dt * u,
        c_y=step,
        c_old=-identity,
        c_u=-dt * identity,
        J=lambda y, u, k: cell * np.sum((y - targets[k]) ** 2 + alpha * u**2 + penalty * excess(y) ** 2) / 2,
        J_y=lambda y, u, k: cell * (y - targets[k] + penalty * excess(y)),
        J_u=lambda y, u, k: cell * alpha * u,
        J_yy=(lambda y, u, k: sp.diags_array(cell * (1 + penalty * (y > CEILING)))) if penalty else cell * identity,
        J_uu=cell * alpha * identity,
        **options,
    )


if __name__ == "__main__":
    problem = plate()
    result = problem.solve(np.zeros((20, 15**2)), bounds=BOUNDS, constraints=problem.state_limits(upper=CEILING))
    states = problem.states(result.x)
    print(result.message, f"The highest temperature is {states.max():.6f}.")

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    axes[0].plot(np.arange(1, 21) / 20, np.c_[states.max(axis=1), result.x.mean(axis=1)])
    axes[0].set(xlabel="t")
    axes[0].legend(["highest temperature", "mean heating"])
    for panel, (title, field) in zip(axes[1:], {"temperature": states, "heating": result.x}.items(), strict=True):
        figure.colorbar(panel.imshow(field[-1].reshape(15, 15), origin="lower"))
        panel.set_title(f"Last {title}")
    figure.savefig("heating_schedule.png")
