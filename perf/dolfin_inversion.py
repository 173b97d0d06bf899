"""The PDE solves and the time of examples/dolfin_inversion.py, by sparsetr and by dolfin-adjoint's own `minimize`.

Run it where dolfin-adjoint is, such as in the environment of `make test-fem`. The outside rule of harness/rule.py
is applied to every gradient that the tape gives, whichever solver has asked for it. Solves are counted inside the
tape's blocks. The clock leaves out the compiling of forms and kernels, which a small run does beforehand.
"""

import runpy
import time
from collections import Counter
from contextlib import suppress

import dolfin
import dolfin_adjoint
from dolfin_adjoint_common.blocks.solving import GenericSolveBlock
from harness.report import PERF, argument_parser, print_table, save
from harness.rule import REDUCTION, Rule

from sparsetr.adapters import pyadjoint

EXAMPLE = runpy.run_path(str(PERF.parent / "examples" / "dolfin_inversion.py"))
BOUNDS = EXAMPLE["BOUNDS"]
# The method of a block in which each kind of solve takes place, once a call.
KINDS = {
    "forward": "recompute_component",
    "adjoint": "prepare_evaluate_adj",
    "tangent": "evaluate_tlm_component",
    "second-order adjoint": "prepare_evaluate_hessian",
}
EARLY = 1e-3  # A looser reduction, at which the solves are noted too.
MOST_ITERATIONS = 3000
SOLVES = Counter()


class RuleMet(Exception):
    pass


def count_solves() -> None:
    def counting(kind, method):
        def counted(*arguments, **keywords):
            SOLVES[kind] += 1
            return method(*arguments, **keywords)

        return counted

    for kind, name in KINDS.items():
        setattr(GenericSolveBlock, name, counting(kind, getattr(GenericSolveBlock, name)))


def lbfgsb(pairs: int):
    # With its own tolerances it stops at the start, where no entry of the gradient reaches gtol.
    options = {"ftol": 0, "gtol": 0, "maxcor": pairs, "maxiter": MOST_ITERATIONS}
    return lambda functional: dolfin_adjoint.minimize(functional, bounds=BOUNDS, options=options)


SOLVERS = {
    "sparsetr": lambda functional: pyadjoint.minimize(functional, bounds=BOUNDS),
    "L-BFGS-B": lbfgsb(10),
    "L-BFGS-B, 30 pairs": lbfgsb(30),
}


def measure(solver: str, cells: int, weight: float = 1e-6) -> dict:
    dolfin_adjoint.set_working_tape(dolfin_adjoint.Tape())
    functional = EXAMPLE["record"](cells, weight)[0]
    x0 = functional.controls[0].tape_value().vector().get_local()
    rule, row = Rule(x0, functional.derivative().vector().get_local(), *BOUNDS), {}

    def watch(value, derivatives, values):
        met = rule.check(values[0].vector().get_local(), derivatives[0].vector().get_local())
        if rule.reduction <= EARLY:
            row.setdefault("early", SOLVES.total())
        row.update(solves=dict(SOLVES), seconds=time.perf_counter() - start, f=float(value), reduction=rule.reduction)
        if met:
            raise RuleMet
        return derivatives

    functional.derivative_cb_post = watch
    SOLVES.clear()
    start = time.perf_counter()
    with suppress(RuleMet):
        SOLVERS[solver](functional)
    return row


def rows(options):
    measure("sparsetr", 8)
    for cells in options.cells:
        for solver in SOLVERS:
            row = measure(solver, cells, options.weight)
            save("dolfin_inversion", f"{solver} at {cells}", row)
            solves = [row["solves"].get(kind, 0) for kind in KINDS]
            total = (
                sum(solves) if row["reduction"] <= REDUCTION else f"{sum(solves)}, stopped at {row['reduction']:.0e}"
            )
            yield (cells + 1) ** 2, solver, *solves, total, row.get("early"), row["seconds"], f"{row['f']:.8e}"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--cells", nargs="+", type=int, default=[24, 48, 96], help="along each side of the mesh")
    parser.add_argument("--weight", type=float, default=1e-6, help="of the regulariser")
    options = parser.parse_args()
    dolfin.set_log_level(dolfin.LogLevel.WARNING)
    count_solves()
    print_table(("n", "solver", *KINDS, "all solves", f"solves to {EARLY:g}", "seconds", "f"), rows(options))


if __name__ == "__main__":
    main()
