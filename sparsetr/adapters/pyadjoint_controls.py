"""pyadjoint's controls as one flat vector.

Under MPI a rank holds its own part of each Function of dolfin or dolfinx, and rank 0 holds every other control.
"""

import sys
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, issparse

from sparsetr.adapters.dolfinx_fields import Field
from sparsetr.adapters.petsc_model import as_aij, own_block
from sparsetr.arrays import Matrix, Vector
from sparsetr.inputs.vectors import real_array


class WholeControl:
    """A float, an array, or any type with pyadjoint's own conversion to a list, such as a Constant."""

    def __init__(self, like: Any, comm: Any) -> None:
        self._like, self._comm = like, comm
        self._mine = comm is None or comm.rank == 0
        self._whole_size = self._entries(like).size
        self.size = self._whole_size if self._mine else 0

    def read(self, value: Any) -> Vector:
        """Return this rank's entries of a value or a derivative."""
        return self._entries(value)[: self.size]

    def given(self, value: Any, name: str) -> Vector:
        """Return this rank's entries of something that the user gives for this control."""
        entries = self._entries(value) if hasattr(value, "_ad_to_list") else _numbers(value, name)
        return _broadcast(entries, self._whole_size, name)[: self.size]

    def make(self, entries: Vector) -> Any:
        like = self._like
        entries = np.array(entries if self._comm is None else self._comm.bcast(entries), dtype=float)
        if isinstance(like, float):
            return type(like)(entries[0])
        if isinstance(like, np.ndarray):
            return entries.reshape(like.shape).view(type(like))
        return like._ad_assign_numpy(like._ad_copy(), entries, 0)[0]

    def _entries(self, value: Any) -> Vector:
        plain = isinstance(value, Real | np.ndarray)
        return np.array(value if plain else value._ad_to_list(value), dtype=float).ravel()


class FieldControl:
    """A Function of legacy dolfin."""

    def __init__(self, like: Any, dolfin: Any) -> None:
        self._like, self._dolfin, self._space = like, dolfin, like.function_space()
        self.size = like.vector().local_size()

    def read(self, value: Any) -> Vector:
        return value.vector().get_local()

    def given(self, value: Any, name: str) -> Vector:
        dolfin, space = self._dolfin, self._space
        if isinstance(value, dolfin.Function):
            other = value.function_space()
            if other.ufl_element() != space.ufl_element() or other.mesh().id() != space.mesh().id():
                raise ValueError(f"{name}: this Function is not in the space of its control; interpolate it there")
            return self.read(value)
        if isinstance(value, dolfin.Constant) and not value.ufl_shape:
            value = float(value)
        if hasattr(value, "_cpp_object"):  # An Expression, or a Constant with components.
            return self.read(dolfin.interpolate(value, space))
        return _broadcast(_numbers(value, name), self.size, name)

    def make(self, entries: Vector) -> Any:
        function = type(self._like)(self._space)
        function.vector().set_local(np.asarray(entries, dtype=float))
        function.vector().apply("insert")
        return function

    def weights(self) -> Vector:
        """Return the diagonal of the mass matrix, scaled to the total mass.

        Unlike the row sums, that is positive for any element.
        """
        dolfin, space, element = self._dolfin, self._space, self._space.ufl_element()
        rule = {"quadrature_degree": element.degree(), "quadrature_scheme": element.quadrature_scheme() or "default"}
        dx = dolfin.dx(domain=space.mesh(), metadata=rule if element.family() == "Quadrature" else {})
        mass = dolfin.assemble(dolfin.inner(dolfin.TrialFunction(space), dolfin.TestFunction(space)) * dx)
        ones = self.make(np.ones(self.size)).vector()
        mass.get_diagonal(diagonal := ones.copy())
        return diagonal.get_local() * max(1.0, (mass * ones).sum() / diagonal.sum())


