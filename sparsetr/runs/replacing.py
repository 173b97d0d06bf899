"""Whether a run may write its checkpoint over the file that is there."""

import os
from collections.abc import Callable
from dataclasses import replace

from sparsetr.files import Location, check_writable
from sparsetr.objectives.base import BadStart
from sparsetr.options import Options
from sparsetr.runs import checkpoint
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.resuming import checked_state
from sparsetr.termination.status import Ending, Status

SUCCESSES = {ending.name for ending in Ending if ending.status is Status.CONVERGED}


def holds_work(options: Options) -> bool:
    """Return whether overwriting the file of `checkpoint` would lose iterations. Raise if it cannot be replaced.

    A run that has converged has given its result to its caller, so a sweep of problems may use one file for all.
    """
    if options.checkpoint is None:
        return False
    path = Location.of(options.checkpoint)
    check_writable(path, "checkpoint")
    old = checkpoint.outline(path)
    if old is None:
        return False
    if options.resume is not None and os.path.exists(options.resume) and os.path.samefile(path, options.resume):
        return False  # Resuming makes the same checks.
    if "history" in old and not old["history"].size:
        return False
    return path.sole_record or str(old.get("ending")) not in SUCCESSES


def require_same_problem(assemble: Callable[[Options], Assembly], options: Options) -> None:
    """Raise `ValueError` unless the run could be resumed from the file that it is about to replace."""
    path, lead = options.checkpoint, "resume: "
    try:
        checked_state(assemble(replace(options, resume=path)), goes_on=False)
    except ValueError as error:
        if isinstance(error, BadStart):
            reason = f"{path} is from another problem: f or its gradient is not finite at its point"
        elif str(error).startswith(lead):
            reason = str(error).removeprefix(lead).partition(". To start")[0].partition("; use the")[0]
        else:
            raise
        raise ValueError(f"checkpoint: {reason}. It was left as it is; name another file, or delete that one") from None
