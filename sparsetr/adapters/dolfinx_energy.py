"""An energy in UFL, with its derivatives: as functions of a vector on one rank, and as a TAO object on several."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsetr.adapters.dolfinx_fields import Field
from sparsetr.adapters.libraries import library
from sparsetr.arrays import Matrix, Vector


class Energy:
    """All methods are collective, and leave their x in the Function u."""

    def __init__(self, energy: Any, u: Any, field: Field) -> None:
        self._dolfinx, ufl = library("dolfinx", "dolfinx"), library("ufl", "dolfinx")
        self._fem, self._u, self._field = library("dolfinx.fem", "dolfinx"), u, field
        energy = ufl.Form([_with_its_rule(integral, ufl) for integral in energy.integrals()])
        residual = ufl.derivative(energy, u)
        hessian = ufl.algorithms.expand_derivatives(ufl.derivative(residual, u))
        if hessian.empty():
            raise ValueError("energy: it is linear in u. Is the term with its gradient missing?")
        self._value, self._residual, self._hessian = map(self._fem.form, (energy, residual, hessian))
        self._varies, self._assembled = u in hessian.coefficients(), False
        self._gradient = self._fem.Function(field.space).x
        self._stored: Any = None
        self._matrix: Matrix = None

    def value(self, x: Vector) -> float:
        self._field.write(x, self._u)
        return float(self._field.comm.allreduce(self._fem.assemble_scalar(self._value)))

    def gradient(self, x: Vector) -> Vector:
        self._field.write(x, self._u)
        self._gradient.array[:] = 0.0
        self._fem.assemble_vector(self._gradient.array, self._residual)
        self._gradient.scatter_reverse(self._dolfinx.la.InsertMode.add)
        return self._field.read(self._gradient)

    def hessian(self, x: Vector) -> Matrix:
        """Return the Hessian on one rank."""
        if self._must_assemble(x):
            self._stored = self._stored or self._fem.create_matrix(self._hessian)
            self._stored.data[:] = 0.0
            self._fem.assemble_matrix(self._stored, self._hessian)
            self._matrix = csr_array(self._stored.to_scipy())
        return self._matrix

    def as_tao(self, start: Vector) -> Any:
        petsc, assembly = library("petsc4py.PETSc", "dolfinx"), library("dolfinx.fem.petsc", "dolfinx")
        matrix, tao = assembly.create_matrix(self._hessian), petsc.TAO().create(self._field.comm)

        def objective_gradient(tao: Any, x: Any, g: Any) -> float:
            g.setArray(self.gradient(x.array_r))
            return self.value(x.array_r)

        def hessian(tao: Any, x: Any, H: Any, P: Any) -> None:
            if self._must_assemble(x.array_r):
                H.zeroEntries()
                assembly.assemble_matrix(H, self._hessian)
                H.assemble()

        x = matrix.createVecRight()
        x.setArray(start)
        tao.setSolution(x)
        tao.setObjectiveGradient(objective_gradient, x.duplicate())
        tao.setHessian(hessian, matrix)
        return tao

    def _must_assemble(self, x: Vector) -> bool:
        """Move to x, and return whether the Hessian is to be assembled there. A constant one is only once."""
        self._field.write(x, self._u)
        needed, self._assembled = self._varies or not self._assembled, True
        return needed


def _with_its_rule(integral: Any, ufl: Any) -> Any:
    """Fix the degree of quadrature that the form compiler would choose for this term of the energy.

    It would choose others for the derivatives, which would then not be those of the computed energy.
    """
    given = integral.metadata()
    if given.get("quadrature_degree", -1) >= 0 or given.get("quadrature_rule") == "custom":
        return integral
    steps = dict.fromkeys(
        ("do_apply_function_pullbacks", "do_apply_integral_scaling", "do_apply_geometry_lowering"), True
    )
    lowered = ufl.algorithms.compute_form_data(ufl.Form([integral]), preserve_geometry_types=(ufl.Jacobian,), **steps)
    degrees = [
        each.metadata()["estimated_polynomial_degree"] for data in lowered.integral_data for each in data.integrals
    ]
    return integral.reconstruct(metadata=given | {"quadrature_degree": int(np.max(degrees, initial=0))})