class FlatControls:
    """All methods are collective. `comm` is that of the meshes on the tape, or None on one process."""

    def __init__(self, controls: Any, comm: Any) -> None:
        self._controls, self._comm, self._dolfin = controls, comm, sys.modules.get("dolfin")
        self._parts = [self._part(control.control, i) for i, control in enumerate(controls)]
        ends = np.cumsum([0, *(part.size for part in self._parts)])
        self.slices = [slice(*ends[i : i + 2]) for i in range(len(controls))]

    def current(self) -> Vector:
        """Return the values that the tape holds."""
        return self.flat([control.tape_value() for control in self._controls])

    def flat(self, values: Any, only: Any = None) -> Vector:
        """Return the flat vector of one value or derivative for each control.

        Those whose index is not in `only` count as zero.
        """
        pairs = zip(self._parts, values if isinstance(values, list | tuple) else [values], strict=True)
        return np.concatenate(
            [
                part.read(value) if not only or i in only else np.zeros(part.size)
                for i, (part, value) in enumerate(pairs)
            ]
        )

    def each(self, x: Vector) -> list[Any]:
        """Return the flat vector x as a new object for each control."""
        return [part.make(x[own]) for part, own in zip(self._parts, self.slices, strict=True)]

    def shaped(self, x: Vector) -> Any:
        """Return x as a list of objects if the controls were given as a list, and otherwise as the one object."""
        return self.each(x) if getattr(self._controls, "listed", True) else self.each(x)[0]

    def given(self, value: Any, name: str, missing: float) -> Vector:
        """Return the flat vector of one value for all controls, or of a list with one for each.

        None stands for `missing`.
        """
        pairs = zip(self._parts, self._one_each(value, name), strict=True)
        return np.concatenate([part.given(missing if item is None else item, label) for part, (label, item) in pairs])

    def option(self, value: Any, name: str) -> Any:
        """Return `metric`, `x_scale` or `hess_approx` for the flat vector, if it is given control by control."""
        listed = isinstance(value, list | tuple) and len(value) == len(self._parts)
        items = value if listed else [value]
        if any(self._is_matrix(item) or (listed and issparse(item)) for item in items):
            pairs = zip(self._parts, self._one_each(value, name), strict=True)
            return block_diag([self._block(item, part.size, label) for part, (label, item) in pairs], format="csr")
        if name != "hess_approx" and (listed or hasattr(value, "_cpp_object") or hasattr(value, "_ad_to_list")):
            return self.given(value, name, 1.0)
        return value

    def metric(self) -> Vector | None:
        """Return the weights of the L2 inner product.

        A number counts as a function that is constant over the domain.
        """
        masses = {i: part.weights() for i, part in enumerate(self._parts) if not isinstance(part, WholeControl)}
        if not masses:
            return None
        total = masses[min(masses)].sum()
        total = total if self._comm is None else self._comm.allreduce(total)
        return np.concatenate([masses.get(i, np.full(part.size, total)) for i, part in enumerate(self._parts)])

    def _part(self, like: Any, index: int) -> WholeControl | FieldControl | Field:
        if (fem := sys.modules.get("dolfinx.fem")) and isinstance(like, fem.Function):
            return Field(like)
        if self._dolfin and isinstance(like, self._dolfin.Function):
            return FieldControl(like, self._dolfin)
        try:
            return WholeControl(like, self._comm)
        except NotImplementedError:
            kind = type(like).__name__
            raise TypeError(f"control {index}: pyadjoint cannot turn a {kind} into numbers, or it back") from None

    def _one_each(self, value: Any, name: str) -> list[tuple[str, Any]]:
        count = len(self._parts)
        if not (isinstance(value, list | tuple) or (count > 1 and isinstance(value, np.ndarray) and value.ndim)):
            return [(name, value)] * count
        if len(value) == count:
            return [(f"{name}[{i}]", item) for i, item in enumerate(value)]
        if count > 1:
            raise ValueError(f"{name}: expected one entry for each of the {count} controls, got {len(value)}")
        return [(name, value)]

    def _is_matrix(self, value: Any) -> bool:
        of_dolfin = self._dolfin is not None and isinstance(value, self._dolfin.cpp.la.GenericMatrix)
        return of_dolfin or hasattr(value, "getDiagonalBlock") or hasattr(value, "to_scipy")

    def _block(self, value: Any, size: int, name: str) -> Matrix:
        if hasattr(value, "to_scipy"):  # dolfinx's own matrix, whose last columns are those of the ghosts.
            value = csr_array(value.to_scipy())[:size, :size]
        elif hasattr(value, "getDiagonalBlock"):
            value = own_block(as_aij(value))
        elif self._dolfin and self._is_matrix(value):
            value = own_block(self._dolfin.as_backend_type(value).mat())
        if value is None or isinstance(value, Real):
            return csr_array((np.full(size, float(value or 0)), (np.arange(size),) * 2), shape=(size, size))
        if np.shape(value) != (size, size):
            raise ValueError(f"{name}: expected shape ({size}, {size}) for its control, got {np.shape(value)}")
        return value


def _numbers(value: Any, name: str) -> Vector:
    return real_array(value.values() if hasattr(value, "value_size") else value, name).ravel()


def _broadcast(entries: Vector, size: int, name: str) -> Vector:
    if entries.size not in (1, size):
        raise ValueError(f"{name}: it has {entries.size} entries, but its control has {size}")
    return np.resize(entries, size)
