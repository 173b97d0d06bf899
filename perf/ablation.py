"""What each departure from the paper and each safeguard is worth. Each is taken out in turn, in a process of its own.

The suites are CUTEst's smaller problems, the same in disguise, the matrix-free race, the hard quadratics, the nonlinear
energies and the solver's tests. A first pass notes which runs each part touches. Of those, a fixed sample is run again
without it. A cost is the geometric mean, and in brackets the worst, of the calls without the part over those with it.
On the quadratics and the energies it is of iterations.

    python perf/ablation.py
    python perf/ablation.py --parts slack 'central step' --sample 1000 --rows
"""

import multiprocessing
import random
from functools import partial

import numpy as np
from ablations import solver_tests, suites
from ablations.parts import PARTS
from harness.report import argument_parser, geometric_mean, print_table

COSTED = ("CUTEst", "disguised", "race", "quadratics", "energies")
RUNS = suites.runs()
WORKERS = 2


def outcomes(keys, share=slice(None), after=lambda key: None) -> dict:
    """Of these runs and tests, or of all. `after` hears of each."""
    found = {}

    def keep(key, outcome):
        found[key] = outcome
        after(key)

    for key in [key for key in RUNS if keys is None or key in keys][share]:
        try:
            with suites.time_cap(), np.errstate(all="ignore"):
                outcome = RUNS[key]()
        except TimeoutError:
            outcome = suites.Outcome(False, False, 0)
        keep(key, outcome)
    tests = None if keys is None else {name for suite, name in keys if suite == "tests"}
    if tests is None or tests:
        solver_tests.run(lambda name, passed: keep(("tests", name), suites.Outcome(passed, False, 1)), tests, share)
    return found


def first_pass(names: list[str], worker: int) -> tuple[dict, dict]:
    """This worker's share of the outcomes with every part in, and for each the parts that touch it."""
    touches, touching = {}, set()
    constants = {name for name in names if not callable(PARTS[name].substitute)}
    for name in set(names) - constants:
        PARTS[name].watch(partial(touching.add, name))

    def after(key):
        touches[key] = touching | constants
        touching.clear()

    return outcomes(None, slice(worker, None, WORKERS), after), touches


def without(job: tuple[str, set]) -> dict:
    name, keys = job
    PARTS[name].apply()
    return outcomes(keys)


def sampled(keys: list, most: int) -> set:
    """At most so many of each suite, and three times as many of the tests, which are quick."""
    keys = random.Random(0).sample(sorted(keys), len(keys))
    limits = dict.fromkeys(COSTED, most) | {"tests": 3 * most}
    return {key for suite, limit in limits.items() for key in [key for key in keys if key[0] == suite][:limit]}


def row(name: str, whole: dict, ablated: dict, rows: bool) -> tuple:
    def cost(suite):
        solved = [key for key in ablated if key[0] == suite and whole[key].solved and ablated[key].solved]
        ratios = [ablated[key].cost / whole[key].cost for key in solved]
        return f"{geometric_mean(ratios):.2f} ({max(ratios):.1f})" if ratios else None

    changed = [key for key in ablated if whole[key].solved != ablated[key].solved]
    lost, failing = ([key for key in changed if whole[key].solved and (key[0] == "tests") == t] for t in (False, True))
    false = [key for key in ablated if ablated[key].false_success and not whole[key].false_success]
    runs, won = sum(suite != "tests" for suite, _ in ablated), len(changed) - len(lost) - len(failing)
    names = ("; ".join(run for _, run in dict.fromkeys(false + lost + failing)),) * rows
    return name, runs, len(lost), won, len(false), *map(cost, COSTED), len(failing), *names


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), metavar="NAME")
    parser.add_argument("--sample", type=int, default=50, help="the most runs of a suite for each part")
    parser.add_argument("--rows", action="store_true", help="also name the runs and the tests that are lost")
    options = parser.parse_args()

    for key in RUNS:  # Load the kernels ahead of the forks.
        if key[0] == "quadratics" or key[1].startswith("lasso"):
            RUNS[key]()
    with multiprocessing.get_context("fork").Pool(WORKERS, maxtasksperchild=1) as pool:
        shares = pool.map(partial(first_pass, options.parts), range(WORKERS), chunksize=1)
        whole, touches = ({key: value for share in shares for key, value in share[k].items()} for k in (0, 1))
        totals = {suite: [whole[key].solved for key in whole if key[0] == suite] for suite in (*COSTED, "tests")}
        print_table(("with every part", "run", "solved"), [(suite, len(it), sum(it)) for suite, it in totals.items()])
        jobs = [
            (name, sampled([key for key in whole if name in touches[key]], options.sample)) for name in options.parts
        ]
        results = zip(options.parts, pool.imap(without, jobs), strict=True)
        header = "without", "runs", "lost", "won", "false successes", *COSTED, "tests lost", *["which"] * options.rows
        print_table(header, (row(name, whole, ablated, options.rows) for name, ablated in results))


if __name__ == "__main__":
    main()
