"""The half of a TAO run that lives in the system's Python, beside petsc4py. tao.py starts it.

Arguments: the folder of arrays, the time cap, and a setting of the form METHOD/PRECONDITIONER/KSP_RTOL.
"""

import signal
import sys
import time
from pathlib import Path

import numpy as np
from harness.rule import Rule
from petsc4py import PETSc

UNLIMITED = 10**8  # Iterations and evaluations, so that only the rule or the time cap ends the run.


def ask(request: str) -> str:
    print(request, flush=True)
    return sys.stdin.readline()


def main(folder: Path, time_cap: float, setting: str) -> None:
    shared = {path.stem: np.load(path, mmap_mode="r+") for path in folder.glob("*.npy")}
    own = {name: np.array(array) for name, array in shared.items()}
    rule = Rule(own["x"], own["gradient"], own["lower"], own["upper"])
    n = own["x"].size
    matrix = PETSc.Mat().createAIJWithArrays((n, n), (own["indptr"], own["indices"], own["data"]))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    x = PETSc.Vec().createWithArray(own["x"])
    bounds = [np.clip(own[side], PETSc.NINFINITY, PETSc.INFINITY) for side in ("lower", "upper")]
    linear = PETSc.Vec().createWithArray(own["linear"]) if "linear" in own else None

    def value_and_gradient(tao, x, gradient):
        if linear is not None:
            matrix.multAdd(x, linear, gradient)
            return (x.dot(gradient) + x.dot(linear)) / 2
        shared["x"][:] = x.array_r
        value = float(ask("gradient"))
        gradient.array_w[:] = shared["gradient"]
        return value

    def hessian(tao, x, matrix, preconditioning_matrix):
        if linear is None:
            shared["x"][:] = x.array_r
            ask("hessian")
            own["data"][:] = shared["data"]
            matrix.assemble()

    def convergence_test(tao):
        if rule.check(x.array_r, tao.getGradient()[0].array_r):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    method, preconditioner, ksp_rtol = setting.split("/")
    options = PETSc.Options()
    options["tao_max_it"] = options["tao_max_funcs"] = UNLIMITED
    tao = PETSc.TAO().create()
    tao.setType(method)
    tao.setObjectiveGradient(value_and_gradient, x.duplicate())
    tao.setHessian(hessian, matrix)
    tao.setVariableBounds([PETSc.Vec().createWithArray(side) for side in bounds])
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setConvergenceTest(convergence_test)
    tao.setFromOptions()
    tao.getKSP().getPC().setType(preconditioner)
    tao.getKSP().setTolerances(rtol=float(ksp_rtol))

    signal.setitimer(signal.ITIMER_REAL, time_cap)
    start = time.perf_counter()
    tao.solve(x)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    shared["x"][:] = x.array_r
    print("done", seconds, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3])
