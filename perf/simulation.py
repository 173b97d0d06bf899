"""Calls of an expensive model: sparsetr without an assembled Hessian, beside L-BFGS-B.

Every run stops when |x - P(x - g)|_2 has fallen to 1e-6 of its first value. The control problem is

    min |S u - y|^2 / 2 + alpha |u|^2 / 2   subject to   |u| <= 30,

in the norm of L2, where S inverts the Laplacian on the unit square. A value costs one solve with S, the
gradient at the same point one more, and a Hessian product two.
"""

import dataclasses
import time
from collections import Counter

import numpy as np
from harness.report import argument_parser, print_table
from harness.rule import Rule
from peers import rivals
from scipy.sparse.linalg import splu

from sparsetr import problems
from sparsetr.problems.problem import box
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes

CONTROL_GRID = 63
CONTROL_LIMIT = 30.0
WARM_UP_GRID = 120  # Large enough to load the same kernels as the timed runs.


def control(alpha: float, calls: Counter) -> problems.Problem:
    h, (x, y) = interior_nodes(CONTROL_GRID)
    target = (np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.exp(2 * x) / 6).ravel()
    factors = splu(diffusion_matrix((CONTROL_GRID, CONTROL_GRID), (h**-2, h**-2)).tocsc())
    latest = {}

    def solve(source):
        calls["solves"] += 1
        return factors.solve(source)

    def misfit(u):
        if not np.array_equal(latest.get("u"), u):
            latest.update(u=u.copy(), misfit=solve(u) - target)
        return latest["misfit"]

    return problems.Problem(
        f"control, alpha = {alpha:g}",
        fun=lambda u: h**2 * np.sum(misfit(u) ** 2 + alpha * u**2) / 2,
        jac=lambda u: h**2 * (solve(misfit(u)) + alpha * u),
        x0=np.zeros(target.size),
        bounds=box(-CONTROL_LIMIT, CONTROL_LIMIT, target.shape),
        hessp=lambda u, v: h**2 * (solve(solve(v)) + alpha * v),
    )


def run(build, solver: str) -> Counter | None:
    """The calls and seconds of `solver` on ``build(calls)``, or None if sparsetr stops short of the rule."""
    calls = Counter()
    problem, rule = build(calls), Rule.of(build(Counter()))

    def jac(x):
        calls["gradients"] += 1
        return problem.jac(x)

    counted = dataclasses.replace(problem, jac=jac)
    pattern = problem.hess(problem.x0) != 0 if solver == "hess_sparsity" else None
    start = time.perf_counter()
    if solver == "L-BFGS-B":
        rivals.lbfgsb(counted, rule.check)
    else:
        hessp = None if solver == "gradients" else problem.hessp
        keywords = {"tol": 0, "maxiter": rivals.UNLIMITED, "callback": rule.callback}
        counted.solve(hess=None, hessp=hessp, hess_sparsity=pattern, **keywords)
    calls["seconds"] = time.perf_counter() - start
    if not rule.met and solver == "L-BFGS-B":
        print(
            f"L-BFGS-B gave up on {problem.name} at a reduction of {rule.reduction:.1e}. Its cost is counted to there."
        )
        return calls
    return calls if rule.met else None


def beside(ours: Counter | None, theirs: Counter | None, cost: str) -> tuple:
    """Their cost, ours, and ours over theirs."""
    costs = [calls[cost] if calls else "stopped short" for calls in (theirs, ours)]
    return *costs, costs[1] / costs[0] if ours and theirs else None


def main() -> None:
    parser = argument_parser(__doc__)
    comparisons = ("solves", "time", "gradients")
    parser.add_argument("--comparisons", nargs="+", choices=comparisons, default=comparisons)
    parser.add_argument("--alphas", nargs="*", type=float, default=[1e-4, 1e-6, 1e-8])
    parser.add_argument("--grid", type=int, default=300, help="of the torsion problem")
    options = parser.parse_args()

    controls = {f"control, alpha = {a:g}": lambda calls, a=a: control(a, calls) for a in options.alphas}
    torsion = f"torsion, {options.grid} x {options.grid}"
    builders = controls | {torsion: lambda calls: problems.get("torsion", grid=options.grid)}
    needed = controls if set(options.comparisons) == {"solves"} else builders
    peer = {name: run(build, "L-BFGS-B") for name, build in needed.items()}

    if "solves" in options.comparisons:
        rows = ((name, *beside(run(builders[name], "hessp"), peer[name], "solves")) for name in controls)
        print_table(("PDE solves", "L-BFGS-B", "sparsetr from hessp", "ratio"), rows)
    if "time" in options.comparisons:
        rows = []
        for solver in ("hessp", "hess_sparsity"):
            run(lambda calls: problems.get("torsion", grid=min(options.grid, WARM_UP_GRID)), solver)
            *seconds, ratio = beside(run(builders[torsion], solver), peer[torsion], "seconds")
            rows.append((f"sparsetr with {solver}", *seconds, ratio and 1 / ratio))
        print_table((torsion, "L-BFGS-B, s", "sparsetr, s", "times faster"), rows)
    if "gradients" in options.comparisons:
        rows = ((name, *beside(run(builders[name], "gradients"), peer[name], "gradients")) for name in builders)
        print_table(("gradient calls", "L-BFGS-B", "sparsetr from gradients alone", "ratio"), rows)


if __name__ == "__main__":
    main()
