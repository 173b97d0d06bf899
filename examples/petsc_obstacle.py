"""The membrane of mpi_obstacle.py on a PETSc matrix, with PETSc's parallel multigrid as the preconditioner.

    mpiexec -n 2 python -m mpi4py examples/petsc_obstacle.py [side] [PETSc options, such as -pc_type hypre]

This multigrid couples all ranks, so more ranks do not mean more CG steps. petsc4py and mpi4py must be built
on the same MPI library.
"""

import sys

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import Bounds

import sparsetr

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if len(sys.argv) > 1 else 200
PETSc.Options().insertString(" ".join(sys.argv[2:]))
h = 1 / (side + 1)

# Each rank assembles its own rows of the five-point stencil.
rows = np.array_split(np.arange(side), comm.size)[comm.rank]
line = sp.csr_matrix(2 * sp.eye(side) - sp.eye(side, k=1) - sp.eye(side, k=-1))
identity = sp.identity(side, format="csr")
strip = sp.kron(identity[rows], line, format="csr") + sp.kron(line[rows], identity, format="csr")
sizes = (strip.shape[0], side**2)
csr = strip.indptr.astype(PETSc.IntType), strip.indices.astype(PETSc.IntType), strip.data
K = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
source, image = K.createVecs()
diagonal = K.getDiagonal().array.copy()

x, y = np.meshgrid(h * np.arange(1, side + 1), h * (rows + 1))
obstacle = (0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)).ravel()
load = -(h**2)

shifted = K.copy()
multigrid = PETSc.PC()


def apply(operation, v):
    """A PETSc operation on this rank's slice. sparsetr copies the answer, so one buffer serves every call."""
    source.array[:] = v
    operation(source, image)
    return image.array_r


def energy(u):
    """The energy of the whole membrane, and this rank's slice of its gradient."""
    force = apply(K.mult, u)
    return comm.allreduce(u @ (force / 2 - load)), force - load


def preconditioner(u, shift):
    """One V-cycle for K + diag(shift). The solver is done with the previous one when it asks for this."""
    source.array[:] = diagonal + shift
    shifted.setDiagonal(source)
    multigrid.destroy().create(comm)
    multigrid.setType("gamg")
    multigrid.setFromOptions()
    multigrid.setOperators(shifted)
    multigrid.setUp()
    return lambda r: apply(multigrid.apply, r)


result = sparsetr.minimize(
    energy,
    np.maximum(obstacle, 0) + 0.1,
    jac=True,
    hessp=lambda u, v: apply(K.mult, v),
    preconditioner=preconditioner,
    bounds=Bounds(obstacle, np.inf),
    comm=comm,
)

contact = comm.allreduce(np.count_nonzero(result.active_mask))
if comm.rank == 0:
    print(f"{result.message} ({result.nit} iterations, {result.cg_niter} CG steps, {result.preconditioner})")
    print(f"energy {result.fun:.12f}, with {contact} of {side**2} nodes in contact")
