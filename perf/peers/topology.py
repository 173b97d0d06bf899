"""What topology optimisation is usually done with. Each takes densities in [0, 1] and a limit on their volume."""

import numpy as np
from scipy.optimize import brentq

# The customary move limit, and the change of any density below which the method stops.
MOVE, SETTLED = 0.2, 0.01


def optimality_criteria(fun, jac, x0, row):
    """Bendsoe's update, with the settings of Andreassen and others (2011)."""
    x, change, weights = x0, np.inf, row.A[0]
    while change > SETTLED:
        fun(x)
        merit, low, high = x * np.sqrt(-jac(x) / weights), np.maximum(x - MOVE, 0), np.minimum(x + MOVE, 1)

        def updated(log_price, merit=merit, low=low, high=high):
            return np.clip(merit * np.exp(-log_price), low, high)

        new = updated(brentq(lambda log_price: weights @ updated(log_price) - row.ub[0], -50, 50))
        x, change = new, np.abs(new - x).max()
    return x


def moving_asymptotes(fun, jac, x0, row, most):
    """NLopt's MMA, to a relative change in f of 1e-7. Both functions are scaled to about 100, as it needs."""
    import nlopt

    scale = 100 / fun(x0)

    def objective(x, gradient):
        gradient[:] = scale * jac(x)
        return scale * fun(x)

    def excess(x, gradient):
        gradient[:] = 100 * row.A[0]
        return 100 * float(row.A[0] @ x - row.ub[0])

    solver = nlopt.opt(nlopt.LD_MMA, x0.size)
    solver.set_lower_bounds(0.0)
    solver.set_upper_bounds(1.0)
    solver.set_min_objective(objective)
    solver.add_inequality_constraint(excess, 1e-6)
    solver.set_ftol_rel(1e-7)
    solver.set_maxeval(most)
    return solver.optimize(x0)


def svanberg_asymptotes(beam, x, volume, most=500):
    """Svanberg's MMA from `mmapy`, until no density changes by 0.01. It returns x, and whether it stopped by itself.

    The compliance is scaled to start at 10 and the volume to 1, as he advises. The move limit shrinks as the projection
    sharpens, without which the method oscillates.
    """
    from mmapy import mmasub

    n, one, scale = x.size, np.ones((1, 1)), None
    x = old = older = x[:, None]
    lower, upper = low, high = np.zeros((n, 1)), np.ones((n, 1))
    for iteration in range(1, most + 1):
        f, g = beam.compliance(x[:, 0])
        scale = scale or 10 / f
        excess, slope = one * (beam.volume(x[:, 0]) / volume - 1), beam.volume_gradient(x[:, 0])[None] / volume
        arguments = scale * f, scale * g[:, None], excess, slope, low, high, 1.0, 0 * one, 1000 * one, one
        move = min(MOVE, 1 / beam.sharpness)
        new, *_, low, high = mmasub(1, n, iteration, x, lower, upper, old, older, *arguments, move=move)
        x, old, older = new, x, old
        if np.abs(x - old).max() < SETTLED:
            break
    return x[:, 0], iteration < most
