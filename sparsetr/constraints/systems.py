"""Chooses the form of the Newton system, and its preconditioner, from what is known of H and J."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import diags_array, issparse

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.constraints.condensed import (
    BlockInverse,
    CondensedSystem,
    Iterate,
    SchurComplement,
    diagonal_schur_complement,
)
from sparsetr.constraints.factorised import FactorisedSystem
from sparsetr.constraints.forming import FEW_ROWS, FormedOperator, is_worth_forming
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.program import NewtonSystem, QuadraticProgram, Units
from sparsetr.hessians.matrices import AssembledHessian, assembled
from sparsetr.hessians.operator import Hessian
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.preconditioners.automatic import ALWAYS_FACTORISED, WIDEST_SEPARATOR
from sparsetr.preconditioners.graphs import separator_size
from sparsetr.quasi_newton.operators import LowRankHessian
from sparsetr.subproblems.model import ScaledModel
from sparsetr.subproblems.newton_cg import NewtonCG

# P may be singular where the rows alone hold x. It gets this multiple of f / x^2, in the program's units.
LEAST_PRIMAL = 1e-10


@dataclass(frozen=True)
class Systems:
    """`preconditioner` is the user's option. `planned` keeps the ordering of a sparse factorisation."""

    newton_cg: NewtonCG
    preconditioner: object
    formed: FormedOperator
    planned: list[SymbolicCholesky]

    def has_few_rows(self, jacobian: ConstraintJacobian) -> bool:
        """Return whether the rows are best added to the preconditioner that H would have without them."""
        space, chosen = jacobian.space, self.preconditioner not in ("auto", "direct")
        large = space.global_size > ALWAYS_FACTORISED or space.ranks.count > 1
        return bool(np.count_nonzero(~jacobian.implicit) <= FEW_ROWS and (large or chosen or jacobian.implicit.any()))

    def with_entries(self, hessian: Hessian, jacobian: ConstraintJacobian, products: int) -> Hessian:
        """Return H as a matrix, if its products would cost more than forming it and the rows have entries too."""
        space = jacobian.space
        if not self._forms_hessian(hessian, jacobian, products):
            return hessian
        product = hessian.unrecorded().product
        matrix = self.formed.matrix(space.size, product, product)
        return assembled(space, (matrix + matrix.T) / 2, hessian.error)

    def should_form(self, program: QuadraticProgram, products: int) -> bool:
        """Return whether a solve that has taken so many products should start again, with a matrix for an operator."""
        jacobian, space = program.jacobian, program.jacobian.space
        if any(is_worth_forming(space, rows, products) for rows in jacobian.unpreconditioned):
            return True
        return self._forms_hessian(program.hessian, jacobian, products)

    def _forms_hessian(self, hessian: Hessian, jacobian: ConstraintJacobian, products: int) -> bool:
        space = jacobian.space
        if isinstance(hessian, AssembledHessian) or space.ranks.count > 1 or jacobian.implicit.any():
            return False
        return not self.has_few_rows(jacobian) and is_worth_forming(space, space.size, products)

    def at(
        self, model: ScaledModel, jacobian: ConstraintJacobian, units: Units, interior: bool = False
    ) -> NewtonSystem:
        """Return the system of an iterate. For the `interior` method, few rows too are factorised if H alone is."""
        build: Callable[[Vector, Vector], BlockInverse | None]
        hessian, statistics = model.hessian, self.newton_cg.statistics
        few, explicit = self.has_few_rows(jacobian), ~jacobian.implicit
        rows = jacobian.entries(explicit)
        if interior and isinstance(hessian, AssembledHessian) and statistics.preconditioner == "direct":
            few = False
        if few:
            build = partial(self._bordered, model, jacobian, rows, units)
            exact = isinstance(hessian, LowRankHessian) and bool(explicit.all())
            return CondensedSystem(hessian, jacobian, build, partial(self._note_solve, model), exact)
        if model.space.ranks.count > 1:
            build = partial(_by_diagonal, model, rows, explicit, units)
            statistics.note_preconditioner("jacobi")
        else:
            statistics.note_preconditioner("direct")
            matrix = hessian if isinstance(hessian, AssembledHessian) else model.approximation.matrix
            P = matrix.matrix if matrix is not None and _can_be_factorised(matrix.matrix) else None
            own_units = replace(units, rows=units.rows[explicit])
            if P is not None and matrix is hessian and explicit.all():
                return FactorisedSystem(P, rows, own_units, self.planned)
            P = diags_array(_diagonal(model, units)) if P is None else P
            build = partial(_by_factors, FactorisedSystem(P, rows, own_units, self.planned), explicit, units)
        return CondensedSystem(hessian, jacobian, build, lambda end: statistics.count(end.iterations, end.iterations))

    def _bordered(
        self, model: ScaledModel, jacobian: ConstraintJacobian, rows: Matrix, units: Units, primal: Vector, dual: Vector
    ) -> BlockInverse:
        """Return the preconditioner that H would have without rows, bordered by the few that there are."""
        shift, matrix = primal + LEAST_PRIMAL * units.f / units.x**2, model.approximation.matrix
        if jacobian.inverse is not None and self.preconditioner != "none":
            inverse = jacobian.inverse(1 / dual, primal + (np.abs(matrix.diagonal) if matrix else 0.0))
        else:
            inverse = model.hessian.shifted_inverse(shift) or self.newton_cg.inverse(replace(model, c=shift))
        return SchurComplement(model.space, inverse, rows, dual[~jacobian.implicit])

    def _note_solve(self, model: ScaledModel, end: Iterate) -> None:
        self.newton_cg.note_solve(model, end.iterations, end.reduction)


def _by_factors(
    system: FactorisedSystem, explicit: Indices, units: Units, primal: Vector, dual: Vector
) -> BlockInverse | None:
    return system.precondition if system.prepare(primal + LEAST_PRIMAL * units.f / units.x**2, dual[explicit]) else None


def _by_diagonal(
    model: ScaledModel, rows: Matrix, explicit: Indices, units: Units, primal: Vector, dual: Vector
) -> BlockInverse:
    return diagonal_schur_complement(model.space, _diagonal(model, units) + primal, rows, dual[explicit])


def _diagonal(model: ScaledModel, units: Units) -> Vector:
    """Return a positive estimate of the diagonal of H."""
    matrix, lbfgs = model.approximation.matrix, model.approximation.lbfgs
    if lbfgs is not None and lbfgs.memory.scaled:
        return lbfgs.diagonal()
    if matrix is not None:
        return np.abs(matrix.diagonal) + LEAST_PRIMAL * units.f / units.x**2
    return model.hessian_norm * model.space.weights if 0 < model.hessian_norm < np.inf else units.f / units.x**2


def _can_be_factorised(matrix: Matrix) -> bool:
    small = not issparse(matrix) or matrix.shape[0] <= 10 * WIDEST_SEPARATOR
    return small or separator_size(matrix) <= WIDEST_SEPARATOR
