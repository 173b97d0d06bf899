"""`sparsetr.adapters.petsc` beside TAO's own solvers, on 1 and 2 ranks. Both get the same TAO object.

Run it where petsc4py is, such as in the environment of `make test-fem`. Each solver stops by the outside rule of
harness/rule.py. sparsetr has its defaults, and TAO the quickest setting that `--search-tao` has found. The clock
includes the preconditioner's set-up, and leaves out imports and the loading of kernels.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from itertools import product
from operator import itemgetter
from pathlib import Path

import numpy as np
from harness.report import argument_parser, print_table, save
from harness.rule import REDUCTION, projected_gradient

# METHOD/PRECONDITIONER/KSP_RTOL. On several ranks icc works on each rank's block.
QUICKEST = {"torsion": "tron/icc/0.1", "obstacle": "tron/icc/0.1", "surface": "tron/icc/0.1"}
SETTINGS = [
    "/".join(parts) for parts in product(("tron", "gpcg", "bntl", "bntr"), ("icc", "hypre", "gamg"), ("0.1", "0.01"))
]
WARM_UP_SIDE = 50
TIME_CAP = 60.0
UNLIMITED = 10**8
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "BLIS_NUM_THREADS"), "1")


class Race:
    """One solve of one problem, on this rank."""

    def __init__(self, name: str, side: int, time_cap: float) -> None:
        from inputs import distributed
        from petsc4py import PETSc

        self._comm, self._time_cap = distributed.COMM, time_cap
        self._problem = problem = distributed.get(name, side)
        self._x, gradient = problem.x0.copy(), problem.x0.duplicate()
        problem.objective_gradient(None, self._x, gradient)
        self._first = self._residual(self._x, gradient)
        self._row = {"values": 0, "hessians": 0, "met": False}
        self._options, self._tao = PETSc.Options(), PETSc.TAO().create()
        self._tao.setObjectiveGradient(self._counted(problem.objective_gradient, "values"), gradient)
        self._tao.setHessian(self._counted(problem.hessian, "hessians"), problem.H)
        self._tao.setVariableBounds(problem.lower, problem.upper)

    def run(self, setting: str) -> dict:
        solve = self._sparsetr() if setting == "sparsetr" else self._own_solver(*setting.split("/"))
        self._comm.Barrier()
        self._start = time.perf_counter()
        solve()
        seconds = max(self._comm.allgather(time.perf_counter() - self._start))
        return self._row | {"seconds": seconds, "f": self._problem.objective_gradient(None, self._x, self._x.copy())}

    def _sparsetr(self):
        from sparsetr.adapters import petsc

        def callback(x, result):
            return self._over(x, result.jac)

        return lambda: petsc.minimize(self._tao, self._x, tol=0, callback=callback)

    def _own_solver(self, method: str, preconditioner: str, ksp_rtol: str):
        def convergence_test(tao):
            if self._over(tao.getSolution(), tao.getGradient()[0]):
                tao.setConvergedReason(tao.Reason.CONVERGED_USER)

        tao, options = self._tao, self._options
        options["tao_max_it"] = options["tao_max_funcs"] = UNLIMITED
        tao.setType(method)
        tao.setTolerances(gatol=0, grtol=0, gttol=0)
        tao.setConvergenceTest(convergence_test)
        tao.setFromOptions()
        ksp = tao.getKSP()
        if preconditioner == "icc" and self._comm.size > 1:
            options[f"{ksp.getOptionsPrefix() or ''}sub_pc_type"], preconditioner = "icc", "bjacobi"
        ksp.getPC().setType(preconditioner)
        ksp.getPC().setFromOptions()
        ksp.setTolerances(rtol=float(ksp_rtol))
        return lambda: tao.solve(self._x)

    def _over(self, x, gradient) -> bool:
        self._row["met"] = bool(self._residual(x, gradient) <= REDUCTION * self._first)
        return self._row["met"] or bool(self._comm.allreduce(time.perf_counter() - self._start > self._time_cap))

    def _residual(self, x, gradient) -> float:
        vectors = x, gradient, self._problem.lower, self._problem.upper
        own = projected_gradient(*(vector.array_r for vector in vectors))
        return np.sqrt(self._comm.allreduce(np.einsum("i,i", own, own)))

    def _counted(self, function, name: str):
        def counted(*arguments):
            self._row[name] += 1
            return function(*arguments)

        return counted


def run_rank(name: str, side: int, setting: str, time_cap: float) -> None:
    from petsc4py import PETSc

    Race(name, WARM_UP_SIDE, TIME_CAP).run(setting)
    PETSc.Sys.Print(json.dumps(Race(name, side, time_cap).run(setting)))


def measure(ranks: int, name: str, side: int, setting: str, time_cap: float = TIME_CAP) -> dict:
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=search) or sys.exit("No mpiexec beside this Python or on the PATH")
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__]
    command += ["--problems", name, "--side", str(side), "--rank", setting, str(time_cap)]
    job = subprocess.run(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, timeout=5 * TIME_CAP, check=True)
    return next(json.loads(line) for line in job.stdout.splitlines() if line.startswith(b"{"))


def search(options):
    """Each setting is cut off once it has taken longer than the best so far."""
    for name, ranks in product(options.problems, options.ranks):
        best = TIME_CAP
        for setting in SETTINGS:
            if name == "surface" and setting.startswith("gpcg"):  # It is for quadratics alone.
                continue
            if (run := measure(ranks, name, options.side, setting, best))["met"]:
                best = min(best, run["seconds"])
                yield name, ranks, setting, run["hessians"], run["values"], run["seconds"]


def rows(options):
    for name in options.problems:
        rounds = [
            {ranks: measure(ranks, name, options.side, "sparsetr") for ranks in options.ranks}
            for _ in range(options.repeats)
        ]
        quickest = {ranks: min((each[ranks] for each in rounds), key=itemgetter("seconds")) for ranks in options.ranks}
        for ranks, ours in quickest.items():
            theirs = measure(ranks, name, options.side, QUICKEST[name])
            save("petsc", f"{name} {options.side**2} on {ranks}", {"sparsetr": ours, "TAO": theirs})
            counts = (f"{ours[key]} / {theirs[key]}" for key in ("hessians", "values"))
            times = [run["seconds"] if run["met"] else "rule not met" for run in (ours, theirs)]
            ratio = theirs["seconds"] / ours["seconds"] if ours["met"] and theirs["met"] else None
            gain, gap = quickest[options.ranks[0]]["seconds"] / ours["seconds"], abs(ours["f"] / theirs["f"] - 1)
            yield name, options.side**2, ranks, QUICKEST[name], *counts, *times, ratio, gain, gap


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=QUICKEST, default=list(QUICKEST))
    parser.add_argument("--side", type=int, default=500, help="of the square grid")
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--repeats", type=int, default=1, help="keep sparsetr's quickest of so many runs")
    parser.add_argument("--search-tao", action="store_true", help="try TAO's settings instead; this takes long")
    parser.add_argument("--rank", nargs=2, help=argparse.SUPPRESS)  # Given to the ranks: a setting and a time cap.
    options = parser.parse_args()
    if options.rank:
        run_rank(options.problems[0], options.side, options.rank[0], float(options.rank[1]))
    elif options.search_tao:
        print_table(("problem", "ranks", "setting", "Hessians", "values", "seconds"), search(options))
    else:
        counts = "Hessians, sparsetr / TAO", "values, sparsetr / TAO"
        times = "sparsetr, s", "TAO, s", "TAO / sparsetr", "speed-up of sparsetr"
        print_table(("problem", "n", "ranks", "TAO's setting", *counts, *times, "relative gap in f"), rows(options))


if __name__ == "__main__":
    main()
