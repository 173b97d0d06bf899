"""What the user hears during a run: the callback and the printed lines."""

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from sparsetr.solver.status import Stop


def listener(callback: Callable[..., Any]) -> Callable[[OptimizeResult], None]:
    """Any of SciPy's forms of callback, as a function of the intermediate result."""
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        parameters = {}  # type: ignore[assignment]
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def listen(result: OptimizeResult) -> None:
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=result)
            elif len(required) != 2:
                callback(result.x)
            elif callback(result.x, result):  # The form of trust-constr.
                raise StopIteration
        except StopIteration:
            raise Stop("CALLBACK") from None

    return listen


def print_iteration(row: dict[str, Any], first: bool) -> None:
    if first:
        print(f"{'nit':>5} {'f':>21} {'optimality':>10} {'step':>9} {'radius':>9} {'CG':>6}")
    note = "" if row["accepted"] else "  rejected"
    line = "{nit:5} {fun:21.13e} {optimality:10.2e} {step:9.2e} {radius:9.2e} {cg_niter:6}".format(**row)
    print(line + note, flush=True)


def print_summary(result: OptimizeResult) -> None:
    print(result.message)
    print(
        f"f = {result.fun:.13g}, optimality {result.optimality:.2e}, after {result.nit} iterations, "
        f"{result.nfev} values, {result.njev} gradients and {result.nhev} Hessian calls.",
        flush=True,
    )
