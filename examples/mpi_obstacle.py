"""A membrane over an obstacle, cut into strips of grid rows with one strip on each MPI rank.

    mpiexec -n 2 python -m mpi4py examples/mpi_obstacle.py [side]

The Hessian is only ever applied, with a halo exchange. Each rank preconditions with its own diagonal block.
"""

import sys

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import Bounds

import sparsetr

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if len(sys.argv) > 1 else 200
if side < comm.size:
    sys.exit("The grid needs at least one row for each rank.")
h = 1 / (side + 1)
rows = np.array_split(np.arange(side), comm.size)[comm.rank]
below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL

x, y = np.meshgrid(h * np.arange(1, side + 1), h * (rows + 1))
obstacle = (0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)).ravel()
load = -(h**2)


def stiffness(u):
    """The five-point stencil. The frame holds the neighbours' rows, or zeros at the boundary."""
    framed = np.pad(u.reshape(rows.size, side), 1)
    comm.Sendrecv(framed[-2], above, recvbuf=framed[0], source=below)
    comm.Sendrecv(framed[1], below, recvbuf=framed[-1], source=above)
    neighbours = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
    return 4 * u - neighbours.ravel()


def energy(u):
    """The energy of the whole membrane, and this rank's slice of its gradient."""
    force = stiffness(u)
    return comm.allreduce(u @ (force / 2 - load)), force - load


def second_difference(n):
    return 2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)


result = sparsetr.minimize(
    energy,
    np.maximum(obstacle, 0) + 0.1,
    jac=True,
    hessp=lambda u, v: stiffness(v),
    hess_approx=sp.kronsum(second_difference(side), second_difference(rows.size)),
    bounds=Bounds(obstacle, np.inf),
    comm=comm,
)

contact = comm.allreduce(np.count_nonzero(result.active_mask))
if comm.rank == 0:
    print(f"{result.message} ({result.nit} iterations, {result.cg_niter} CG steps)")
    print(f"energy {result.fun:.12f}, with {contact} of {side**2} nodes in contact")
