"""Problems as a user of TAO writes them: a distributed `Vec`, a `Mat`, and callbacks that fill them in."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import sparsetr

COMM = MPI.COMM_WORLD


class Quadratic:
    """A quadratic problem of the gallery, with a strip of rows on each rank."""

    def __init__(self, name: str, side: int) -> None:
        whole = sparsetr.problems.get(name, grid=side)
        matrix, linear = whole.quadratic[:2]
        n = whole.x0.size
        own = slice(n * COMM.rank // COMM.size, n * (COMM.rank + 1) // COMM.size)
        strip = matrix.tocsr()[own]
        self.H = symmetric_matrix(strip.indptr, strip.indices, strip.data)
        sides = (np.broadcast_to(side, n)[own] for side in (whole.bounds.lb, whole.bounds.ub))
        self.x0, self.linear, self.lower, self.upper = map(vec, (whole.x0[own], linear[own], *sides))

    def objective_gradient(self, tao, x, g):
        self.H.multAdd(x, self.linear, g)
        return (x.dot(g) + x.dot(self.linear)) / 2

    def hessian(self, tao, x, H, P):
        pass


class Surface:
    """The least area over the unit square, by linear triangles, with a wavy rim and a dome underneath."""

    def __init__(self, side: int) -> None:
        self._h = h = 1 / (side + 1)
        rows = np.array_split(np.arange(side), COMM.size)[COMM.rank]
        x, y = np.meshgrid(h * np.arange(side + 2), h * np.arange(rows[0], rows[-1] + 3))
        self._u = 0.3 * np.sin(2 * np.pi * x) * (1 - y) + 0.4 * y * np.cos(np.pi * x) ** 2  # With the rim and the halo.
        dome = (0.6 - 5 * ((x - 0.5) ** 2 + (y - 0.45) ** 2))[1:-1, 1:-1]
        self.x0, self.lower, self.upper = map(vec, (np.maximum(self._u[1:-1, 1:-1], dome), dome, np.inf + dome))
        i, j = np.meshgrid(rows, np.arange(side), indexing="ij")
        offsets = np.array([(-1, 0), (-1, 1), (0, -1), (0, 0), (0, 1), (1, -1), (1, 0)])
        i, j = i[..., None] + offsets[:, 0], j[..., None] + offsets[:, 1]
        self._inside = (i >= 0) & (i < side) & (j >= 0) & (j < side)
        pointers = np.r_[0, self._inside.sum(axis=2).cumsum()]
        self._pattern = pointers.astype(PETSc.IntType), (i * side + j)[self._inside].astype(PETSc.IntType)
        self.H = symmetric_matrix(*self._pattern, np.ones(pointers[-1]))

    def objective_gradient(self, tao, x, g):
        (p, q, a), (r, s, b) = self._triangles(x)
        across, up = (p / a)[1:] + (r / b)[:-1], (q / a)[:, 1:] + (s / b)[:, :-1]
        g.array_w[:] = -self._h / 2 * (np.diff(across, axis=1) + np.diff(up, axis=0)).ravel()
        return self._h**2 / 2 * COMM.allreduce((a + b)[min(COMM.rank, 1) :].sum())

    def hessian(self, tao, x, H, P):
        (pp, qq, pq), (rr, ss, rs) = (
            ((1 + q * q) * w, (1 + p * p) * w, -p * q * w)
            for p, q, a in self._triangles(x)
            for w in [0.5 / (a * a * a)]
        )
        across, up, slant = (pp + pq)[1:] + (rr + rs)[:-1], (qq + pq)[:, 1:] + (ss + rs)[:, :-1], -pq - rs
        edges = [up[:-1], slant[:-1, 1:], across[:, :-1], across[:, 1:], slant[1:, :-1], up[1:]]
        H.setValuesCSR(*self._pattern, -np.stack([*edges[:3], -sum(edges), *edges[3:]], axis=2)[self._inside])
        H.assemble()

    def _triangles(self, x):
        """The two slopes and the stretch of the lower and of the upper triangle in each cell."""
        u, rank = self._u, COMM.rank
        u[1:-1, 1:-1] = x.array_r.reshape(len(u) - 2, -1)
        below, above = (rank - 1 if rank else MPI.PROC_NULL), (rank + 1 if rank + 1 < COMM.size else MPI.PROC_NULL)
        COMM.Sendrecv(u[-2], above, recvbuf=u[0], source=below)
        COMM.Sendrecv(u[1], below, recvbuf=u[-1], source=above)
        dx, dy = np.diff(u, axis=1) / self._h, np.diff(u, axis=0) / self._h
        return [(p, q, np.sqrt(1 + p * p + q * q)) for p, q in ((dx[:-1], dy[:, :-1]), (dx[1:], dy[:, 1:]))]


def get(name: str, side: int) -> Quadratic | Surface:
    return Surface(side) if name == "surface" else Quadratic(name, side)


def vec(values: np.ndarray) -> PETSc.Vec:
    values = np.clip(values.ravel(), PETSc.NINFINITY, PETSc.INFINITY)
    return PETSc.Vec().createWithArray(values, (values.size, None), comm=COMM)


def symmetric_matrix(pointers: np.ndarray, columns: np.ndarray, values: np.ndarray) -> PETSc.Mat:
    sizes, csr = (len(pointers) - 1, None), (pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=COMM)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix
