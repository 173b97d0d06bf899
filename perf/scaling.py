"""Time and memory per unknown as the grid is refined, with sparsetr's defaults.

Peak memory is that of the whole process, so the interpreter and its libraries dominate at small sizes.
"""

from harness.report import argument_parser, print_table
from harness.timing import measure
from speed import FIVE_POINT, TAO_SETTINGS

TIME_CAP = 900  # Seconds: far above any healthy run.


def rows(options):
    for name in options.problems:
        first = None
        for n in options.sizes:
            run = measure("defaults", name, n, TIME_CAP, options.one_thread, options.repeats)
            if not run["seconds"]:
                yield name, f"{n:.0f}", run["ending"]
                continue
            microseconds = 1e6 * run["seconds"] / run["n"]
            first = first or microseconds
            times = run["seconds"], microseconds, microseconds / first
            yield name, run["n"], run["nit"], run["cg_niter"], *times, run["peak_bytes"] / run["n"]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=TAO_SETTINGS, default=FIVE_POINT)
    parser.add_argument("--sizes", nargs="+", type=float, default=[1e5, 1e6, 1e7], metavar="N")
    parser.add_argument("--repeats", type=int, default=1, help="keep the quickest of so many runs")
    parser.add_argument("--one-thread", action="store_true")
    header = ("problem", "n", "iterations", "CG steps", "seconds", "microseconds per unknown", "growth")
    print_table((*header, "peak bytes per unknown"), rows(parser.parse_args()))


if __name__ == "__main__":
    main()
