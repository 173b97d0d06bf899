"""What the bounds cost: sparsetr with its defaults, against one solve of the same matrix without bounds.

That solve is pyamg's Ruge-Stuben set-up, and conjugate gradients to a relative residual of 1e-6. Peak
memory is that of the whole process: interpreter, libraries, problem and solver.
"""

from harness.report import argument_parser, print_table
from harness.timing import measure

PROBLEMS = ("torsion", "bearing", "obstacle")
TIME_CAP = 300  # Seconds: far above any healthy run.


def row(name: str, options) -> tuple:
    n = options.grid**2
    ours = measure("defaults", name, n, TIME_CAP, options.one_thread, options.repeats)
    plain = measure("pyamg", name, n, TIME_CAP, options.one_thread, options.repeats)
    if not (ours["seconds"] and plain["seconds"]):
        return name, ours.get("ending") or f"pyamg: {plain['ending']}"
    times = ours["seconds"], plain["seconds"], ours["seconds"] / plain["seconds"]
    return name, f"{ours['fun']:.10g}", ours["nit"], ours["cg_niter"], *times, ours["peak_bytes"] / 1e6


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--grid", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3, help="keep the quickest of so many runs")
    parser.add_argument("--one-thread", action="store_true")
    options = parser.parse_args()
    header = ("problem", "f", "iterations", "CG steps", "sparsetr, s", "pyamg, s", "ratio", "peak MB")
    print_table(header, (row(name, options) for name in options.problems))


if __name__ == "__main__":
    main()
