"""`sparsetr step`, which reads the results that batch jobs have left, and writes the next points."""

import os
from pathlib import Path

from scipy.optimize import OptimizeResult

from sparsetr.arrays import Vector
from sparsetr.cli.jobs.exchange import RESULTS, Results
from sparsetr.cli.jobs.invocation import Invocation

# A folder in which nothing has been written is named this often, before its simulation counts as failed.
MOST_OFFERS = 3
# This file in it has a character for each time.
OFFERS = ".offers"


def step(invocation: Invocation, failed: bool) -> OptimizeResult | list[Path]:
    """Return the result if the run has ended, and otherwise the folders that wait for a simulation.

    `failed` says that the simulations in the last folders have failed, whatever they have written.
    """
    job = invocation.job
    condemned = set(map(job.folder, job.ledger.started.values())) if failed else set()

    def finished(x: Vector) -> tuple[Path, Results | str] | None:
        if (folder := job.started(x)) is None:
            return None
        if folder not in condemned and _is_untouched(folder, invocation) and _offers(folder) < MOST_OFFERS:
            return None
        results = invocation.results(folder, "--failed was given" if folder in condemned else "")
        if isinstance(results, str) and job.may_retry(x):
            invocation.report(x, folder, f"{results}. It is tried again")
            job.new_folder(x)
            return None
        return folder, results

    if job.ledger.gradient is None:
        if (found := finished(x := invocation.first_point)) is None:
            return _offered(invocation, [x])
        invocation.begin(x, *found)
    optimizer = invocation.optimizer()
    while not optimizer.done:
        if (found := finished(x := optimizer.ask())) is None:
            return _offered(invocation, invocation.wanted(optimizer))
        invocation.report(x, *found)
        invocation.tell(optimizer, x, found[1])
    return optimizer.result


def _offered(invocation: Invocation, points: list[Vector]) -> list[Path]:
    """Return a folder for as many of the points as there are workers, apart from those that have been run."""
    job, folders = invocation.job, list[Path]()
    for x in points:
        folder = job.started(x) or job.new_folder(x)
        if _is_untouched(folder, invocation):
            (folder / OFFERS).write_text("." * (_offers(folder) + 1))
            folders.append(folder)
        if len(folders) == invocation.settings.get("workers", 1):
            break
    invocation.save()
    return folders


def _offers(folder: Path) -> int:
    return path.stat().st_size if (path := folder / OFFERS).exists() else 0


def _is_untouched(folder: Path, invocation: Invocation) -> bool:
    """Return whether the folder holds only what was put there, as it does if this command was cut short before."""
    own = {f"x.{invocation.settings.get('format', 'txt')}", *map(os.path.basename, invocation.settings.get("copy", ()))}
    own -= set(RESULTS)
    return all(name in own or name == OFFERS for name in os.listdir(folder))
