"""Sparse nonnegative least squares beside SciPy's `lsq_linear`: the time that each takes to reach the same cost.

SciPy runs at its defaults, and with `lsmr_tol="auto"`, which is often much quicker. A time that is cut off is marked >.
"""

import contextlib
import io
import math
import signal
import time
from unittest import mock

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from harness.report import argument_parser, print_table
from scipy.optimize._lsq import trf_linear

import sparsetr

SAME_COST = 1e-6  # Relative distance from the lowest cost at which a solver has arrived.


def mesh(unknowns, rng):
    """A smooth field, from noisy readings at one node in fifty."""
    side = math.isqrt(unknowns - 1) + 1
    axis = np.linspace(0, 1, side)
    truth = np.maximum(np.outer(np.sin(7 * axis), np.cos(5 * axis)), 0).ravel()
    seen = sp.identity(truth.size, format="csr")[rng.random(truth.size) < 0.02]
    line, identity = sp.diags([-0.5, 0.5], [0, 1], shape=(side - 1, side)), sp.identity(side)
    matrix = sp.vstack([seen, sp.kron(line, identity), sp.kron(identity, line)], "csr")
    data = seen @ truth + 0.05 * rng.standard_normal(seen.shape[0])
    return matrix, np.pad(data, (0, matrix.shape[0] - data.size))


def _random(rows, unknowns, rng):
    """Four entries in each column, and a solution that is half zeros."""
    places = rng.integers(0, rows, 4 * unknowns), np.repeat(np.arange(unknowns), 4)
    matrix = sp.csr_array((rng.standard_normal(4 * unknowns), places), (rows, unknowns))
    return matrix, matrix @ np.maximum(rng.standard_normal(unknowns), 0) + 1e-2 * rng.standard_normal(rows)


MATRICES = {
    "mesh": mesh,
    "random, tall": lambda unknowns, rng: _random(2 * unknowns, unknowns, rng),
    "random, square": lambda unknowns, rng: _random(unknowns, unknowns, rng),
    "random, wide": lambda unknowns, rng: _random(unknowns // 2, unknowns, rng),
}


def give_up(*_):
    raise TimeoutError


def ours(matrix, data, cap):
    """The seconds to the same cost and to the end, and that cost. None if the solve fails or is cut off."""
    trace, start = [], time.perf_counter()

    def note(intermediate_result):
        trace.append((time.perf_counter() - start, intermediate_result.cost))

    result = sparsetr.lsq_linear(matrix, data, (0, np.inf), callback=note, max_time=cap)
    end, goal = time.perf_counter() - start, result.cost * (1 + SAME_COST)
    arrival = next((seconds for seconds, cost in trace if cost <= goal), end)
    return (arrival, end, goal) if result.success else None


def theirs(matrix, data, goal, cap, lsmr_tol):
    """The seconds, and whether it has arrived. SciPy has no callback here, so its line of progress serves as one."""
    costs, start = [np.inf], time.perf_counter()

    def note(iteration, cost, *rest):
        costs.append(cost)
        if cost <= goal:
            give_up()

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(cap)
    with (
        mock.patch.object(trf_linear, "print_iteration_linear", note),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(TimeoutError),
    ):
        scipy.optimize.lsq_linear(matrix, data, (0, np.inf), tol=1e-10, lsmr_tol=lsmr_tol, max_iter=1000, verbose=2)
    signal.alarm(0)
    return time.perf_counter() - start, costs[-1] <= goal


def compare(name, unknowns, cap):
    sparsetr.lsq_linear(*MATRICES[name](3000, np.random.default_rng(0)), (0, np.inf))  # Compilation is not timed.
    problem = MATRICES[name](unknowns, np.random.default_rng(0))
    if (timed := ours(*problem, cap)) is None:
        return [name, f"> {cap}", *[None] * 5]
    seconds, end, goal = timed
    row = [name, seconds, end]
    for lsmr_tol in (None, "auto"):
        other, arrived = theirs(*problem, goal, cap, lsmr_tol)
        row += [f"{'' if arrived else '> '}{figure:.3g}" for figure in (other, other / seconds)]
    return row


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--unknowns", type=int, default=100_000)
    parser.add_argument("--cap", type=int, default=60, help="seconds allowed to each solver")
    parser.add_argument("--matrices", nargs="+", choices=MATRICES, default=list(MATRICES), metavar="NAME")
    options = parser.parse_args()
    header = "matrix", "sparsetr seconds", "to its end", "SciPy seconds", "ratio", 'with "auto"', "ratio"
    print_table(header, (compare(name, options.unknowns, options.cap) for name in options.matrices))


if __name__ == "__main__":
    main()
