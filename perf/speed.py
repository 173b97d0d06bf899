"""Time to the outside stopping rule: sparsetr beside PETSc TAO, L-BFGS-B and Ipopt.

Every run has a fresh process and a time cap, and stops when |x - P(x - g)|_2 has fallen to 1e-6 of its first
value. Rows are kept in perf/out/speed/, and a solver that is not run is shown from there:

    python perf/speed.py                                      # everything, and perf/out/speed.png
    python perf/speed.py --solvers sparsetr --sizes 1e6       # against the saved rows of the peers
    python perf/speed.py --search-tao --problems obstacle_3d --sizes 1e6
"""

import itertools
import math
import os

from harness.report import argument_parser, geometric_mean, output_path, print_table, save, saved
from harness.timing import measure
from peers import rivals, tao

# The sizes of each problem, with the METHOD/PRECONDITIONER/KSP_RTOL that --search-tao found quickest there.
TAO_SETTINGS = {
    "torsion": {62_500: "tron/hypre/0.01", 1e6: "tron/hypre/0.1"},
    "bearing": {62_500: "tron/icc/0.01", 1e6: "tron/icc/0.1"},
    "obstacle": {62_500: "tron/icc/0.1", 1e6: "tron/icc/0.1"},
    "minimal_surface": {62_500: "tron/icc/0.1", 1e6: "tron/hypre/0.1"},
    "obstacle_3d": {62_500: "gpcg/icc/0.1", 1e6: "gpcg/icc/0.1"},
    "triangles": {5e5: "tron/icc/0.1"},
    "quadratic_triangles": {2.5e5: "tron/icc/0.1"},
    "tetrahedra": {2.5e5: "gpcg/icc/0.1"},
    "contact_3d": {1e5: "tron/icc/0.01"},
}
TAO_CHOICES = (("tron", "gpcg"), ("hypre", "icc"), ("0.1", "0.01"))
FIVE_POINT = ("torsion", "bearing", "obstacle")
MEANS = (
    (FIVE_POINT, 62_500),
    (FIVE_POINT, 1e6),
    (("triangles", "quadratic_triangles", "tetrahedra", "contact_3d"), None),
)
OURS = ("sparsetr", "sparsetr-1")  # With its default threads, and with one. The peers have one.
SOLVERS = (*OURS, "TAO", "L-BFGS-B", "Ipopt")


def installed(solver: str) -> bool:
    return solver in OURS or (tao.installed() if solver == "TAO" else rivals.installed(solver))


def key(name: str, n: float) -> str:
    return f"{name} {n:.0f}"


def sizes(name: str, options) -> list[float]:
    return sorted(options.sizes or TAO_SETTINGS[name])


def cases(options) -> list[tuple[str, float]]:
    return [(name, n) for name in options.problems for n in sizes(name, options)]


def tao_setting(name: str, n: float) -> str:
    """That of the nearest size."""
    return TAO_SETTINGS[name][min(TAO_SETTINGS[name], key=lambda size: abs(math.log(size / n)))]


def run_all(solver: str, name: str, options) -> None:
    seconds_per_unknown = 0.0
    for n in sizes(name, options):
        job = {"TAO": f"TAO:{tao_setting(name, n)}", "sparsetr-1": "sparsetr"}.get(solver, solver)
        if seconds_per_unknown * n > options.time_cap:  # Time grows at least as fast as n.
            row = {"seconds": None, "ending": "not run"}
        else:
            row = measure(job, name, n, options.time_cap, solver != "sparsetr", options.repeats)
            seconds_per_unknown = (row["seconds"] or options.time_cap) / n
        save(f"speed/{solver}", key(name, n), row)


def search_tao(options) -> None:
    def rows():
        for name, n in cases(options):
            best = options.time_cap
            settings = ["/".join(choice) for choice in itertools.product(*TAO_CHOICES)]
            for setting in sorted(settings, key=lambda setting: setting != tao_setting(name, n)):
                if setting.startswith("gpcg") and name == "minimal_surface":  # GPCG is for quadratics.
                    continue
                row = measure(f"TAO:{setting}", name, n, round(best, 2), one_thread=True)
                best = min(best, row["seconds"] or best)
                yield name, f"{n:.0f}", setting, row["seconds"] or row["ending"]

    print_table(("problem", "n", "setting", "seconds"), rows())


