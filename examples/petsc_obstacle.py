"""The membrane of mpi_obstacle.py, written as for PETSc's TAO.

    mpiexec -n 2 python -m mpi4py examples/petsc_obstacle.py [side] [PETSc options, such as -pc_type hypre]

PETSc's multigrid couples all ranks, so more ranks do not mean more CG steps.
"""

import sys

import numpy as np
from petsc4py import PETSc

from sparsetr.adapters import petsc

side = int(sys.argv[1]) if len(sys.argv) > 1 else 200
PETSc.Options().insertString(" ".join(sys.argv[2:]))
h = 1 / (side + 1)
load = -(h**2)

grid = PETSc.DMDA().create((side, side), stencil_width=1, stencil_type="star")
(left, right), (bottom, top) = grid.getRanges()
K, row, column = grid.createMatrix(), PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
for j in range(bottom, top):
    for i in range(left, right):
        row.index = i, j
        for di, dj, value in (0, 0, 4), (-1, 0, -1), (1, 0, -1), (0, -1, -1), (0, 1, -1):
            if 0 <= i + di < side and 0 <= j + dj < side:
                column.index = i + di, j + dj
                K.setValueStencil(row, column, value)
K.assemble()

u, obstacle, ceiling = (grid.createGlobalVec() for _ in range(3))
x, y = np.meshgrid(h * np.arange(left + 1, right + 1), h * np.arange(bottom + 1, top + 1))
obstacle.setArray(0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.4) ** 2))
ceiling.set(PETSc.INFINITY)
u.setArray(np.maximum(obstacle.array, 0) + 0.1)


def energy_and_force(tao, u, force):
    K.mult(u, force)
    energy = u.dot(force) / 2 - load * u.sum()
    force.shift(-load)
    return energy


def stiffness(tao, u, H, P):
    """K is constant. A nonlinear problem would assemble H here."""


tao = PETSc.TAO().create()
tao.setObjectiveGradient(energy_and_force)
tao.setHessian(stiffness, K)
tao.setVariableBounds(obstacle, ceiling)

result = petsc.minimize(tao, u)  # In the place of tao.solve(u).

contact = round(result.active_mask.norm(PETSc.NormType.N1))
PETSc.Sys.Print(f"{result.message} ({result.nit} iterations, {result.cg_niter} CG steps, {result.preconditioner})")
PETSc.Sys.Print(f"energy {result.fun:.12f}, with {contact} of {side**2} nodes in contact")
