"""Bound-constrained minimisation at scale, by an interior trust-region reflective method.

The names below, and those that `sparsetr.adapters`, `sparsetr.pde` and `sparsetr.problems` export, are public. All else
is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsetr import adapters, pde, problems
    from sparsetr.api.check import check_derivatives
    from sparsetr.api.least_squares import least_squares
    from sparsetr.api.lsq_linear import lsq_linear
    from sparsetr.api.minimize import minimize
    from sparsetr.api.optimizer import Optimizer
    from sparsetr.api.qp import solve_qp
    from sparsetr.errors import EvaluationError
    from sparsetr.termination.status import Status
    from sparsetr.workspace import Workspace

__all__ = [
    "EvaluationError",
    "Optimizer",
    "Status",
    "Workspace",
    "adapters",
    "check_derivatives",
    "least_squares",
    "lsq_linear",
    "minimize",
    "pde",
    "problems",
    "solve_qp",
]

# Names load on first use, so that the command line can answer --help without waiting for NumPy and numba.
_HOMES = {
    "EvaluationError": "errors",
    "Optimizer": "api.optimizer",
    "Status": "termination.status",
    "Workspace": "workspace",
    "check_derivatives": "api.check",
    "least_squares": "api.least_squares",
    "lsq_linear": "api.lsq_linear",
    "minimize": "api.minimize",
    "solve_qp": "api.qp",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"sparsetr.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"sparsetr.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("sparsetr")
    raise AttributeError(f"module 'sparsetr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
