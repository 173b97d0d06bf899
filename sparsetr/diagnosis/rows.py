"""The derivatives of a constraint, tested as those of one function: a weighted sum of its rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from sparsetr.arrays import SINGLE_EPS, Vector
from sparsetr.checks import is_operator
from sparsetr.diagnosis.findings import Finding
from sparsetr.inputs.constraints import Constraint
from sparsetr.inputs.matrices import as_rows
from sparsetr.inputs.vectors import real_array
from sparsetr.linalg.ranks import Ranks

# Gives the findings on a function, its gradient, and its Hessians by name.
Check: TypeAlias = Callable[[Any, Any, dict[str, Any]], list[Finding]]

# The two products of an operator must agree to this fraction, which allows for single precision and loose solves.
TRANSPOSED = 1e4 * SINGLE_EPS


class RowCheck:
    """`simulate` is called before the rows at each point, since those of a stateful model rest on it."""

    def __init__(self, constraint: Constraint, simulate: Callable[[Vector], Any], check: Check, ranks: Ranks) -> None:
        self._constraint, self._simulate, self._check, self._ranks = constraint, simulate, check, ranks

    def findings(self, x: Vector) -> list[Finding]:
        """Check the constraint's derivatives at x.

        There is no finding for a matrix, or a Jacobian left to differences.
        """
        if not callable(self._constraint.jac) and not is_operator(self._constraint.matrix):
            return []
        values, rng = self._values(x), np.random.default_rng(0)
        if not np.isfinite(values).all():
            raise ValueError(f"{self._constraint.name}: fun is not finite at x")
        weights = rng.uniform(1, 2, values.size)
        jacobian, move = self._jacobian(x, values.size), np.where(x == 0, 1.0, x) * rng.uniform(1, 2, x.size)
        image = self._ranks.sum(jacobian @ move)
        sizes = np.abs(values) + np.abs(image)
        weights /= np.where(sizes > 0, sizes, 1.0)  # So that no row hides behind another.
        found = [self._located(finding, weights) for finding in self._of(weights)]
        if is_operator(jacobian):
            error = float(abs(self._ranks.sum(jacobian.rmatvec(weights) @ move) - weights @ image))
            error /= float(weights @ np.abs(image)) or 1.0
            message = "" if error <= TRANSPOSED else "jac has an rmatvec that is not the transpose of its matvec."
            found.append(Finding("jac transpose", "wrong" if message else "ok", error, TRANSPOSED, message=message))
        name = self._constraint.name
        return [replace(f, name=f"{name} {f.name}", message=f.message and f"{name}: {f.message}") for f in found]

    def _of(self, weights: Vector) -> list[Finding]:
        hess = self._constraint.hess
        return self._check(
            lambda x: weights @ self._values(x),
            lambda x: self._jacobian(x, weights.size).T @ weights,
            {} if hess is None else {"hess": lambda x: hess(x, weights.copy())},
        )

    def _located(self, finding: Finding, weights: Vector) -> Finding:
        """Return a wrong finding narrowed by bisection to one row that shows it, and any other finding as it is."""
        rows = np.arange(weights.size)
        while finding.verdict == "wrong" and rows.size > 1:
            for half in np.array_split(rows, 2):
                narrowed = self._of(weights * np.isin(np.arange(weights.size), half))
                if wrong := [each for each in narrowed if each.name == finding.name and each.verdict == "wrong"]:
                    rows, finding = half, wrong[0]
                    break
            else:
                return finding
        named = finding.verdict == "wrong" and weights.size > 1
        return replace(finding, message=f"in row {rows[0]}, {finding.message}") if named else finding

    def _values(self, x: Vector) -> Vector:
        constraint = self._constraint
        if constraint.matrix is not None:
            return self._ranks.sum(constraint.matrix @ x)
        self._simulate(x.copy())
        return real_array(constraint.fun(x.copy()), f"{constraint.name}: fun").ravel()

    def _jacobian(self, x: Vector, rows: int) -> Any:
        constraint = self._constraint
        given = constraint.jac(x.copy()) if constraint.matrix is None else constraint.matrix
        return as_rows(given, f"{constraint.name}: jac", rows, x.size)
