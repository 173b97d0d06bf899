"""Progress reports during a run: the user's callback and the printed lines."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from scipy.optimize import OptimizeResult

from sparsetr.kernels.notice import announcing, on_stderr
from sparsetr.objectives.caller import Caller
from sparsetr.options import Options
from sparsetr.termination.status import Stop
from sparsetr.trust_region.state import HISTORY


def listener(callback: Callable[..., Any]) -> Callable[[OptimizeResult], None]:
    """Wrap any of SciPy's forms of callback as a function of the intermediate result, which may raise `Stop`."""
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        parameters = {}  # type: ignore[assignment]
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def listen(result: OptimizeResult) -> None:
        try:
            if set(parameters) == {"intermediate_result"}:
                stop = _is_true(callback(intermediate_result=result))
            elif len(required) != 2:
                stop = _is_true(callback(result.x))
            else:  # This form is trust-constr's alone, so it has that method's rule.
                stop = bool(callback(result.x, result))
        except StopIteration:
            stop = True
        if stop:
            raise Stop("CALLBACK")

    return listen


def _is_true(answer: Any) -> bool:
    """Return whether this is the Boolean True, of Python or of an array library.

    trust-constr stops at any true value. SciPy's other methods ignore the answer, so a callback that was written for
    them may return anything, such as the count from a file's `write`.
    """
    is_scalar = getattr(answer, "shape", None) == () and hasattr(answer, "item")
    return (answer.item() if is_scalar else answer) is True


def compiling_shown(options: Mapping[str, Any], rank: int = 0) -> AbstractContextManager[None]:
    """Return a context in which a verbose run announces compilation. That goes to stderr, apart from the table."""
    shown = rank == 0 and (options.get("verbose") or options.get("disp"))
    return announcing(on_stderr) if shown else nullcontext()


class Reporter:
    """Calls the callback after each iteration, and prints the table and the summary. Only rank 0 prints."""

    def __init__(self, options: Options, caller: Caller) -> None:
        self._caller = caller
        self._listen = None if options.callback is None else listener(options.callback)
        self._printing = self._header_due = bool(options.verbose or options.disp) and caller.ranks.rank == 0

    def iteration(self, latest: tuple[float, ...], snapshot: Callable[[], OptimizeResult]) -> None:
        """Report the iteration that has this row in the history."""
        if not self._printing and self._listen is None and self._caller.ranks.count == 1:
            return
        row = dict(zip(HISTORY.names or (), latest, strict=True))
        with self._caller.ranks.together():
            if self._printing:
                self._print(row)
            if self._listen is not None:
                result = snapshot()
                result.update(radius=float(row["radius"]), accepted=row["accepted"])
                self._caller.call(self._listen, (result,), lambda answer: answer)

    def summary(self, result: OptimizeResult, enough: int = 0, calls: int = 0) -> None:
        """Print the summary of a run of so many `calls`, of which `enough` would have met a looser request."""
        if self._printing:
            print(result.message)
            violation = f", violation {result.constr_violation:.2e}" if "constr" in result else ""
            print(
                f"f = {result.fun:.13g}, optimality {result.optimality:.2e}{violation}, after {result.nit} iterations, "
                f"{result.nfev} values, {result.njev} gradients and {result.nhev} Hessian calls.",
                flush=True,
            )
            if 0 < enough <= min(calls / 1.5, calls - 10):
                print(f"ftol=1e-6 would have ended this run after {enough} of its {calls} calls.", flush=True)

    def _print(self, row: dict[str, Any]) -> None:
        if self._header_due:
            print(f"{'nit':>5} {'f':>21} {'optimality':>10} {'step':>9} {'radius':>9} {'CG':>6}")
            self._header_due = False
        line = "{nit:5} {fun:21.13e} {optimality:10.2e} {step:9.2e} {radius:9.2e} {cg_niter:6}".format(**row)
        print(line + ("" if row["accepted"] else "  rejected"), flush=True)
