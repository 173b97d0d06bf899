"""From the arguments of `drive` and `step` to their outcomes."""

import argparse
from contextlib import closing
from dataclasses import asdict
from functools import partial

from scipy.optimize import OptimizeResult

import sparsetr
from sparsetr.cli.console import Console
from sparsetr.cli.jobs.drive import Driver
from sparsetr.cli.jobs.invocation import Invocation
from sparsetr.cli.jobs.job import Job
from sparsetr.cli.jobs.processes import Processes, located
from sparsetr.cli.jobs.step import step
from sparsetr.cli.outcomes import ExitCode, Outcome, Signals
from sparsetr.cli.paths import checked_paths
from sparsetr.cli.solve import attempt, conclude
from sparsetr.cli.task import Task
from sparsetr.files import Location
from sparsetr.kernels.notice import announcing


def drive(arguments: argparse.Namespace, console: Console, signals: Signals) -> Outcome:
    paths, command = checked_paths(arguments, None), located(arguments.program, arguments.copy or [])
    say = (lambda text: None) if arguments.quiet else console.progress.line
    with closing(Job(arguments.job, create=True)) as job, announcing(say):
        invocation, processes = Invocation(job, arguments, say), Processes(command, arguments.timeout)
        driver = Driver(invocation, processes)
        say(f"{job.name}: {(n := invocation.problem['x0'].size):,} variable{'s' * (n != 1)}")
        try:
            if arguments.check:
                return _check(invocation, driver)
            result, outcome = attempt(driver.solve, signals, None)
        finally:
            with signals.held():
                processes.end_all()
        return _concluded(invocation, result, outcome, arguments, paths, signals)


def one_step(arguments: argparse.Namespace, console: Console, signals: Signals) -> Outcome:
    """Standard output gets only the folders, so that a script can read them."""
    paths, say = checked_paths(arguments, None), (lambda text: None) if arguments.quiet else console.err.line
    with closing(Job(arguments.job, create=arguments.x0 is not None)) as job, announcing(say):
        invocation = Invocation(job, arguments, say, by_calendar=True)
        reached = step(invocation, arguments.failed)
        if isinstance(reached, list):
            folders, ledger = list(map(job.shown, reached)), job.ledger
            record = {"done": False, "folders": folders, "simulations": ledger.simulations, "best_fun": ledger.least}
            return Outcome(ExitCode.OK, record, "\n".join(folders))
        code = ExitCode.FINISHED if reached.success else ExitCode.UNSUCCESSFUL
        outcome = _concluded(invocation, reached, Outcome(code), arguments, paths, signals)
        if not console.as_json:
            console.err.line(outcome.text)
        outcome.record, outcome.text = outcome.record | {"done": True, "folders": []}, ""
        return outcome


def _concluded(
    invocation: Invocation,
    result: OptimizeResult,
    outcome: Outcome,
    arguments: argparse.Namespace,
    paths: dict[str, Location],
    signals: Signals,
) -> Outcome:
    job, ledger = invocation.job, invocation.job.ledger
    task = Task(job.name, {}, result.x.size, None, {"bounds": invocation.bounds}, lambda: result)
    result.update(simulations=ledger.simulations, best_folder=job.shown(job.folder(ledger.best)))
    return conclude(task, result, outcome, ledger.seconds, arguments, paths, signals, None)


def _check(invocation: Invocation, driver: Driver) -> Outcome:
    """Test the program's gradient at the start."""
    x = driver.begin()
    if not invocation.job.ledger.gradient:
        raise ValueError("--check: the program wrote no g.txt, so it has no gradient to check")
    check = partial(sparsetr.check_derivatives, jac=True, bounds=invocation.bounds, verbose=False)
    report = check(driver.value_and_gradient, x)
    record = {"problem": invocation.job.name, "n": x.size, "ok": report.ok} | asdict(report)
    return Outcome(ExitCode.OK if report.ok else ExitCode.UNSUCCESSFUL, record, str(report))
