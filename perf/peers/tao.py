"""PETSc's TAO, or its SNES, on a gallery problem.

Debian's petsc4py (python3-petsc4py-real) works only in Debian's Python, which cannot import sparsetr. So TAO
runs there, and arrays pass through memory-mapped files. PETSc evaluates a quadratic by itself. For any other
problem it calls back, so that it has the same compiled derivatives as every other solver.

TAO_PYTHON names another interpreter that has petsc4py, and PETSC_DIR another PETSc.
"""

import os
import signal
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness.report import PERF

PYTHON = os.environ.get("TAO_PYTHON", "/usr/bin/python3")


def installed() -> bool:
    command = [PYTHON, "-c", "from petsc4py import PETSc"]
    return Path(PYTHON).exists() and not subprocess.run(command, env=environment(), capture_output=True).returncode


def solve(grids, setting: str, time_cap: float) -> tuple[np.ndarray, float]:
    """The iterate that meets the outside rule on the last problem, and PETSc's seconds. Raises TimeoutError at the cap.

    Any earlier problems are the same quadratic on coarser grids.
    """
    problem = grids[-1]
    with tempfile.TemporaryDirectory() as folder:
        for level, grid in enumerate(grids):
            _write(grid, finest := Path(folder, str(level)))
        x, gradient, data = (np.load(finest / f"{name}.npy", "r+") for name in ("x", "gradient", "data"))
        command = [PYTHON, "-m", "peers.tao_process", folder, str(time_cap), setting]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=PERF, env=environment(), **pipes) as process:
            for line in process.stdout:
                match line.split():
                    case ["gradient"]:
                        gradient[:] = problem.jac(x)
                        print(problem.fun(x), file=process.stdin, flush=True)
                    case ["hessian"]:
                        data[:] = problem.hess(x).data
                        print(file=process.stdin, flush=True)
                    case ["done", seconds]:
                        return np.array(x), float(seconds)
    if process.returncode == -signal.SIGALRM:
        raise TimeoutError
    raise RuntimeError(f"TAO ended with exit code {process.returncode}")


def _write(problem, folder: Path) -> None:
    matrix = problem.hess(problem.x0)
    arrays = {"x": problem.x0, "gradient": problem.jac(problem.x0)}
    arrays |= {"lower": problem.bounds.lb, "upper": problem.bounds.ub}
    arrays |= {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    if problem.quadratic is not None:
        arrays["linear"] = problem.quadratic[1]
    folder.mkdir()
    for name, array in arrays.items():
        np.save(folder / name, array)


def environment() -> dict[str, str]:
    debian = max(Path("/usr/lib/petscdir").glob("petsc*/*-real"), default=None)
    found = {"PETSC_DIR": str(debian)} if debian and "TAO_PYTHON" not in os.environ else {}
    return found | dict(os.environ)
