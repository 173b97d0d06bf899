"""The half of a PETSc run that lives in the system's Python, beside petsc4py. tao.py starts it.

Arguments: a folder with a subfolder of arrays for each grid, the time cap, and a setting.
A setting is METHOD/PRECONDITIONER/KSP_RTOL. On several grids, a fourth part is the reduction asked of the coarser ones.
The method is one of TAO's, or "rsls" for SNES's `vinewtonrsls`, whose preconditioner "mg" is geometric multigrid.
"""

import signal
import sys
import time
from pathlib import Path

import numpy as np
from harness.rule import REDUCTION, Rule
from harness.sequencing import COARSEST_SIDE, interpolated
from petsc4py import PETSc
from scipy.sparse import csr_array, diags

UNLIMITED = 10**8  # Iterations and evaluations, so that only the rule or the time cap ends the run.


def ask(request: str) -> str:
    print(request, flush=True)
    return sys.stdin.readline()


def symmetric_matrix(indptr, indices, data):
    matrix = PETSc.Mat().createAIJWithArrays((indptr.size - 1,) * 2, (indptr, indices, data))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix


def finite_bounds(lower, upper):
    return [PETSc.Vec().createWithArray(np.clip(side, PETSc.NINFINITY, PETSc.INFINITY)) for side in (lower, upper)]


def set_linear_solver(ksp, preconditioner: str, rtol: str) -> None:
    ksp.getPC().setType("cholesky" if preconditioner == "mumps" else preconditioner)
    if preconditioner == "mumps":
        ksp.getPC().setFactorSolverType("mumps")
    ksp.setTolerances(rtol=float(rtol))


class Grid:
    """The arrays of one problem. Those in `shared` are also seen by the process that evaluates a nonlinear f."""

    def __init__(self, folder: Path, reduction: float) -> None:
        self.shared = {path.stem: np.load(path, mmap_mode="r+") for path in folder.glob("*.npy")}
        self.own = own = {name: np.array(array) for name, array in self.shared.items()}
        self.rule = Rule(own["x"], own["gradient"], own["lower"], own["upper"], reduction)


def tao_solver(grid: Grid, method: str, preconditioner: str, ksp_rtol: str):
    """Set TAO up, and return the function from a start to the answer."""
    own, shared = grid.own, grid.shared
    matrix = symmetric_matrix(own["indptr"], own["indices"], own["data"])
    x = PETSc.Vec().createWithArray(own["x"].copy())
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
        if grid.rule.check(x.array_r, tao.getGradient()[0].array_r):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    options = PETSc.Options()
    options["tao_max_it"] = options["tao_max_funcs"] = UNLIMITED
    tao = PETSc.TAO().create()
    tao.setType(method)
    tao.setObjectiveGradient(value_and_gradient, x.duplicate())
    tao.setHessian(hessian, matrix)
    tao.setVariableBounds(finite_bounds(own["lower"], own["upper"]))
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setConvergenceTest(convergence_test)
    tao.setFromOptions()
    set_linear_solver(tao.getKSP(), preconditioner, ksp_rtol)

    def solve(start):
        x.array_w[:] = start
        tao.solve(x)
        return x.array_r

    return solve


def snes_solver(grid: Grid, preconditioner: str, ksp_rtol: str):
    """Set `vinewtonrsls` up for a quadratic on a square grid, and return the function from a start to the answer.

    Geometric multigrid needs a DMDA whose side can be halved, so the grid lies in a slightly larger one.
    The other nodes are held on a bound, and so never enter a linear system.
    """
    own, side = grid.own, round(grid.own["x"].size ** 0.5)
    levels = max(1, round(np.log2(side / COARSEST_SIDE)))
    width = -(-(side + 1) // 2**levels) * 2**levels + 1
    inner = slice(1, side + 1), slice(1, side + 1)

    def padded(values, outside):
        whole = np.full((width, width), outside)
        whole[inner] = values.reshape(side, side)
        return whole.ravel()

    is_inner = padded(np.ones(side**2), 0.0)
    embedding = csr_array(diags(is_inner))[:, np.flatnonzero(is_inner)]
    whole = embedding @ csr_array((own["data"], own["indices"], own["indptr"])) @ embedding.T + diags(1 - is_inner)
    whole = csr_array(whole).sorted_indices()
    matrix = symmetric_matrix(whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data)
    dmda = PETSc.DMDA().create((width, width), stencil_width=1)
    x, linear = dmda.createGlobalVec(), PETSc.Vec().createWithArray(padded(own["linear"], 1.0))
    lower, upper = padded(own["lower"], 0.0), padded(own["upper"], 1.0)
    rule = Rule(padded(own["x"], 0.0), padded(own["gradient"], 1.0), lower, upper, grid.rule.target)

    def convergence_test(snes, iteration, norms):
        met = rule.check(x.array_r, snes.getFunction()[0].array_r)
        return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS if met else 0

    kind, _, smoother = preconditioner.partition("-")
    options = PETSc.Options()
    options["snes_linesearch_type"], options["snes_max_it"] = "basic", 1000
    options["snes_vi_zero_tolerance"] = 1e-14  # The default of 1e-8 is more than the rule allows on a fine grid.
    options["ksp_type"], options["pc_type"] = "cg", kind
    if kind == "mg":
        options["pc_mg_levels"], options["pc_mg_galerkin"] = levels + 1, "both"
        options["mg_levels_ksp_type"], options["mg_levels_ksp_max_it"] = "richardson", 1
        options["mg_levels_pc_type"] = smoother
    snes = PETSc.SNES().create()
    snes.setDM(dmda)
    snes.setType("vinewtonrsls")
    snes.setFunction(lambda snes, x, residual: matrix.multAdd(x, linear, residual), x.duplicate())
    snes.setJacobian(lambda *_: None, matrix)
    snes.setVariableBounds(*finite_bounds(lower, upper))
    snes.setFromOptions()
    snes.setConvergenceTest(convergence_test)
    snes.getKSP().setTolerances(rtol=float(ksp_rtol))

    def solve(start):
        x.array.reshape(width, width)[inner] = start.reshape(side, side)
        snes.solve(None, x)
        return x.array_r.reshape(width, width)[inner].ravel()

    return solve


def main(folder: Path, time_cap: float, setting: str) -> None:
    method, preconditioner, ksp_rtol, *coarse_reduction = setting.split("/")
    *coarser, finest = sorted(folder.iterdir(), key=lambda path: int(path.name))
    grids = [Grid(path, float(coarse_reduction[0])) for path in coarser] + [Grid(finest, REDUCTION)]
    if method == "rsls":
        solvers = [snes_solver(grid, preconditioner, ksp_rtol) for grid in grids]
    else:
        solvers = [tao_solver(grid, method, preconditioner, ksp_rtol) for grid in grids]

    signal.setitimer(signal.ITIMER_REAL, time_cap)
    start = time.perf_counter()
    x = solvers[0](grids[0].own["x"])
    for grid, solve in zip(grids[1:], solvers[1:], strict=True):
        x = solve(interpolated(x, grid.own["lower"], grid.own["upper"]))
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    grids[-1].shared["x"][:] = x
    print("done", seconds, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3])
