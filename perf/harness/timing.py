"""One timed solve of a gallery problem, in a process of its own.

The clock covers the whole solve, with preconditioner set-up and the outside rule. It leaves out imports,
building the problem, and compiling or loading kernels, which a small solve does beforehand.
"""

import json
import os
import resource
import signal
import subprocess
import sys
import time
import timeit

import pyamg
from harness.report import PERF
from harness.rule import REDUCTION, Rule
from harness.sequencing import interpolated, sides
from inputs import meshes
from peers import rivals, tao

WARM_UP_SIZE = 62_500  # Unknowns: enough to take the same path through the solver as the timed run.
# The unknowns for each node of `grid`, and its dimensions.
DENSITIES = {"obstacle_3d": (1, 3), "tetrahedra": (1, 3), "contact_3d": (3, 3), "quadratic_triangles": (4, 2)}
DENSITIES |= {"delaunay": (1, 3), "beam": (3.5 * meshes.BEAM_LENGTH, 3)}
LONG_RUN = 15.0  # Seconds. Such a run averages over the load on the host, and is not repeated.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def grid_for(name: str, n: float) -> int:
    """The side of the grid that has about n unknowns."""
    per_node, dimensions = DENSITIES.get(name, (1, 2))
    return round((n / per_node) ** (1 / dimensions))


def measure(solver: str, name: str, n: float, time_cap: float, one_thread: bool, repeats: int = 1) -> dict:
    """The quickest of `repeats` runs. Its "seconds" is None if it failed, and "ending" says how.

    `solver` is a key of SOLVERS, or "PETSc:" and a setting. "sparsetr:" and a reduction asks for grid sequencing,
    with that reduction on the coarser grids.
    """
    environment = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES}
    environment |= dict.fromkeys(THREAD_VARIABLES, "1") if one_thread else {}
    command = [sys.executable, "-m", "harness.timing", solver, name, str(n), str(time_cap)]
    rows = []
    for _ in range(repeats):
        process = subprocess.run(command, cwd=PERF, env=environment, stdout=subprocess.PIPE, text=True)
        if process.returncode:
            capped = process.returncode == -signal.SIGALRM
            return {"seconds": None, "ending": f"over {time_cap:g}" if capped else "crashed"}
        rows.append(json.loads(process.stdout.splitlines()[-1]))
        if (rows[-1]["seconds"] or 0) > LONG_RUN:
            break
    return min(rows, key=lambda row: row["seconds"] or float("inf"))


def _with_defaults(problem, rule, **given):
    result = problem.solve(**given)
    failure = {} if result.success else {"seconds": None, "ending": result.status.name}
    return result.x, {"nit": int(result.nit), "cg_niter": int(result.cg_niter)} | failure


def _under_the_rule(problem, rule, **given):
    result = problem.solve(tol=0, callback=rule.callback, **given)
    return result.x, {"nit": int(result.nit), "cg_niter": int(result.cg_niter)}


def _unconstrained(problem, rule):
    matrix, linear = problem.quadratic
    return pyamg.ruge_stuben_solver(matrix).solve(-linear, tol=REDUCTION, accel="cg"), {}


SOLVERS = {
    "defaults": _with_defaults,
    "pyamg": _unconstrained,
    "sparsetr": _under_the_rule,
    "L-BFGS-B": lambda problem, rule, **_: (rivals.lbfgsb(problem, rule.check), {}),
    "Ipopt": lambda problem, rule, **_: (rivals.ipopt(problem, rule.check), {}),
}
SELF_STOPPING = ("defaults", "pyamg")


def _prepared(solver: str, name: str, grid: int, time_cap: float):
    """Build the problem and its rule. Also return the function that solves it, and gives x and a row of the table."""
    solver, _, setting = solver.partition(":")
    sequenced = setting.count("/") == 3 if solver == "PETSc" else bool(setting)
    problem, given = meshes.get(name, grid)
    grids = [meshes.get(name, side)[0] for side in (sides(grid)[:-1] if sequenced else ())] + [problem]
    rule = None if solver in SELF_STOPPING else Rule.of(problem)
    rules = [Rule.of(coarse, float(setting.rpartition("/")[2])) for coarse in grids[:-1]] + [rule]

    def by_petsc():
        try:
            x, seconds = tao.solve(grids, setting, time_cap)
        except (TimeoutError, BrokenPipeError):  # The second, if the cap falls during a call back.
            signal.raise_signal(signal.SIGALRM)
        return x, {"seconds": seconds}

    def in_this_process():
        signal.setitimer(signal.ITIMER_REAL, time_cap)  # The signal ends the process, even in compiled code.
        start = time.perf_counter()
        x, details = SOLVERS[solver](grids[0], rules[0], **given)
        for finer, its_rule in zip(grids[1:], rules[1:], strict=True):
            x, details = SOLVERS[solver](finer, its_rule, x0=interpolated(x, finer.bounds.lb, finer.bounds.ub))
        seconds = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
        return x, {"seconds": seconds} | details

    return problem, rule, by_petsc if solver == "PETSc" else in_this_process


def _warm_up(solver: str, name: str, n: float) -> float:
    compiled = solver.startswith(("defaults", "sparsetr"))
    problem, _, solve = _prepared(solver, name, grid_for(name, min(n, WARM_UP_SIZE) if compiled else 100), 0)
    start = time.perf_counter()
    if not solver.startswith("PETSc"):
        solve()
    for function in (problem.fun, problem.jac, problem.hess):
        function(problem.x0)
    return time.perf_counter() - start


def _run(solver: str, name: str, n: float, time_cap: float) -> dict:
    row = {"warm_up": _warm_up(solver, name, n)}
    problem, rule, solve = _prepared(solver, name, grid_for(name, n), time_cap)
    x, details = solve()
    row |= details
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if rule is not None and not rule.check(x, problem.jac(x)):  # No solver is taken at its word.
        row |= {"seconds": None, "ending": f"stopped at {rule.reduction:.0e}"}
    matrix = problem.hess(x)
    row["product"] = min(timeit.repeat(lambda: matrix @ x, number=1, repeat=5))  # One of SciPy's, as a unit of cost.
    return row | {"n": x.size, "fun": problem.fun(x), "peak_bytes": peak}


if __name__ == "__main__":
    print(json.dumps(_run(sys.argv[1], sys.argv[2], float(sys.argv[3]), float(sys.argv[4]))))
