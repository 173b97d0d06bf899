"""Problems with known solutions, set up for TAO on any number of ranks."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

COMM = MPI.COMM_WORLD


def laplacian(side):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def elasticity(side):
    """Springs along the sides and diagonals of a square grid, and the places of its nodes."""
    index = np.arange(side**2).reshape(side, side)
    places = np.stack(np.divmod(index.ravel(), side), axis=1).astype(float)
    ends = (index[1:], index[:-1]), (index[:, 1:], index[:, :-1]), (index[1:, 1:], index[:-1, :-1])
    a, b = (np.concatenate([pair[k].ravel() for pair in (*ends, (index[1:, :-1], index[:-1, 1:]))]) for k in (0, 1))
    along = places[a] - places[b]
    columns = np.c_[2 * a, 2 * a + 1, 2 * b, 2 * b + 1].ravel()
    stretch = sp.csr_array((np.c_[along, -along].ravel(), (np.repeat(np.arange(a.size), 4), columns)))
    return sp.csr_array(stretch.T @ stretch + sp.diags(np.repeat(places[:, 0] == 0, 2) * 1.0)), places.ravel()


def gathered(vec):
    return np.concatenate(COMM.allgather(vec.array_r))


class Planted:
    """x'Kx/2 + quartic sum(x^4)/4 - b'x, with b chosen so that `solution` meets the conditions for a minimum.

    `shares` gives the ranks' parts of the unknowns.
    """

    def __init__(self, K, quartic=0.0, block=1, shares=None):
        n = K.shape[0]
        ends = block * np.round(n // block * np.cumsum([0, *(shares or [1 / COMM.size] * COMM.size)])).astype(int)
        self.K, self.quartic, self.block, self.own = K, quartic, block, slice(*ends[COMM.rank : COMM.rank + 2])
        side = round((n // block) ** 0.5)
        i, j = np.divmod(np.arange(n) // block, side)
        wave = np.sin(np.pi * (i + 1) / (side + 1)) * np.sin(2 * np.pi * (j + 1) / (side + 1))
        self.solution = np.clip(wave, -0.6, 0.8)
        self.multipliers = 20 / side**2 * (self.solution - wave)
        self.b = K @ self.solution + quartic * self.solution**3 - self.multipliers
        self.x, self.lower, self.upper = (self.vec(np.full(n, value)) for value in (0.0, -0.6, 0.8))
        self.H, self._K, self.calls, self.hessians = self.mat(K), self.mat(K), 0, 0

    def vec(self, whole):
        vec = PETSc.Vec().createMPI((whole[self.own].size, whole.size), bsize=self.block)
        vec.setArray(whole[self.own])
        return vec

    def mat(self, whole):
        strip = sp.csr_array(whole)[self.own]
        csr = strip.indptr.astype(PETSc.IntType), strip.indices.astype(PETSc.IntType), strip.data
        return PETSc.Mat().createAIJ((strip.shape, strip.shape), bsize=self.block, csr=csr)

    def objective_gradient(self, tao, x, g):
        self.calls += 1
        self._K.mult(x, g)
        u, b = x.array_r, self.b[self.own]
        f = COMM.allreduce(u @ (g.array_r / 2 + self.quartic * u**3 / 4 - b))
        g.array[:] += self.quartic * u**3 - b
        return f

    def hessian(self, tao, x, H, P):
        self.hessians += 1
        if self.quartic:
            diagonal = self._K.getDiagonal()
            diagonal.array[:] += 3 * self.quartic * x.array_r**2
            P.setDiagonal(diagonal)

    def tao(self, H=None, P=None):
        tao = PETSc.TAO().create()
        tao.setObjectiveGradient(self.objective_gradient)
        tao.setHessian(self.hessian, H or self.H, P)
        tao.setVariableBounds(self.lower, self.upper)
        return tao

    def shell(self):
        """The Hessian at the point last given to the objective, as the shell of an adjoint code has it."""
        problem, latest, evaluate = self, self.x.copy(), self.objective_gradient

        class Context:
            def mult(self, matrix, v, out):
                problem._K.mult(v, out)
                out.array[:] += 3 * problem.quartic * latest.array_r**2 * v.array_r

        self.objective_gradient = lambda tao, x, g: (x.copy(latest), evaluate(tao, x, g))[1]
        self.hessian = lambda *arguments: None
        matrix = PETSc.Mat().createPython(self.H.getSizes(), Context())
        matrix.setUp()
        return matrix

    def error(self):
        return np.abs(gathered(self.x) - self.solution).max()
