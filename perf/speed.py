"""Time to the outside stopping rule: sparsetr beside PETSc's TAO and SNES, L-BFGS-B and Ipopt.

Every run has a fresh process and a time cap, and stops when |x - P(x - g)|_2 has fallen to 1e-6 of its first
value. A solver whose name ends in "-seq" solves on a sequence of grids, and starts each from the last one's answer.
Rows are kept in perf/out/speed/, and a solver that is not run is shown from there:

    python perf/speed.py                                      # everything, and perf/out/speed.png
    python perf/speed.py --solvers sparsetr --sizes 1e6       # against the saved rows of the peers
    python perf/speed.py --search --solvers TAO --problems obstacle_3d --sizes 1e6
"""

import itertools
import math
import os

from harness.report import argument_parser, geometric_mean, output_path, print_table, save, saved
from harness.timing import measure
from peers import rivals, tao

# The sizes of each problem, with the METHOD/PRECONDITIONER/KSP_RTOL that --search found quickest there.
TAO_SETTINGS = {
    "torsion": {62_500: "tron/hypre/0.01", 1e6: "tron/hypre/0.1"},
    "bearing": {62_500: "tron/icc/0.01", 1e6: "tron/icc/0.1"},
    "obstacle": {62_500: "tron/icc/0.1", 1e6: "tron/icc/0.1"},
    "minimal_surface": {62_500: "tron/icc/0.1", 1e6: "tron/hypre/0.1"},
    "obstacle_3d": {62_500: "gpcg/icc/0.1", 1e6: "gpcg/icc/0.1"},
    "triangles": {5e5: "tron/icc/0.1"},
    "quadratic_triangles": {2.5e5: "tron/icc/0.1"},
    "tetrahedra": {2.5e5: "gpcg/icc/0.1"},
    "delaunay": {1.5e5: "gpcg/icc/0.01"},
    "contact_3d": {1e5: "tron/icc/0.01"},
    "beam": {1.4e5: "tron/icc/0.01"},
}
# The same for the solvers with grid sequencing, followed by the reduction on the coarser grids.
SEQUENCED_SETTINGS = {
    "TAO-seq": {"torsion": "tron/hypre/0.1/1e-5", "bearing": "tron/hypre/0.1/1e-4", "obstacle": "gpcg/hypre/0.1/1e-4"},
    "SNES-seq": {
        "torsion": "rsls/mg-icc/0.1/1e-6",
        "bearing": "rsls/mg-sor/0.1/1e-4",
        "obstacle": "rsls/mg-sor/0.1/1e-4",
    },
}
COARSE_REDUCTIONS = ("1e-4", "1e-5", "1e-6")
CHOICES = {
    "TAO": (("tron", "gpcg"), ("hypre", "icc", "mumps"), ("0.1", "0.01")),
    "TAO-seq": (("tron", "gpcg"), ("hypre", "icc"), ("0.3", "0.1", "0.01"), COARSE_REDUCTIONS),
    "SNES-seq": (("rsls",), ("mg-sor", "mg-icc", "hypre", "icc"), ("0.3", "0.1", "0.01"), COARSE_REDUCTIONS),
}
FIVE_POINT = ("torsion", "bearing", "obstacle")
MESHES = ("triangles", "quadratic_triangles", "tetrahedra", "delaunay", "contact_3d", "beam")
# With its default threads, with one, and with grid sequencing. The peers have one thread.
OURS = {"sparsetr": "sparsetr", "sparsetr-1": "sparsetr", "sparsetr-seq": "sparsetr:1e-5"}
SOLVERS = (*OURS, *CHOICES, "L-BFGS-B", "Ipopt")
# The problems, their size, our solvers, and the peers of which the quickest counts.
MEANS = (
    (FIVE_POINT, 1e6, tuple(OURS), tuple(SEQUENCED_SETTINGS)),
    (FIVE_POINT, 1e6, ("sparsetr", "sparsetr-1"), ("TAO",)),
    (FIVE_POINT, 62_500, ("sparsetr",), tuple(SEQUENCED_SETTINGS)),
    (FIVE_POINT, 62_500, ("sparsetr",), ("TAO",)),
    (MESHES, None, ("sparsetr", "sparsetr-1"), ("TAO",)),
)


def installed(solver: str) -> bool:
    return solver in OURS or (tao.installed() if solver in CHOICES else rivals.installed(solver))


def applies(solver: str, name: str) -> bool:
    return name in FIVE_POINT or not solver.endswith("-seq")


def key(name: str, n: float) -> str:
    return f"{name} {n:.0f}"


def sizes(name: str, options) -> list[float]:
    return sorted(options.sizes or TAO_SETTINGS[name])


def cases(options) -> list[tuple[str, float]]:
    return [(name, n) for name in options.problems for n in sizes(name, options)]


def setting_of(solver: str, name: str, n: float) -> str:
    """For TAO from a cold start, that of the nearest size."""
    if solver in SEQUENCED_SETTINGS:
        return SEQUENCED_SETTINGS[solver][name]
    return TAO_SETTINGS[name][min(TAO_SETTINGS[name], key=lambda size: abs(math.log(size / n)))]


