"""The Hessian of the Lagrangian: that of f, plus the constraints' own weighted by their multipliers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import issparse

from sparsetr.arrays import Matrix, Vector
from sparsetr.checks import is_operator
from sparsetr.constraints.merit import ConstrainedPoint, Merit
from sparsetr.constraints.rows import ConstraintBlock
from sparsetr.differences.hessian import ProductSteps
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian, assembled
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.inputs.matrices import as_matrix, require_square
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.space import Space
from sparsetr.objectives.hessians import MatrixReader
from sparsetr.scaling.variables import ScaledVariables


class ConstraintCurvature:
    """Adds the constraints' curvature to the Hessian of f. That of a constraint without `hess` is from differences."""

    def __init__(
        self, of_f: Callable[[Point], Hessian], lagrangian: Merit, variables: ScaledVariables, steps: ProductSteps
    ) -> None:
        self._of_f, self._lagrangian, self._variables, self._steps = of_f, lagrangian, variables, steps
        self._readers: dict[ConstraintBlock, MatrixReader] = {}
        self._held: tuple[Vector, Vector, Hessian, AssembledHessian | None] | None = None

    def whole(self, point: Point) -> Hessian:
        return self._at(point)[0]

    def assembled_part(self, point: Point) -> AssembledHessian | None:
        return self._at(point)[1]

    def _at(self, point: Point) -> tuple[Hessian, AssembledHessian | None]:
        assert isinstance(point, ConstrainedPoint)
        y = self._lagrangian.duals.multipliers
        if self._held is None or self._held[0] is not point.x or self._held[1] is not y:
            self._held = None
            self._held = point.x, y, *self._summed(point, y)
        return self._held[2:]

    def _summed(self, point: ConstrainedPoint, y: Vector) -> tuple[Hessian, AssembledHessian | None]:
        rows, parts, unknown = self._lagrangian.rows, [self._of_f(point)], np.zeros(y.size)
        for block, own in zip(rows.blocks, rows.slices, strict=True):
            if block.constraint.hess is None and not block.linear:
                unknown[own] = y[own]
            elif not block.linear and y[own].any():
                parts.append(self._given(block, point.x, y[own]))
        if unknown.any() or not rows.hessians_known:
            parts.append(self._differenced(point, unknown))
        space, matrices = rows.calls.space, [part for part in parts if isinstance(part, AssembledHessian)]
        matrix = added(space, matrices[0], *(part.matrix for part in matrices[1:])) if matrices else None
        if matrix is not None and len(matrices) == len(parts):
            return matrix, matrix
        error = max(part.error for part in parts)
        return ProductHessian(space, lambda v: np.sum([part.product(v) for part in parts], axis=0), error), matrix

    def _given(self, block: ConstraintBlock, x: Vector, y: Vector) -> Hessian:
        calls, name = self._lagrangian.rows.calls, f"{block.constraint.name}: hess"
        free, space = calls.free, calls.space
        reader = self._readers.setdefault(block, MatrixReader(name, free, space, []))

        def read(value: Matrix) -> Hessian | None:
            if not is_operator(value) and space.ranks.count == 1:
                return reader.read(value)
            if not is_operator(value):
                as_matrix(value, name, free.full_size)
                raise ValueError(f"{name}: across MPI ranks it must return a LinearOperator")
            require_square(value.shape, name, free.full_size)
            return ProductHessian(space, partial(product, value.matvec))

        def product(matvec: Callable[[Vector], Vector], v: Vector) -> Vector:
            block.return_to(x)
            image = calls.caller.call(matvec, (free.extend(v),), partial(as_vector, name=name, size=free.full_size))
            return np.full_like(v, np.nan) if image is None else free.restrict(image)

        block.return_to(x)
        assert block.constraint.hess is not None
        hessian = calls.caller.call(block.constraint.hess, (free.point(x), y.copy()), read)
        if space.any(hessian is None) or hessian is None:
            raise BadHessian
        return hessian

    def _differenced(self, point: ConstrainedPoint, y: Vector) -> Hessian:
        space = self._variables.metric
        if not y.any():
            return ProductHessian(space, np.zeros_like)
        scaled = replace(self._variables.at(point), g=point.jacobian.pulled(y))
        gradient = partial(self._lagrangian.pull, y=y, g=space.copy(0.0))
        self._steps.calibrate(scaled, gradient)
        return ProductHessian(space, self._steps.product(scaled, gradient))


def added(space: Space, hessian: AssembledHessian, *matrices: Matrix) -> AssembledHessian:
    """The sum, which is dense if any of its terms is."""
    if not matrices:
        return hessian
    total = sum(matrices, hessian.matrix)
    return assembled(space, as_matrix(total, "H", None, copy=False) if issparse(total) else total, hessian.error)
