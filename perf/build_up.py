"""What each part of the default method is worth, as the parts are added one by one to the paper's method.

A row has its own part and all those above it. It counts the runs that are solved and the false successes, and gives the
cost of each suite over that in the row above. A cost is a geometric mean over the runs that both rows solve.

    python perf/build_up.py
    python perf/build_up.py --without slack relaxation --rows
"""

import multiprocessing

import numpy as np
from harness.report import argument_parser, geometric_mean, print_table
from parts import suites
from parts.switches import PARTS

RUNS = suites.runs()
SUITES = list(dict.fromkeys(suite for suite, _ in RUNS))


def outcomes(switched_off: list[str]) -> dict:
    """Run every suite without these parts. They stay off, so this needs a process of its own."""
    for name in switched_off:
        for swap in PARTS[name]:
            swap.apply()
    found = {}
    for key, run in RUNS.items():
        try:
            with suites.time_cap(), np.errstate(all="ignore"):
                found[key] = run()
        except TimeoutError:
            found[key] = suites.Outcome(False, False, 0)
    return found


def row(name: str, found: dict, reference: dict | None, name_runs: bool) -> tuple:
    solved = sum(outcome.solved for outcome in found.values())
    false_successes = sum(outcome.false_success for outcome in found.values())
    if reference is None:
        return name, solved, false_successes, *[None] * (len(SUITES) + name_runs)

    def cost(suite):
        keys = [key for key in found if key[0] == suite and found[key].solved and reference[key].solved]
        return f"{geometric_mean([found[key].cost / reference[key].cost for key in keys]):.2f}" if keys else None

    changed = [
        ("+" if found[key].solved else "-") + key[1] for key in found if found[key].solved != reference[key].solved
    ]
    return name, solved, false_successes, *map(cost, SUITES), *["; ".join(changed)] * name_runs


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--without", nargs="+", choices=PARTS, metavar="PART", help="instead, take each of these from the whole method"
    )
    parser.add_argument("--rows", action="store_true", help="also name the runs that are won and lost")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()

    suites.load_kernels()
    whole, names = outcomes([]), list(PARTS)
    header = "part", f"solved, of {len(RUNS)}", "false successes", *SUITES, *["won and lost"] * options.rows

    def built_up(pool):
        stages, above = pool.imap(outcomes, [names[k:] for k in range(len(names))]), None
        for name in ["none", *names]:
            found = next(stages, whole)
            yield row(name, found, above, options.rows)
            above = found

    def taken_out(pool):
        yield row("all", whole, None, options.rows)
        for name, found in zip(options.without, pool.imap(outcomes, [[it] for it in options.without]), strict=True):
            yield row(f"without {name}", found, whole, options.rows)

    with multiprocessing.get_context("fork").Pool(options.workers, maxtasksperchild=1) as pool:
        print_table(header, taken_out(pool) if options.without else built_up(pool))


if __name__ == "__main__":
    main()
