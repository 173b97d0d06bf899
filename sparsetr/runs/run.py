"""Runs a solver from its start, or from a checkpoint, to its result."""

import os
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.inputs.problem import UserProblem
from sparsetr.linalg.cores import default_threads
from sparsetr.linalg.ranks import Ranks
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.caller import Caller
from sparsetr.options import Options
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.replacing import holds_work, require_same_problem
from sparsetr.runs.reporting import Reporter
from sparsetr.runs.resuming import resumed_state, save
from sparsetr.sensitivity.analysis import Analysis, Presentation
from sparsetr.sensitivity.minimiser import Minimiser
from sparsetr.termination.status import Ending, Status
from sparsetr.workspace import Kept, opened


def run(
    problem: UserProblem,
    options: Options,
    ranks: Ranks,
    kind: Callable[[UserProblem, Options, Caller, ThreadPool, Kept], Assembly],
) -> OptimizeResult:
    """Solve a checked problem, and return the result. `kind` is the class of `Assembly` that builds its solver."""
    with ranks.together():
        at_stake = holds_work(options)
    _require_the_same(options.common_to_ranks() | problem.common_to_ranks(), ranks)
    caller = Caller(ranks, options.max_time)
    # Ranks usually have a core each.
    threads = options.threads or (default_threads() if ranks.count == 1 or "OMP_NUM_THREADS" in os.environ else 1)
    with (
        np.errstate(all="ignore"),
        closing(ThreadPool(threads)) as pool,
        opened(options.workspace, problem.metric.size, ranks) as kept,
    ):
        if options.checkpoint is not None and ranks.sum(float(at_stake)):
            require_same_problem(lambda resuming: kind(problem, resuming, Caller(ranks), pool, Kept()), options)
        return _solve(kind(problem, options, caller, pool, kept), caller)


def _solve(assembly: Assembly, caller: Caller) -> OptimizeResult:
    """Iterate, with a checkpoint and a report after each iteration. An exception carries the best point so far."""
    options = assembly.options
    state = assembly.first_state() if options.resume is None else resumed_state(assembly)
    if options.resume is None:
        assembly.look_at_start(state)
    solver, saved_ending, shown = assembly.solver(state), state.ending, assembly.problem.shown
    reporter = Reporter(options, caller)

    def report() -> None:
        nonlocal saved_ending
        save(assembly, state)
        saved_ending = state.ending
        reporter.iteration(state.history[-1], lambda: shown(assembly.snapshot(state)))

    try:
        if options.resume is None:
            save(assembly, state)
        ending = solver.run(options.maxiter, report)
        if state.ending is not saved_ending:  # The run has ended since the last report.
            save(assembly, state)
        assembly.keep(state)
    except BaseException as error:
        assembly.space.release()
        with suppress(AttributeError):
            error.sparsetr_result = shown(assembly.result(state, Ending.INTERRUPTED))  # type: ignore[attr-defined]
            error.add_note("The best point so far is in this exception's attribute sparsetr_result.")
        raise
    assembly.space.release()
    result = shown(assembly.result(state, ending))
    reporter.summary(result, state.calls_to_suggested, state.counts.calls)
    if (kept := assembly.kept).lasts:
        assembly.end_run()
        kept.conclude(analysis(assembly.problem, ending, partial(assembly.minimiser, state)))
    return result


def analysis(problem: UserProblem, ending: Ending, minimiser: Callable[[], Minimiser]) -> Analysis | str:
    """Return the analysis of a run's answer, or the reason that there is none."""
    if ending is Ending.TARGET:
        return "the last solve stopped at ftarget, so its x is no minimiser"
    if ending.status is not Status.CONVERGED:
        return f"the last solve did not converge, so its x is no minimiser. {ending.message}"
    lengths = (-1,) if problem.shape is None else problem.shape.lengths
    return Analysis(minimiser, Presentation(problem.basis, lambda flat: flat.reshape(lengths)))


def _require_the_same(own: dict[str, Any], ranks: Ranks) -> None:
    """Raise `ValueError` if the ranks' options differ, since they would then take different branches and deadlock."""
    first, *others = ranks.gather(own)
    for rank, other in enumerate(others, start=1):
        for name in own:
            if other[name] != first[name]:
                raise ValueError(f"{name} differs between MPI ranks 0 and {rank}; it must be the same on all")
