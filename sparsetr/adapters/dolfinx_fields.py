"""The Functions of one dolfinx space, as vectors of the entries that this rank owns."""

from typing import Any

import numpy as np

from sparsetr.adapters.libraries import library
from sparsetr.arrays import Vector
from sparsetr.inputs.vectors import real_array
from sparsetr.preconditioners.modes import rigid_body_modes


class Field:
    """The space is that of the Function `like`. All methods but `read` are collective."""

    def __init__(self, like: Any) -> None:
        self._fem, self._ufl = library("dolfinx.fem", "dolfinx"), library("ufl", "dolfinx")
        self._like, self.space = like, like.function_space
        self.comm, dofmap = self.space.mesh.comm, self.space.dofmap
        self.size = dofmap.index_map.size_local * dofmap.index_map_bs

    def read(self, value: Any) -> Vector:
        """Return the entries of a Function, or of a vector of dolfinx or PETSc."""
        vector = getattr(value, "x", value)
        return np.array((vector.array_r if hasattr(vector, "array_r") else vector.array)[: self.size], dtype=float)

    def write(self, entries: Vector, function: Any) -> Any:
        """Give the Function these entries, bring its ghost values up to date, and return it."""
        function.x.array[: self.size] = entries
        function.x.scatter_forward()
        return function

    def make(self, entries: Vector) -> Any:
        like = self._like
        return self.write(entries, like._ad_copy() if hasattr(like, "_ad_copy") else self._fem.Function(self.space))

    def given(self, value: Any, name: str) -> Vector:
        """Return the entries of a Function, of a number, or of a number for each component."""
        if isinstance(value, self._fem.Function) and not hasattr(value, "value"):  # dolfinx-adjoint's Constant has one.
            other = value.function_space
            if (
                other.mesh.ufl_domain() != self.space.mesh.ufl_domain()
                or other.ufl_element() != self.space.ufl_element()
            ):
                raise ValueError(f"{name}: this Function is not in the space of the unknown; interpolate it there")
            return self.read(value)
        if isinstance(value, self._ufl.core.expr.Expr) and not hasattr(value, "value"):
            raise TypeError(f"{name}: expected a number or a Function; interpolate this expression into one")
        entries, block = real_array(getattr(value, "value", value), name).ravel(), self.space.dofmap.index_map_bs
        if not self.comm.allreduce(entries.size not in (1, block, self.size, self._like.x.array.size)):
            return np.resize(entries, self.size)
        raise ValueError(f"{name}: expected a number, one for each of {block} components, or a Function")

    def weights(self) -> Vector:
        """Return the diagonal of the mass matrix, scaled to the total mass. It is positive for any element."""
        fem, ufl, space = self._fem, self._ufl, self.space
        form = fem.form(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh))
        matrix = fem.assemble_matrix(form)
        matrix.scatter_reverse()
        rows = matrix.to_scipy().tocsr()[: self.size]
        diagonal = rows.diagonal()
        return diagonal * max(1.0, self.comm.allreduce(rows.sum()) / self.comm.allreduce(diagonal.sum()))

    def rigid_body_modes(self) -> Vector | None:
        """Return the translations and rotations as columns, if the space could be that of a displacement."""
        space, dimensions = self.space, self.space.mesh.geometry.dim
        nodal = space.dofmap.index_map_bs == dimensions > 1 and space.element.interpolation_ident
        if not nodal or self._like.ufl_shape != (dimensions,):
            return None
        points = space.tabulate_dof_coordinates()[: self.size // dimensions, :dimensions]
        return rigid_body_modes(points - self.comm.allreduce(points.sum(axis=0)) / self.comm.allreduce(len(points)))
