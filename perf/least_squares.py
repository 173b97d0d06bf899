"""Bounded sparse least squares beside SciPy's `trf`: the time that each takes to reach the same cost.

python perf/least_squares.py
python perf/least_squares.py --unknowns 10000
"""

import argparse
import contextlib
import math
import time

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from harness.report import print_table

import sparsetr

SAME_COST = 1e-6  # Relative distance from the lowest cost seen at which a solver has arrived.


def broyden(unknowns):
    """Broyden's tridiagonal system, with a wavy bound that cuts off the root. It is well conditioned."""

    def fun(x):
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    def jac(x):
        return sp.diags([-1.0, 3 - 4 * x, -2.0], [-1, 0, 1], shape=(unknowns, unknowns), format="csr")

    upper = -0.7 + 0.1 * np.sin(np.arange(unknowns) / 10)
    return fun, np.full(unknowns, -1.0), jac, (-2.0, upper)


def inpainting(unknowns):
    """A smooth image in [0, 1], from noisy readings of one pixel in fifty by a sensor that saturates."""
    side = math.isqrt(unknowns - 1) + 1
    axis, rng = np.linspace(0, 1, side), np.random.default_rng(0)
    truth = np.clip(0.5 + np.outer(np.sin(7 * axis), np.cos(5 * axis)), 0, 1).ravel()
    seen = sp.identity(truth.size, format="csr")[rng.random(truth.size) < 0.02]
    data = np.tanh(seen @ truth) + 0.05 * rng.standard_normal(seen.shape[0])
    line, identity = sp.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side)), sp.identity(side)
    slope = sp.vstack([sp.kron(line, identity, "csr"), sp.kron(identity, line, "csr")], "csr") / 2

    def fun(x):
        return np.concatenate([np.tanh(seen @ x) - data, slope @ x])

    def jac(x):
        return sp.vstack([sp.diags(np.cosh(seen @ x) ** -2) @ seen, slope], "csr")

    return fun, np.full(truth.size, 0.5), jac, (0.0, 1.0)


def trace(solve, problem, cap, goal=-np.inf, **options):
    """The time and cost at each evaluation, until the solver stops, reaches `goal` or runs out of time."""
    fun, *rest = problem
    points, start = [], time.perf_counter()

    def watched(x):
        residuals = fun(x)
        points.append((time.perf_counter() - start, np.einsum("i,i", residuals, residuals) / 2))
        if points[-1][0] > cap or points[-1][1] <= goal:
            raise TimeoutError
        return residuals

    with contextlib.suppress(TimeoutError):
        solve(watched, *rest, **options)
    return np.array(points).T


def compare(build, unknowns, cap):
    sparsetr.least_squares(*build(min(unknowns, 10_000)))  # Compilation is not timed.
    problem = build(unknowns)
    ours = trace(sparsetr.least_squares, problem, cap)
    goal = ours[1].min() * (1 + SAME_COST)
    # SciPy's default tolerances would stop it short of the goal.
    theirs = trace(scipy.optimize.least_squares, problem, cap, goal, ftol=1e-15, xtol=1e-15, gtol=1e-15)
    cost = max(goal, theirs[1].min())
    row = [build.__name__, problem[1].size, f"{cost:.8g}", cost / ours[1].min() - 1]
    for times, costs in (ours, theirs):
        arrival = int(np.argmax(costs <= cost))
        row += [arrival + 1, times[arrival]]
    return *row, row[-1] / row[-3]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--unknowns", type=int, default=100_000)
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to each solver")
    arguments = parser.parse_args()
    header = ["problem", "unknowns", "cost", "above the lowest by"]
    header += [f"{solver} {figure}" for solver in ("sparsetr", "trf") for figure in ("evaluations", "seconds")]
    rows = (compare(build, arguments.unknowns, arguments.cap) for build in (inpainting, broyden))
    print_table([*header, "ratio"], rows)


if __name__ == "__main__":
    main()