def run_all(solver: str, name: str, options) -> None:
    seconds_per_unknown = 0.0
    for n in sizes(name, options):
        job = f"PETSc:{setting_of(solver, name, n)}" if solver in CHOICES else OURS.get(solver, solver)
        if seconds_per_unknown * n > options.time_cap:  # Time grows at least as fast as n.
            row = {"seconds": None, "ending": "not run"}
        else:
            one_thread = solver not in ("sparsetr", "sparsetr-seq")
            row = measure(job, name, n, options.time_cap, one_thread, options.repeats)
            seconds_per_unknown = (row["seconds"] or options.time_cap) / n
        save(f"speed/{solver}", key(name, n), row)


def searched(solver: str, name: str, n: float, time_cap: float):
    """Change one part of the setting at a time, until no change is quicker. Yield each setting with its time."""
    best, tried = setting_of(solver, name, n), set()
    while True:
        parts = best.split("/")
        near = [[*parts[:k], other, *parts[k + 1 :]] for k, others in enumerate(CHOICES[solver]) for other in others]
        untried = [setting for setting in map("/".join, [parts, *near]) if setting not in tried]
        if name == "minimal_surface":  # GPCG is for quadratics.
            untried = [setting for setting in untried if not setting.startswith("gpcg")]
        if not untried:
            return
        tried.add(untried[0])
        row = measure(f"PETSc:{untried[0]}", name, n, round(time_cap, 2), one_thread=True)
        if row["seconds"] and row["seconds"] < time_cap:
            best, time_cap = untried[0], row["seconds"]
        yield solver, name, f"{n:.0f}", untried[0], row["seconds"] or row["ending"]


def search(options) -> None:
    jobs = [(solver, *case) for solver in options.solvers if solver in CHOICES for case in cases(options)]
    rows = (row for job in jobs if applies(*job[:2]) for row in searched(*job, options.time_cap))
    print_table(("solver", "problem", "n", "setting", "seconds"), rows)


def print_times(results: dict[str, dict], options) -> None:
    def seconds(solver, name, n):
        return results[solver].get(key(name, n), {}).get("seconds")

    def lead(solver, peers, name, n):
        ours, theirs = seconds(solver, name, n), [time for peer in peers if (time := seconds(peer, name, n))]
        return min(theirs) / ours if ours and theirs else None

    shown, table = [solver for solver in SOLVERS if results[solver]], []
    for name, n in cases(options):
        rows = [results[solver].get(key(name, n), {}) for solver in shown]
        times = [row.get("seconds") or row.get("ending") for row in rows]
        own = results["sparsetr"].get(key(name, n), {})
        products = own.get("seconds") and round(own["seconds"] / own["product"])
        leads = lead("sparsetr", CHOICES, name, n), lead("sparsetr", ["TAO"], name, n)
        table.append((name, own.get("n", f"{n:.0f}"), own.get("nit"), own.get("cg_niter"), products, *times, *leads))
    counts, leads = ("iterations", "CG steps", "products"), ("best peer / sparsetr", "TAO / sparsetr")
    print_table(("problem", "n", *counts, *(f"{solver}, s" for solver in shown), *leads), table)
    means = []
    for names, n, ours, peers in MEANS:
        for solver in ours:
            if all(ratios := [lead(solver, peers, name, n or min(TAO_SETTINGS[name])) for name in names]):
                where = f"three grids, n = {n:.0f}" if n else "six meshes"
                means.append((where, " or ".join(peers), solver, geometric_mean(ratios), min(ratios)))
    print_table(("problems", "the time of", "over that of", "geometric mean", "least"), means)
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
    for solver, marker in zip(SOLVERS, "o.*sDP^v", strict=True):
        if any(timed[solver]):
            label = "sparsetr, one thread" if solver == "sparsetr-1" else solver
            axes.semilogx([seconds or math.nan for seconds in timed[solver]], labels, marker, label=label)
    axes.set(xlabel="seconds")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(output_path("speed.png"), dpi=110)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS, help="none: only report")
    parser.add_argument("--problems", nargs="+", choices=TAO_SETTINGS, default=list(TAO_SETTINGS))
    parser.add_argument("--sizes", nargs="+", type=float, metavar="N", help="in place of each problem's own")
    parser.add_argument("--time-cap", type=float, default=120, metavar="SECONDS")
    parser.add_argument("--repeats", type=int, default=1, help="keep the quickest of so many runs")
    parser.add_argument("--search", action="store_true", help="look for PETSc's quickest settings instead")
    options = parser.parse_args()
    if options.search:
        return search(options) if installed("TAO") else parser.error("TAO is not installed")

    missing = [solver for solver in options.solvers if not installed(solver)]
    solvers = [solver for solver in options.solvers if solver not in missing]
    for name, solver in itertools.product(options.problems, solvers):
        if applies(solver, name):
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
