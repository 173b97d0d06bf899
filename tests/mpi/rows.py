"""Rows whose columns are spread over the ranks. It prints each route's greatest error against a run on one rank."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import sparsetr

N = 90
TARGET, STIFFNESS = np.sin(np.arange(N) ** 2.0), np.linspace(1, 30, N)
FEW, MANY = (
    np.array([np.ones(N), np.cos(np.arange(N))]),
    (sparse.eye_array(40, N, k=1) - sparse.eye_array(40, N)).tocsc(),
)


def solved(comm, own, route, kind):
    target, d = TARGET[own], STIFFNESS[own]
    rows = {
        "few": LinearConstraint(FEW[:, own], [20, -np.inf], [20, -3]),
        "many": LinearConstraint(MANY[:, own], 0),
        "ball": NonlinearConstraint(lambda x: comm.allreduce(x @ x), 0, 4, jac=lambda x: 2 * x[None]),
    }
    return sparsetr.minimize(
        lambda x: comm.allreduce(d @ (x - target) ** 2 / 2),
        0 * target + 0.1,
        jac=lambda x: d * (x - target),
        hessp=(lambda x, v: d * v) if route == "hessp" else None,
        bounds=(0, 0.8),
        constraints=rows[kind],
        comm=comm,
    )


world = MPI.COMM_WORLD
mine = np.split(np.arange(N), [25, 25][: world.size - 1])[world.rank]
for route in ("hessp", "gradient"):
    for kind in ("few", "many", "ball"):
        spread, alone = solved(world, mine, route, kind), solved(MPI.COMM_SELF, np.arange(N), route, kind)
        error = world.allreduce(np.abs(spread.x - alone.x[mine]).max(initial=0), MPI.MAX)
        if world.rank == 0:
            print(route, kind, spread.success and alone.success, error)
