"""`sparsetr.adapters.dolfinx` beside SNES `vinewtonrsls`, on the energies of the examples, on one rank and one thread.

Run it in the environment of `make test-femx`. sparsetr runs to its own stop, and SNES until its residual has fallen to
1e-8, with each of several linear solvers. The clock includes assembly, but no compiling.
"""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import runpy
import time
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from harness.report import PERF, argument_parser, print_table

from sparsetr.adapters import dolfinx

OBSTACLE, CONTACT = (
    runpy.run_path(str(PERF.parent / "examples" / f"dolfinx_{name}.py")) for name in ("obstacle", "contact")
)
# For each problem: its builder, its cells across, and the side that its bound is on.
PROBLEMS = {
    "obstacle": (OBSTACLE["membrane"], 500, "lower"),
    "contact in 2-D": (partial(CONTACT["block"], dimensions=2), 160, "upper"),
    "contact in 3-D": (CONTACT["block"], 24, "upper"),
}
ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-2, "ksp_max_it": 500}
SETTINGS = {
    "hypre": ITERATIVE | {"pc_type": "hypre"},
    "icc": ITERATIVE | {"pc_type": "icc"},
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}


def by_sparsetr(energy, u, held, bound, side):
    start = time.perf_counter()
    result = dolfinx.minimize(energy, u, held, bounds=(bound, None) if side == "lower" else (None, bound))
    return time.perf_counter() - start if result.success else np.inf, result.nit


def by_snes(setting, cap, energy, u, held, bound, side):
    options = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-8, "snes_stol": 0, "snes_max_it": 500} | SETTINGS[setting]
    if setting == "hypre" and u.ufl_shape == (3,):
        options["pc_hypre_boomeramg_strong_threshold"] = 0.5
    problem = NonlinearProblem(
        ufl.derivative(energy, u), u, bcs=[held], petsc_options_prefix=f"{setting}_", petsc_options=options
    )
    other = fem.Function(u.function_space)
    other.x.array[:] = np.inf if side == "lower" else -np.inf
    sides = (bound, other) if side == "lower" else (other, bound)
    for each in sides:
        each.x.array[:] = np.clip(each.x.array, -1e300, 1e300)
    problem.solver.setVariableBounds(*(each.x.petsc_vec for each in sides))
    start = time.perf_counter()

    def give_up(snes, *_):
        if time.perf_counter() - start > cap:
            snes.setConvergedReason(snes.ConvergedReason.DIVERGED_MAX_IT)

    problem.solver.setMonitor(give_up)
    problem.solve()
    seconds = time.perf_counter() - start
    return seconds if problem.solver.getConvergedReason() > 0 else np.inf, problem.solver.getIterationNumber()


def rows(options):
    for name, (build, cells, side) in PROBLEMS.items():
        cells = round(options.scale * cells)
        by_sparsetr(*build(cells // 2), side)
        runs = {}
        for solver in ("sparsetr", *SETTINGS):
            energy, u, *rest = build(cells)
            cap = min([options.time_cap, *(run[0] for peer, run in runs.items() if peer != "sparsetr")])
            run = (by_sparsetr if solver == "sparsetr" else partial(by_snes, solver, cap))(energy, u, *rest, side)
            runs[solver] = (*run, fem.assemble_scalar(fem.form(energy)))
        ours, best = runs.pop("sparsetr"), min(runs, key=runs.get)
        theirs = runs[best]
        counts, gap = f"{ours[1]} / {theirs[1]}", abs(ours[2] / theirs[2] - 1)
        yield name, u.x.array.size, best, counts, ours[0], theirs[0], theirs[0] / ours[0], gap


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the cells across by this")
    parser.add_argument("--time-cap", type=float, default=60.0, metavar="SECONDS")
    header = "problem", "n", "SNES's quickest solver", "iterations", "sparsetr, s", "SNES, s", "ratio", "gap in energy"
    print_table(header, rows(parser.parse_args()))


if __name__ == "__main__":
    main()
