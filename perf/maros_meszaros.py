"""Maros and Meszaros's convex quadratic programs, beside PIQP. Each solver has its defaults and one thread.

FOLDER holds the programs as the .mat files of the qpbenchmark project, and optima.json, their published values by name.
A program is solved if the run succeeds in time, the rows are met to 1e-6 of their terms, and f is within 1e-5 of
max(1, |the published value|). Any other success is false.
"""

import json
import multiprocessing
import signal
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from harness.report import argument_parser, geometric_mean, print_table
from peers.programs import piqp_on_quadratic
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import sparsetr
from sparsetr.kernels import jit


class Attempt(NamedTuple):
    verdict: str
    seconds: float


def read(path):
    """Return the arguments of a solver, and the constant in f. The file has the bounds as its last rows."""
    data = scipy.io.loadmat(path)
    H, A = (sparse.csr_array(data[key], dtype=float) for key in "PA")
    c, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    lower[lower <= -9e19], upper[upper >= 9e19] = -np.inf, np.inf
    m = A.shape[0] - c.size
    return (H, c, Bounds(lower[m:], upper[m:]), LinearConstraint(A[:m], lower[:m], upper[:m])), float(data["r"].item())


def ours(H, c, bounds, rows):
    result = sparsetr.solve_qp(H, c, bounds=bounds, constraints=rows, threads=1)
    return result.x, result.success


def judge(solver, path, optimum, seconds, pipe):
    """Solve in this process, which the system ends if it runs out of time. Short solves are timed at their best."""
    given, constant = read(path)
    signal.alarm(seconds + 2)  # A limit on the CPU time would make the CPU clock too coarse for the short solves.
    times = []
    while len(times) < 3 and sum(times) < 0.5:
        start = time.process_time()
        x, success = solver(*given)
        times.append(time.process_time() - start)
    H, c, bounds, rows = given
    values = rows.A @ x
    violation = np.abs(values - np.clip(values, rows.lb, rows.ub)) / np.maximum(1, abs(rows.A) @ np.abs(x))
    gap = abs(x @ (H @ x / 2 + c) + constant - optimum) / max(1, abs(optimum))
    right = violation.max(initial=0) <= 1e-6 and gap <= 1e-5 and np.allclose(x, np.clip(x, bounds.lb, bounds.ub))
    verdict = "unsolved" if not success else "false" if not right else "late" if min(times) > seconds else "solved"
    pipe.send(Attempt(verdict, min(times)))


def attempt(*arguments):
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=judge, args=(*arguments, sender))
    process.start()
    process.join()
    return receiver.recv() if receiver.poll() else Attempt("late" if process.exitcode < 0 else "raised", np.inf)


def compile_kernels():
    """Solve small programs of each kind, so that the processes that are forked later find the kernels loaded."""
    jit.INTERPRETED_SECONDS = 0  # Otherwise each of them would begin by interpreting its small calls.
    for n in (10, 300, 3000):
        differences = sparse.csr_array(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n))
        H = sparse.csr_array(differences.T @ differences + sparse.eye_array(n))
        for rows in (differences, differences[:2]):
            for solver in (ours, piqp_on_quadratic):
                solver(H, np.cos(np.arange(n)), Bounds(np.full(n, -0.1), np.ones(n)), LinearConstraint(rows, -0.1, 0.1))


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seconds", type=int, default=8, help="the limit on the CPU time of each solve")
    arguments = parser.parse_args()
    optima = json.loads((arguments.folder / "optima.json").read_text())
    names = arguments.names or [name for name in optima if (arguments.folder / f"{name}.mat").exists()]
    compile_kernels()
    runs = {}

    def row(name):
        given = arguments.folder / f"{name}.mat", optima[name], arguments.seconds
        own, peer = runs[name] = attempt(ours, *given), attempt(piqp_on_quadratic, *given)
        return name, *own, *peer

    print_table(["", "sparsetr", "s", "PIQP", "s"], map(row, names))
    verdicts = np.array([[each.verdict for each in pair] for pair in runs.values()])
    counts = zip(("sparsetr", "PIQP"), (verdicts == "solved").sum(0), (verdicts == "false").sum(0), strict=True)
    print_table([f"of {len(names)}", "solved", "false successes"], counts)
    both = [(own.seconds, peer.seconds) for own, peer in runs.values() if own.verdict == peer.verdict == "solved"]
    classes = {"all": (0, np.inf), "under 1 ms": (0, 1e-3), "1 to 100 ms": (1e-3, 0.1), "over 100 ms": (0.1, np.inf)}
    ratios = {name: [a / b for a, b in both if low <= b < high] for name, (low, high) in classes.items()}
    rows = [(name, len(each), geometric_mean(each)) for name, each in ratios.items()]
    print_table(["PIQP's time", "solved by both", "sparsetr / PIQP, geometric mean"], rows)


if __name__ == "__main__":
    main()