def print_times(results: dict[str, dict], options) -> None:
    def seconds(solver, name, n):
        return results[solver].get(key(name, n), {}).get("seconds")

    def speed_up(solver, name, n):
        ours, theirs = seconds(solver, name, n), seconds("TAO", name, n)
        return theirs / ours if ours and theirs else None

    table = []
    for name, n in cases(options):
        rows = [results[solver].get(key(name, n), {}) for solver in SOLVERS]
        times = [row.get("seconds") or row.get("ending") for row in rows]
        ratios = [speed_up(solver, name, n) for solver in OURS]
        products = rows[0].get("seconds") and round(rows[0]["seconds"] / rows[0]["product"])
        table.append((name, f"{n:.0f}", tao_setting(name, n), rows[0].get("nit"), products, *times, *ratios))
    ours, ratios = ("sparsetr's iterations", "its time in products"), [f"TAO / {solver}" for solver in OURS]
    print_table(("problem", "n", "TAO's setting", *ours, *(f"{solver}, s" for solver in SOLVERS), *ratios), table)
    for (names, n), solver in itertools.product(MEANS, OURS):
        if all(ratios := [speed_up(solver, name, n or min(TAO_SETTINGS[name])) for name in names]):
            where = ", ".join(names) + (f" at {n:.0f}" if n else "")
            print(f"TAO / {solver}, geometric mean over {where}: {geometric_mean(ratios):.1f}.")
    print(f"sparsetr has its default threads on {os.cpu_count()} cores. sparsetr-1 and each peer have one core.")
    if warm_ups := [row["warm_up"] for solver in OURS for row in results[solver].values() if "warm_up" in row]:
        low, high = min(warm_ups), max(warm_ups)
        print(f"Not counted: a small solve that loads or compiles the kernels, {low:.1f} to {high:.1f} s.")


def plot(results: dict[str, dict], options) -> None:
    from matplotlib.figure import Figure

    timed = {
        solver: [results[solver].get(key(*case), {}).get("seconds") for case in cases(options)] for solver in SOLVERS
    }
    figure = Figure(figsize=(8, 1.2 + 0.3 * len(cases(options))), layout="constrained")
    axes, labels = figure.subplots(), [f"{name}, {n:,.0f}" for name, n in cases(options)]
    for solver, marker in zip(SOLVERS, "o.s^v", strict=True):
        if any(timed[solver]):
            label = "sparsetr, one thread" if solver == "sparsetr-1" else solver
            axes.semilogx([seconds or math.nan for seconds in timed[solver]], labels, marker, label=label)
    axes.set(xlabel="seconds")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(SOLVERS), frameon=False)
    figure.savefig(output_path("speed.png"), dpi=110)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS, help="none: only report")
    parser.add_argument("--problems", nargs="+", choices=TAO_SETTINGS, default=list(TAO_SETTINGS))
    parser.add_argument("--sizes", nargs="+", type=float, metavar="N", help="in place of each problem's own")
    parser.add_argument("--time-cap", type=float, default=120, metavar="SECONDS")
    parser.add_argument("--repeats", type=int, default=1, help="keep the quickest of so many runs")
    parser.add_argument("--search-tao", action="store_true", help="time each of TAO's settings instead")
    options = parser.parse_args()
    if options.search_tao:
        return search_tao(options) if installed("TAO") else parser.error("TAO is not installed")

    missing = [solver for solver in options.solvers if not installed(solver)]
    solvers = [solver for solver in options.solvers if solver not in missing]
    for name, solver in itertools.product(options.problems, solvers):
        run_all(solver, name, options)
    wanted = {key(name, n) for name, n in cases(options)}
    results = {solver: saved(f"speed/{solver}", wanted) for solver in SOLVERS}
    print_times(results, options)
    if any(row.get("ending") == "not run" for rows in results.values() for row in rows.values()):
        print("Not run: the time at a smaller size, scaled by n, is already over the cap.")
    if earlier := [solver for solver in SOLVERS if results[solver] and solver not in solvers]:
        print(f"From an earlier run: {', '.join(earlier)}.")
    if missing:
        print(f"Not installed: {', '.join(missing)}.")
    plot(results, options)


if __name__ == "__main__":
    main()
