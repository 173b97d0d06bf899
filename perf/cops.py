"""Six problems of COPS 3.0 beside Ipopt. Both have exact sparse second derivatives, and stop by themselves."""

import time

import numpy as np
from harness.report import argument_parser, print_table
from inputs.cops import SIZES
from peers.programs import ipopt

import sparsetr


def compared(make, size, seconds):
    given = make(size)
    rows, calls = given["constraints"], []
    start = time.perf_counter()
    result = sparsetr.minimize(**given, threads=1, max_time=seconds)
    middle = time.perf_counter()
    x, success, _ = ipopt(
        lambda x: calls.append(None) or given["fun"](x),
        given["jac"],
        rows.lagrangian_hessian,
        given["x0"],
        given["bounds"],
        rows.fun,
        rows.jac,
        rows.lb,
        rows.ub,
        max_cpu_time=seconds,
    )
    theirs, values = time.perf_counter() - middle, rows.fun(x)
    violation = np.abs(values - np.clip(values, rows.lb, rows.ub)).max()
    ours = [f"{result.fun:.6g}" + "*" * (not result.success), result.constr_violation, result.nfev, middle - start]
    peer = [f"{given['fun'](x):.6g}" + "*" * (not success), float(violation), len(calls), theirs]
    return [f"{make.__name__} {size}", x.size, values.size, *ours, *peer]


if __name__ == "__main__":
    parser = argument_parser(__doc__ + " A star marks a run that did not succeed.")
    parser.add_argument("--size", type=int, choices=range(3), default=0, help="which of the three published sizes")
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--problems", nargs="+", default=[make.__name__ for make in SIZES])
    arguments = parser.parse_args()
    for make in SIZES:  # This compiles the kernels.
        sparsetr.minimize(**make(40), maxiter=2)
    chosen = [(make, sizes[arguments.size]) for make, sizes in SIZES.items() if make.__name__ in arguments.problems]
    print_table(
        ["", "unknowns", "rows", "f", "violation", "values", "s", "Ipopt: f", "violation", "values", "s"],
        (compared(make, size, arguments.seconds) for make, size in chosen),
    )
