"""The 34 problems of Table 1: each function of table1.py with loose bounds (U) and with binding ones (C)."""

import inspect
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsetr.problems.problem import Problem, Vector, box, flat, products_of
from sparsetr.problems.table1 import FAMILIES, Family

BINDING_RANGE = (
    0.1,
    1.1,
)  # In C, every other variable is held this far above its value at the solution of U.
LARGEST_DENSE = 1000  # A Hessian of 8 MB. A larger dense one is given as an operator.


def builders() -> dict[str, Callable[..., Problem]]:
    """Return the builders by name, in the order of the table."""
    names = {f"{family.__name__}_{variant}": family for family in FAMILIES for variant in "uc"}
    return {name: _builder(name, family) for name, family in names.items()}


def _builder(name: str, family: Callable[[int], Family]) -> Callable[..., Problem]:
    binding = name.endswith("_c")
    default = inspect.signature(family).parameters["n"].default

    def build(*, n: int = default) -> Problem:
        return _problem(name, family(n), binding)

    build.__doc__ = f"{family.__doc__}; {'half the variables held off the minimiser' if binding else 'loose bounds'}."
    return build


def _problem(name: str, family: Family, binding: bool) -> Problem:
    lower, upper = (flat(side, family.start.shape) for side in (family.lower, family.upper))
    if binding:
        lower[::2], upper[::2] = np.add.outer(BINDING_RANGE, family.solution()[::2])
    bounds = box(lower, upper, family.start.shape)
    first, *others = family.elements

    @np.errstate(all="ignore")
    def fun(x: Vector) -> float:
        return float(family.constant + sum(part.values(x).sum() for part in family.elements))

    @np.errstate(all="ignore")
    def jac(x: Vector) -> Vector:
        return sum((part.gradient(x) for part in others), first.gradient(x))

    def hess(x: Vector) -> csr_array:
        return sum((part.hessian(x) for part in others), first.hessian(x))

    problem = Problem(name, fun, jac, np.clip(family.start, bounds.lb, bounds.ub), bounds, hess, products_of(hess))
    return problem if family.summed is None else _with_squared_sum(problem, hess, family)


def _with_squared_sum(problem: Problem, sparse_hess: Callable[[Vector], csr_array], family: Family) -> Problem:
    weights = np.zeros_like(problem.x0)
    weights[family.summed] = 1
    centre, column = family.solution(), aslinearoperator(weights[:, None])

    def excess(x: Vector) -> float:
        return float(np.sum((x - centre)[family.summed]))

    def hess(x: Vector) -> Vector | LinearOperator:
        if weights.size <= LARGEST_DENSE:
            return sparse_hess(x).toarray() + 2 * np.outer(weights, weights)
        return aslinearoperator(sparse_hess(x)) + 2 * column @ column.T

    return replace(
        problem,
        fun=lambda x: problem.fun(x) + excess(x) ** 2,
        jac=lambda x: problem.jac(x) + 2 * excess(x) * weights,
        hess=hess,
        hessp=products_of(hess),
    )
