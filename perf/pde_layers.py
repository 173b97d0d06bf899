"""Load cases and time stepping, on the problems of the examples: the work in solves, sweeps and steps.

A sweep is one pass through time: a march, an adjoint or a tangent. L-BFGS-B keeps 30 pairs, and has no tolerances.
"""

import runpy
import time
import tracemalloc

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from harness.report import PERF, argument_parser, print_table

from sparsetr.pde import TransientProblem

CASES, BURGERS, HEAT = (
    runpy.run_path(str(PERF.parent / "examples" / f"{name}.py"))
    for name in ("load_cases", "burgers_control", "heating_schedule")
)
# Two values of f are the same if they agree to this fraction of the decrease from the start.
SAME = 1e-6
MOST_CALLS = 3000


def lbfgsb_sweeps(problem, size: int, bounds, goal: float) -> float:
    """Return the sweeps until f is at most `goal`, or infinity if it never is."""
    values = []

    def both(x):
        values.append(problem.fun(x))
        return values[-1], problem.jac(x)

    def stop(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxfun": MOST_CALLS, "maxiter": MOST_CALLS}
    box = scipy.optimize.Bounds(*bounds)
    scipy.optimize.minimize(
        both, np.zeros(size), jac=True, bounds=box, method="L-BFGS-B", callback=stop, options=options
    )
    return 2 * len(values) if min(values) <= goal else np.inf


def against_lbfgsb(problem, size: int, bounds) -> tuple:
    def sweeps_of(result) -> int:
        return result.nfev + result.njev + 2 * result.nhev

    start, sweeps, began = problem.fun(np.zeros(size)), [], time.perf_counter()
    result = problem.solve(
        np.zeros(size), bounds, callback=lambda intermediate_result: sweeps.append(sweeps_of(intermediate_result))
    )
    seconds, goal = time.perf_counter() - began, result.fun + SAME * (start - result.fun)
    assert result.success, result.message
    ours, theirs = sweeps[np.argmax(result.history["fun"] <= goal)], lbfgsb_sweeps(problem, size, bounds, goal)
    plain = sweeps_of(problem.solve(np.zeros(size), bounds, hessp=None, ftarget=goal))
    return sweeps_of(result), seconds, ours, theirs, ours / theirs, plain / theirs


SWEEPS = "sweeps to its stop", "seconds", "sweeps to the same f", "L-BFGS-B's", "ratio", "with hessp=None"


def cases() -> None:
    def rows():
        for cells in (24, 32, 64):
            for route, options in (("defaults", {}), ("gradients", {"hessp": None, "hess_approx": None})):
                problem, truth = CASES["tomography"](cells)
                began, result = time.perf_counter(), problem.solve(0 * truth, CASES["BOUNDS"], **options)
                counts, seconds = problem.counts, time.perf_counter() - began
                work = counts.state_solves, counts.factorizations, counts.linear_solves
                yield cells, route, result.status.name, f"{result.fun:.6f}", *work, seconds

    print_table(("cells", "route", "status", "f", "points", "factorisations", "block solves", "seconds"), rows())


def burgers() -> None:
    sizes = [(*size, alpha) for alpha in (1e-3, 1e-5) for size in ((50, 25), (100, 50), (200, 100))]
    rows = ((*size, *against_lbfgsb(BURGERS["burgers"](*size), size[0] * size[1], BURGERS["BOUNDS"])) for size in sizes)
    print_table(("nodes", "steps", "alpha", *SWEEPS), rows)


def heat() -> None:
    """The ceiling is a penalty for both solvers in the first table, and a constraint for sparsetr in the second."""
    sizes, plate, bounds, penalty = ((11, 10), (15, 20), (23, 30)), HEAT["plate"], HEAT["BOUNDS"], 1e3
    penalised = {size: against_lbfgsb(plate(*size, penalty=penalty), size[0] ** 2 * size[1], bounds) for size in sizes}
    print_table(("side", "steps", *SWEEPS), [(*size, *row) for size, row in penalised.items()])

    def rows():
        for side, steps in sizes:
            problem, began = plate(side, steps), time.perf_counter()
            limits = problem.state_limits(upper=HEAT["CEILING"])
            result = problem.solve(np.zeros(side**2 * steps), bounds, constraints=limits)
            sweeps, seconds = problem.counts.linear_solves / steps, time.perf_counter() - began
            excess = problem.states(result.x).max() - HEAT["CEILING"]
            yield side, steps, result.status.name, round(sweeps), seconds, excess, sweeps / penalised[side, steps][3]

    print_table(("side", "steps", "status", *SWEEPS[:2], "excess", "over L-BFGS-B's on the penalty"), rows())


def memory(side: int = 63, steps: int = 1000) -> None:
    """A gradient by the initial state of a plate that radiates."""
    n, line = side**2, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix, x = sp.csr_array(sp.eye_array(n) + 0.1 * sp.kronsum(line, line)), np.random.default_rng(0).random(n)

    def row(max_states):
        problem = TransientProblem(
            steps=steps,
            y0=x,
            control_y0=True,
            c=lambda y, old, u, k: matrix @ y - old + old**4 / steps,
            c_y=matrix,
            c_old=lambda y, old, u, k: sp.diags_array(4 * old**3 / steps - 1),
            final=(lambda y: y @ y / 2, lambda y: y, None),
            max_states=max_states,
        )
        problem.jac(x / 2)  # The factorisation and the imports are not counted.
        before = problem.counts.state_solves
        tracemalloc.start()
        problem.fun(x)
        gradient, peak = problem.jac(x), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return max_states, (problem.counts.state_solves - before) / steps, peak / x.nbytes, f"{gradient @ x:.12g}"

    print_table(
        ("max_states", "marches for f and its gradient", "peak memory in states", "g'x"), map(row, (None, 30, 10))
    )


def main() -> None:
    parts = {part.__name__: part for part in (cases, burgers, heat, memory)}
    parser = argument_parser(__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
