"""Twelve of CUTEst's bound-constrained problems at 1e4 to 1e5 variables: sparsetr beside L-BFGS-B, Ipopt and TRB.

Every solver has its default options, and runs to its own stop or for 20 seconds. "sparsetr" has the Hessian, as Ipopt
and TRB do, and "gradients" is sparsetr without it. Each problem is first checked against S2MPJ at a small size.

The rule is that of cutest.py without its budget: max |x - P(x - g)| <= 1e-5 at the point returned, clipped to the box.
It is absolute, so an ill-conditioned problem can meet it far from the minimum. The excess shows that: it is f less the
least f of any solver, over the larger of 1 and that value's size. A run that is cut off has the least f that it saw.

Each row is kept in perf/out/cutest_large/SOLVER.json, and the tables take in the rows from earlier runs:

    python perf/cutest_large.py                                 # everything
    python perf/cutest_large.py --solvers sparsetr gradients    # against the saved rows of the peers
    python perf/cutest_large.py --problems BIGGSB1 --time-cap 100
"""

import dataclasses
import multiprocessing
import os
import signal
import time
from functools import partial

import numpy as np
from harness.cutest_runs import TOLERANCE
from harness.report import argument_parser, geometric_mean, print_table, save, saved
from harness.rule import projected_gradient
from inputs.cutest_large import PROBLEMS, check, load
from peers import defaults, rivals

SHORT_RUN = 2.0  # Seconds. Such a run is made twice and the quicker counts, since the first may load compiled code.
SAME_VALUE = 1e-6  # The excess up to which a run has reached the least f.
OTHER_MINIMUM = 1e-3  # On a nonconvex problem, a success with a greater excess is taken to be at another local minimum.


def by_sparsetr(problem, **options):
    result = problem.solve(**options)
    return result.x, result.success, result.status.name


VARIANTS = {"sparsetr": by_sparsetr, "gradients": partial(by_sparsetr, hess=None)}
PEERS = {"L-BFGS-B": defaults.lbfgsb, "Ipopt": defaults.ipopt, "TRB": defaults.trb}
SOLVERS = VARIANTS | PEERS


def run(solver, problem, time_cap: float) -> dict:
    """The row for ``solver(problem)``, from a forked process. One that is cut off leaves its calls and its least f."""
    context = multiprocessing.get_context("fork")
    calls, least = context.RawArray("q", 3), context.RawValue("d", np.inf)
    receiver, sender = context.Pipe(duplex=False)

    def fun(x):
        value = problem.fun(x)
        least.value = min(least.value, value)
        return value

    def work():
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Compiled peers print, whatever their options say.
        solve = partial(timed, solver, dataclasses.replace(problem, fun=fun), calls, time_cap)
        row = solve()
        if row["seconds"] < SHORT_RUN:
            row["seconds"] = min(row["seconds"], solve()["seconds"])
        sender.send(row)

    child = context.Process(target=work)
    child.start()
    child.join()
    if receiver.poll():
        return receiver.recv() | {"calls": list(calls)}
    status = f"over {time_cap:g} s" if child.exitcode == -signal.SIGALRM else "crashed"
    return {"status": status, "success": False, "solved": False, "fun": least.value, "calls": list(calls)}


def timed(solver, problem, calls, time_cap: float) -> dict:
    """Solve once, counting the calls of f, the gradient and the Hessian in `calls`, and judge the point returned."""

    def counted(index, function):
        def call(x):
            calls[index] += 1
            return function(x)

        return call

    calls[:] = 0, 0, 0
    functions = {name: counted(index, getattr(problem, name)) for index, name in enumerate(("fun", "jac", "hess"))}
    signal.setitimer(signal.ITIMER_REAL, time_cap)  # The signal ends the process, even in compiled code.
    start = time.perf_counter()
    x, success, status = solver(dataclasses.replace(problem, **functions))
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)

    lower, upper = problem.bounds.lb, problem.bounds.ub
    x = np.clip(x, lower, upper)  # Ipopt relaxes its bounds by 1e-8.
    residual = float(np.max(np.abs(projected_gradient(x, problem.jac(x), lower, upper))))
    row = {"status": status, "success": bool(success), "seconds": seconds, "fun": float(problem.fun(x))}
    return row | {"residual": residual, "solved": residual <= TOLERANCE}


def compared(name: str) -> dict[str, dict]:
    """Each solver's saved row for a problem, with the excess of its f."""
    rows = {solver: row for solver in SOLVERS if (row := saved(f"cutest_large/{solver}").get(name))}
    least = min((row["fun"] for row in rows.values()), default=None)
    for row in rows.values():
        row["excess"] = (row["fun"] - least) / max(1, abs(least))
    return rows


def verdict(name: str, row: dict) -> str:
    elsewhere = not PROBLEMS[name].convex and row["success"] and row["excess"] > OTHER_MINIMUM
    return ("yes" if row["solved"] else "no") + (", another local minimum" if elsewhere else "")


def lines(name: str, solvers: list[str], time_cap: float):
    """Run `solvers` on a problem, and yield its lines of the table."""
    problem = load(name)
    for solver in solvers:
        if solver in VARIANTS:  # Compile or load the kernels ahead of the fork.
            VARIANTS[solver](problem, maxiter=2)
        save(f"cutest_large/{solver}", name, run(SOLVERS[solver], problem, time_cap))
    for solver, row in compared(name).items():
        cost = row["status"], *row["calls"], row.get("seconds")
        accuracy = f"{row['fun']:.10g}", row["excess"], row.get("residual"), verdict(name, row)
        yield name, problem.x0.size, solver, *cost, *accuracy


def print_summary(names: list[str]) -> None:
    results = [compared(name) for name in names]
    table = []
    for solver in SOLVERS:
        rows = [result[solver] for result in results if solver in result]
        pairs = [(result[solver], result["sparsetr"]) for result in results if {solver, "sparsetr"} <= result.keys()]
        ratios = [its["seconds"] / ours["seconds"] for its, ours in pairs if its["success"] and ours["success"]]
        successes, solved = (sum(row[key] for row in rows) for key in ("success", "solved"))
        lowest = sum(row["excess"] <= SAME_VALUE for row in rows)
        table.append((solver, len(rows), successes, solved, lowest, geometric_mean(ratios)))
    print_table(("solver", "run", "claims success", "meets the rule", "least f", "time against sparsetr"), table)
    print(f"The least f is reached if the excess is at most {SAME_VALUE:g}.")
    print("The ratio of times is a geometric mean over the problems on which both claim success.")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS), help="none: only report")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="NAME")
    parser.add_argument("--time-cap", type=float, default=20.0, metavar="SECONDS")
    options = parser.parse_args()

    for name in options.problems:
        check(name)
    missing = [solver for solver in options.solvers if solver in PEERS and not rivals.installed(solver)]
    solvers = [solver for solver in options.solvers if solver not in missing]
    header = "problem", "n", "solver", "status", "nfev", "njev", "nhev", "seconds", "f", "excess", "residual", "rule"
    print_table(header, (line for name in options.problems for line in lines(name, solvers, options.time_cap)))
    print_summary(options.problems)
    if missing:
        print(f"Not installed: {', '.join(missing)}.")


if __name__ == "__main__":
    main()
