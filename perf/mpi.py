"""Time and memory per rank of a matrix-free problem on 1 and 2 MPI ranks, with one thread each.

The problem is a membrane on a nonlinear elastic bed, between two plates: minimise the sum over a square grid
of TENSION |grad u|^2 / 2 + u^2 / 2 + u^4 / 4 - load u, for |u| <= 1/2. It is cut into strips of rows, and
the solver has `hessp` and its defaults. The clock leaves out imports, set-up and the loading of kernels,
which a small solve does beforehand. Net memory is the peak less the peak after that small solve.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from harness.report import argument_parser, print_table, save

import sparsetr

TENSION = 100.0  # In grid units, so the condition number is about 800 at every size.
WARM_UP_SIDE = 40
TIME_CAP = 900  # Seconds: far above any healthy run.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Strip:
    """One rank's rows of the problem."""

    def __init__(self, side: int) -> None:
        from mpi4py import MPI

        self.comm = comm = MPI.COMM_WORLD
        self._below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
        self._above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
        nodes = np.arange(1, side + 1) / (side + 1)
        own = np.array_split(nodes, comm.size)[comm.rank]
        self._shape = own.size, side
        self._load = np.outer(np.sin(3 * np.pi * own), np.sin(4 * np.pi * nodes)).ravel()
        self._halo = np.zeros((2, side))

    def solve(self):
        start = np.zeros_like(self._load)
        return sparsetr.minimize(self.fun, start, jac=True, hessp=self.hessp, bounds=(-0.5, 0.5), comm=self.comm)

    def fun(self, u):
        linear, cube = self._tension(u) + u, u * u * u
        return self.comm.allreduce(u @ (linear / 2 + cube / 4 - self._load)), linear + cube - self._load

    def hessp(self, u, v):
        return self._tension(v) + (1 + 3 * u * u) * v

    def _tension(self, u):
        u = u.reshape(self._shape)
        self.comm.Sendrecv(u[-1], self._above, recvbuf=self._halo[0], source=self._below)
        self.comm.Sendrecv(u[0], self._below, recvbuf=self._halo[1], source=self._above)
        out = 4 * u
        out[1:] -= u[:-1]
        out[:-1] -= u[1:]
        out[:, 1:] -= u[:, :-1]
        out[:, :-1] -= u[:, 1:]
        out[0] -= self._halo[0]
        out[-1] -= self._halo[1]
        out *= TENSION
        return out.ravel()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def run_rank(side: int) -> None:
    Strip(WARM_UP_SIDE).solve()
    bare, strip = peak_megabytes(), Strip(side)
    strip.comm.Barrier()
    start = time.perf_counter()
    result = strip.solve()
    own = time.perf_counter() - start, peak_megabytes(), peak_megabytes() - bare
    worst = np.max(strip.comm.allgather(own), axis=0).tolist()
    if not result.success:
        sys.exit(result.message)
    if strip.comm.rank == 0:
        row = dict(zip(("seconds", "peak", "net"), worst, strict=True))
        print(json.dumps(row | {"nit": int(result.nit), "nhev": int(result.nhev), "fun": result.fun}))


def measure(ranks: int, side: int) -> dict:
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=search) or sys.exit("No mpiexec: pip install mpi4py mpich")
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, "--side", str(side)]
    job = subprocess.run(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, timeout=TIME_CAP, check=True)
    return json.loads(job.stdout.splitlines()[-1])


def rows(options):
    side, first = round(options.size**0.5), None
    measure(1, WARM_UP_SIDE)  # Compiling kernels in a measured process would raise its bare peak.
    for ranks in options.ranks:
        run = min((measure(ranks, side) for _ in range(options.repeats)), key=lambda run: run["seconds"])
        save("mpi", f"{side**2} on {ranks}", run)
        first = first or run
        counts = ranks, side**2, run["nit"], run["nhev"], f"{run['fun']:.10g}"
        yield *counts, run["seconds"], first["seconds"] / run["seconds"], run["peak"], run["net"]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--size", type=float, default=1e6, metavar="N", help="unknowns")
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--repeats", type=int, default=1, help="keep the quickest of so many runs")
    parser.add_argument("--side", type=int, help=argparse.SUPPRESS)  # Given to the ranks.
    options = parser.parse_args()
    if options.side:
        run_rank(options.side)
    else:
        header = "ranks", "n", "iterations", "products", "f", "seconds", "speed-up"
        print_table((*header, "peak MB per rank", "net MB per rank"), rows(options))


if __name__ == "__main__":
    main()
