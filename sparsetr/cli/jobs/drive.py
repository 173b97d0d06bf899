"""`sparsetr drive`, which runs the program for each point that the optimizer asks for."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.api.optimizer import result_so_far
from sparsetr.arrays import Vector
from sparsetr.cli.jobs.exchange import Results
from sparsetr.cli.jobs.invocation import Invocation
from sparsetr.cli.jobs.processes import Processes, cause_of_end
from sparsetr.errors import EvaluationError


class Driver:
    def __init__(self, invocation: Invocation, processes: Processes) -> None:
        self._invocation, self._job, self._processes = invocation, invocation.job, processes

    def solve(self) -> OptimizeResult:
        """Run the job to its end. An exception carries the result so far, if there is one."""
        invocation = self._invocation
        self.begin()
        optimizer = invocation.optimizer()
        try:
            while not optimizer.done:
                for x, folder, results in self._ended(invocation.wanted(optimizer)):
                    invocation.report(x, folder, results)
                    optimizer.ask()  # That is x, whose result is recorded without waiting for the others.
                    invocation.tell(optimizer, x, results)
        except BaseException as error:
            with suppress(AttributeError):
                error.sparsetr_result = result_so_far(optimizer)  # type: ignore[attr-defined]
            raise
        return optimizer.result

    def begin(self) -> Vector:
        """Simulate the start, unless the job has done so. Return that point."""
        x = self._invocation.first_point
        if self._job.ledger.gradient is None:
            ((_, folder, results),) = self._ended([x])
            self._invocation.begin(x, folder, results)
        return x

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector | None]:
        """Simulate one point outside the optimizer's record."""
        ((_, _, results),) = self._ended([x])
        if self._job.ledger.simulations or not np.array_equal(x, self._invocation.first_point):
            self._job.forget(x)  # The simulation of the start is left for the run.
        self._invocation.save()
        if isinstance(results, str):
            raise EvaluationError(results)
        return results.f, results.g

    def _ended(self, points: list[Vector]) -> Iterator[tuple[Vector, Path, Results | str]]:
        """Yield each point in turn with its folder and results, while the later ones run on the other workers."""
        job, processes, workers = self._job, self._processes, self._invocation.settings.get("workers", 1)
        waiting, places = list(range(len(points)))[::-1], dict[Path, int]()
        ended: dict[int, tuple[Path, Results | str]] = {}

        def fill() -> None:
            while waiting and len(processes.running) < workers:
                folder = job.started(points[k := waiting.pop()])
                if folder is None or not processes.adopt(folder):
                    processes.start(folder := job.new_folder(points[k]))
                places[folder] = k

        for turn, x in enumerate(points):
            fill()
            while turn not in ended:
                folder = processes.next_ended()
                k, cause = places.pop(folder), cause_of_end(folder)
                results = self._invocation.results(folder, "its supervisor was killed" if cause is None else cause)
                if isinstance(results, str) and job.may_retry(points[k]):
                    self._invocation.report(points[k], folder, f"{results}. It is tried again")
                    processes.start(folder := job.new_folder(points[k]))
                    places[folder] = k
                else:
                    ended[k] = folder, results
                    fill()
            yield x, *ended.pop(turn)
