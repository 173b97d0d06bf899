"""`sparsetr.Optimizer`, which is `minimize` by ask and tell."""

import os
import weakref
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sparsetr.api.minimize import minimize
from sparsetr.arrays import Vector
from sparsetr.checks import truth
from sparsetr.inputs.shapes import Shape
from sparsetr.inputs.vectors import as_bounds, real_array
from sparsetr.jobs.handoff import Handoff
from sparsetr.jobs.record import FolderRecord, Record, Simulation, digest
from sparsetr.jobs.told import Callbacks, Expected
from sparsetr.options import Options
from sparsetr.runs.reporting import listener
from sparsetr.termination.status import Status
from sparsetr.workspace import present

# This is the default unless the user asks for an accuracy in one of these ways.
DEFAULT_FTOL, ACCURACIES = 1e-6, ("ftol", "tol", "xtol", "gtol")


class Optimizer:
    """Minimise a function that cannot be a callback: ask for a point, simulate it, and tell the result.

    The points are those of `minimize` with the same options, to the last bit.

    Parameters
    ----------
    x0 : array_like
        The start.
    bounds : optional
        As in `minimize`.
    jac : bool
        Whether a gradient is told with each value. Otherwise it comes from differences.
    constraints : optional
        As in `minimize`. A ``NonlinearConstraint`` whose ``fun`` is None has its values and Jacobian told with f.
    folder : path, optional
        Where to keep the record. An optimizer that is made again with the same arguments goes on from it, so the
        process may end at any time.
    **options
        Those of `minimize`, apart from `args`, `comm` and `workers`. `ftol` is 1e-6 unless an accuracy is asked for.

    Examples
    --------
    >>> import sparsetr
    >>> optimizer = sparsetr.Optimizer([0.0, 0.0], bounds=(0, 1))
    >>> while not optimizer.done:
    ...     x = optimizer.ask()
    ...     optimizer.tell(sum((x - [0.5, 2]) ** 2), 2 * (x - [0.5, 2]))
    >>> optimizer.result.x.round(3).tolist()
    [0.5, 1.0]
    """

    def __init__(
        self,
        x0: ArrayLike,
        *,
        bounds: Any = None,
        jac: bool = True,
        constraints: Any = None,
        folder: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        for name in ("fun", "args", "comm", "workers"):
            if options.pop(name, None) is not None:
                raise TypeError(f"Optimizer takes no {name}, since you run the simulations")
        start, jac, checked = np.atleast_1d(real_array(x0, "x0")), truth(jac, "jac"), Options.read(options)
        if folder is not None and (checked.checkpoint or checked.resume):
            raise ValueError("checkpoint and resume have no use with a folder, which keeps a checkpoint of its own")
        if all(options.get(name) is None for name in ACCURACIES):
            options["ftol"] = DEFAULT_FTOL
        self._expected, self._handoff = Expected(start.size, jac, constraints), Handoff()
        self._record = Record() if folder is None else FolderRecord(folder, self._problem(start, bounds, jac))
        self._batch, self._workspace = False, checked.workspace
        self._close = weakref.finalize(self, _close, self._handoff, self._record)
        # Nothing that the thread holds refers to this object, so dropping the object ends the thread.
        callbacks = Callbacks(self._record, self._handoff, start.shape, self._expected)
        options |= self._record.options()
        options["callback"] = callbacks.after_iteration(checked.callback and listener(checked.callback))
        given = {"bounds": bounds, "constraints": self._expected.constraints(callbacks), "workers": callbacks.map}
        self._handoff.start(partial(minimize, callbacks.fun, start, jac=jac, **given, **options))
        try:
            self._settle()
        except BaseException:  # The traceback would keep this object, and with it the thread and the folder's lock.
            self._close()
            raise

    @property
    def done(self) -> bool:
        """Whether the run has ended, for whatever reason."""
        self._settle()
        return self._handoff.finished

    @property
    def result(self) -> OptimizeResult:
        """The result of `minimize`, once the run is `done`."""
        if not self.done:
            raise RuntimeError("result: the run has not ended. Ask and tell until done, or follow it by a callback")
        return self._handoff.result

    def ask(self, batch: bool = False) -> Vector:
        """Return the next point to simulate. Until its result is told, that stays the same.

        With `batch`, return all the points that can be simulated side by side, one to a row. Those are the points of
        a difference gradient, and otherwise there is one.
        """
        if self.done:
            raise RuntimeError("ask: the run has ended. Its outcome is in result")
        missing = self._missing()
        keys = list(missing)[: None if batch else 1]
        self._record.note_asked(keys)
        self._batch = bool(batch)
        return np.array([missing[key] for key in keys]) if batch else missing[keys[0]].copy()

    def tell(self, f: Any, g: Any = None, *, constr: Any = None, constr_jac: Any = None) -> None:
        """Give the results at the point, or a sequence of each at the points, that were last asked for.

        Parameters
        ----------
        f : float or None
            The value. None, or any result that is not finite, says that the simulation has failed.
        g : array_like
            The gradient, unless the optimizer has ``jac=False``.
        constr, constr_jac : array_like
            The values of the constraints that are told, end to end; and with a gradient, their Jacobian.
        """
        if self.done or not (keys := self._record.asked):
            raise RuntimeError("tell: no point has been asked for" if not self.done else "tell: the run has ended")
        simulations = self._read(len(keys), (f, g, constr, constr_jac))
        for key, simulation in zip(keys, simulations, strict=True):
            self._record.put(key, simulation)
        self._record.note_asked([])
        if not self._missing():
            self._handoff.resume()
            self._settle()

    def _read(self, count: int, told: tuple[Any, ...]) -> list[Simulation]:
        if count == 1 and not (self._batch and np.ndim(told[0])):
            return [self._expected.read(*told)]
        for name, values in zip(("f", "g", "constr", "constr_jac"), told, strict=True):
            has_length = isinstance(values, list | tuple) or np.ndim(values)
            if (values is not None or name == "f") and (not has_length or len(values) != count):
                raise ValueError(f"tell: {name} must have an entry for each of the {count} points that were asked for")
        return [self._expected.read(*(None if each is None else each[k] for each in told)) for k in range(count)]

    def _missing(self) -> dict[str, Vector]:
        return {key: x for key, x in self._handoff.wanted.items() if self._record.get(key) is None}

    def _settle(self) -> None:
        """Wait for the solver. If it has ended, let go of the record, and raise any error that it has."""
        handoff = self._handoff
        handoff.wait()
        if not handoff.finished:
            return
        if self._close.alive and (handoff.error is not None or handoff.result.status is Status.EVALUATION_FAILED):
            self._record.forget_failures()
        self._close()
        present(self._workspace, surroundings=_without_simulations)
        if handoff.error is not None:
            raise handoff.error

    def _problem(self, start: Vector, bounds: Any, jac: bool) -> dict[str, str]:
        """Return what tells this problem from another, under the words that an error uses."""
        if (shape := Shape.of(start)) is not None:
            bounds = shape.arguments({"bounds": bounds}).get("bounds")
        sides = digest(*as_bounds(bounds, start.size))
        return {"start": digest(start), "box": sides, "jac": str(jac), "set of constraints": self._expected.digest()}


def _without_simulations() -> NoReturn:
    raise RuntimeError(
        "workspace: the Hessian takes further simulations, which an Optimizer that has ended cannot ask for. "
        "Call minimize from its answer, with the same workspace"
    )


def _close(handoff: Handoff, record: Record) -> None:
    handoff.close()
    record.close()


def result_so_far(optimizer: Optimizer) -> OptimizeResult | None:
    """End the run, and return its best point if it has one."""
    optimizer._close()
    return optimizer._handoff.result or getattr(optimizer._handoff.error, "sparsetr_result", None)
