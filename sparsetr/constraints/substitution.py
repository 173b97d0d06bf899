"""The user's problem in the variables z of a substitution x = Tz."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import aslinearoperator

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.checks import is_operator
from sparsetr.inputs.constraints import Constraint
from sparsetr.inputs.matrices import as_matrix, as_rows, require_square
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector
from sparsetr.objectives.hessians import Constant, marked_like


@dataclass(frozen=True)
class Substitution:
    """T = I - E, where E is zero outside the pivots' rows and inside their columns. So the inverse of T is I + E."""

    E: Matrix
    T: Matrix

    @classmethod
    def of(cls, rows: Matrix, pivots: Indices, entries: Vector) -> "Substitution | None":
        """Return the substitution z_p = a'x / a_p for each of these rows a, or None if that changes nothing."""
        n, parts = rows.shape[1], rows.tocoo()
        other = parts.col != pivots[parts.row]
        if not other.any():
            return None
        row = parts.row[other]
        E = csr_array((parts.data[other] / entries[row], (pivots[row], parts.col[other])), shape=(n, n))
        return cls(E, csr_array(eye_array(n, format="csr") - E))

    def point(self, z: Vector) -> Vector:
        return z - self.E @ z

    def user_gradient(self, g: Vector) -> Vector:
        return g + g @ self.E

    def problem(self, problem: UserProblem) -> UserProblem:
        """Return the problem with all of its functions and matrices in the new variables."""
        x0, hess, pattern = as_vector(problem.x0, "x0"), problem.hess, problem.hess_sparsity
        if isinstance(hess, Constant):
            hess = replace(hess, matrix=self._symmetric(hess.matrix, "H"), linear=self._gradient(hess.linear, "c"))
        else:
            hess = self._wrapped(hess, self._hessian, "hess")
        approximation, modes = problem.hess_approx, problem.near_nullspace
        if callable(approximation):
            approximation = self._wrapped(approximation, self._hessian, "hess_approx")
        elif approximation is not None:
            approximation = self._symmetric(approximation, "hess_approx")
        return replace(
            problem,
            basis=self.T,
            x0=x0 + self.E @ x0,
            fun=self._wrapped(problem.fun, self._pair if problem.jac is None else _as_it_is, "jac"),
            jac=self._wrapped(problem.jac, self._gradient, "jac"),
            hess=hess,
            hessp=problem.hessp and self._product(problem.hessp),
            hess_approx=approximation,
            near_nullspace=None if modes is None else modes + self.E @ modes,
            hess_sparsity=None if pattern is None else csr_array(abs(self.T).T @ csr_array(abs(pattern)) @ abs(self.T)),
            constraints=tuple(map(self._constraint, problem.constraints)),
        )

    def _constraint(self, constraint: Constraint) -> Constraint:
        name, pattern = constraint.name, constraint.pattern
        return replace(
            constraint,
            matrix=None if constraint.matrix is None else self._rows(constraint.matrix, f"{name}: A"),
            fun=self._wrapped(constraint.fun, _as_it_is, name),
            jac=self._wrapped(constraint.jac, self._rows, f"{name}: jac"),
            hess=self._wrapped(constraint.hess, self._hessian, f"{name}: hess"),
            pattern=None if pattern is None else self._rows(abs(pattern) @ abs(self.T), name, transformed=True),
        )

    def _wrapped(self, function: Any, convert: Callable[[Any, str], Any], name: str) -> Any:
        """Return a function of z that converts what `function` gives at x. Anything else is returned as it is."""
        return (lambda z, *args: convert(function(self.point(z), *args), name)) if callable(function) else function

    def _product(self, hessp: Callable[..., Any]) -> Callable[..., Any]:
        def product(z: Vector, v: Vector, *args: Any) -> Vector:
            return self._gradient(hessp(self.point(z), self.point(v), *args), "hessp")

        return marked_like(hessp, product)

    def _gradient(self, answer: Any, name: str) -> Vector:
        g = as_vector(answer, name, self.T.shape[0])
        return g - g @ self.E

    def _pair(self, answer: Any, name: str) -> Any:
        """Convert the gradient in a pair. Whatever else `fun` has returned is left for the objective to judge."""
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        return (answer[0], self._gradient(answer[1], name)) if is_pair and np.all(np.isfinite(answer[0])) else answer

    def _rows(self, answer: Any, name: str, transformed: bool = False) -> Any:
        rows = as_rows(answer, name, None, self.T.shape[0])
        return rows if transformed else rows @ (aslinearoperator(self.T) if is_operator(rows) else self.T)

    def _hessian(self, answer: Any, name: str) -> Any:
        n = self.T.shape[0]
        if is_operator(answer):
            require_square(answer.shape, name, n)
            return aslinearoperator(self.T.T) @ aslinearoperator(answer) @ aslinearoperator(self.T)
        return csr_array(self.T.T) @ (as_matrix(answer, name, n, copy=False) @ self.T)

    def _symmetric(self, matrix: Matrix, name: str) -> Any:
        """Return T'HT for an H that is known to be symmetric, without the asymmetry that round-off leaves."""
        changed = self._hessian(matrix, name)
        return changed if is_operator(changed) else as_matrix((changed + changed.T) / 2, name, None, copy=False)


def _as_it_is(answer: Any, name: str) -> Any:
    return answer
