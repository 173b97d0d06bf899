"""PETSc's `vinewtonrsls` on a sequence of quadratics. This runs in the system's Python, as tao_process.py does.

Arguments: an .npz file of the sequence, and the largest error in x that counts as solved.
It prints the least time of all settings that are so accurate, and that setting. Filling the matrix is not timed.
"""

import itertools
import sys
import time

import numpy as np
from petsc4py import PETSc

SOLVERS = [("cg", "icc", rtol) for rtol in (1e-1, 1e-2, 1e-4, 1e-8)]
SOLVERS += [("cg", "hypre", 1e-2), ("cg", "jacobi", 1e-2), ("preonly", "cholesky", 0.0)]
SEARCHES = ("basic", "bt")
# The final residual, over the norm of c. The first that is accurate enough is taken.
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)


def run(data, solver, search, tolerance, allowed, time_cap):
    """Return the time, which is infinite beyond the cap, or None if a step is not accurate enough."""
    n, entries = data["x0"].size, data["entries"][0].copy()
    matrix = PETSc.Mat().createAIJWithArrays((n, n), (data["indptr"], data["indices"], entries))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    x, c, lower, upper = (PETSc.Vec().createWithArray(data["x0"].copy()) for _ in range(4))
    PETSc.Options()["snes_linesearch_type"] = search
    snes = PETSc.SNES().create()
    snes.setType("vinewtonrsls")
    snes.setFunction(lambda snes, x, residual: matrix.multAdd(x, c, residual), x.duplicate())
    snes.setJacobian(lambda *_: None, matrix)
    snes.getKSP().setType(solver[0])
    snes.getKSP().getPC().setType(solver[1])
    snes.getKSP().setTolerances(rtol=solver[2])
    snes.setFromOptions()
    seconds = 0.0
    for k, answer in enumerate(data["answer"]):
        entries[:], c.array[:] = data["entries"][k], data["c"][k]
        lower.array[:], upper.array[:] = np.clip([data["lower"][k], data["upper"][k]], PETSc.NINFINITY, PETSc.INFINITY)
        matrix.assemble()
        snes.setTolerances(rtol=0, stol=0, atol=tolerance * c.norm(), max_it=500)
        start = time.perf_counter()
        snes.setVariableBounds(lower, upper)
        snes.solve(None, x)
        if (seconds := seconds + time.perf_counter() - start) > time_cap:
            return np.inf
        if not np.abs(x.array_r - answer).max() <= allowed * np.abs(answer).max():
            return None
    return seconds


def main(path, allowed):
    data, best = dict(np.load(path)), (np.inf, None)
    for solver, search in itertools.product(SOLVERS, SEARCHES):
        for tolerance in TOLERANCES:
            if (seconds := run(data, solver, search, tolerance, allowed, best[0])) is not None:
                best = min(best, (seconds, (solver, search, tolerance)), key=lambda pair: pair[0])
                break
    solver, search, tolerance = best[1]
    seconds = min(best[0], *(run(data, solver, search, tolerance, allowed, np.inf) for _ in range(2)))
    print(seconds, "/".join(map(str, (*solver, search, tolerance))))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
