"""sparsetr's supernodal Cholesky factorisation, beside CHOLMOD, QDLDL and SuperLU.

The solver analyses a pattern once, factorises H + diag(shift) at each iterate, and solves a few times with each factor.
The three phases are timed apart, on one thread. sparsetr's rows are in milliseconds, and a peer's are its time over
sparsetr's. QDLDL cannot analyse without factorising, so its analysis is the difference of two times. SuperLU, called as
sparsetr calls it for small matrices, repeats its analysis in every factorisation.

CHOLMOD comes from scikit-sparse 0.4, which needs SuiteSparse on the system, or else from cvxopt. Its speed depends on
the BLAS that it is linked to.
"""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

import time
from importlib import import_module

import numpy as np
from harness.report import argument_parser, print_table
from scipy import sparse

from sparsetr import problems
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.preconditioners.factors import _superlu_factors
from sparsetr.problems.bilinear import bilinear_matrix, elasticity
from sparsetr.problems.solids import lame_of

# The side of each grid. A 3-D factor fills in so much that the solver would not factorise a larger one.
GRIDS = {"plate": 200, "elastic_contact": 150, "beam": 50, "torsion": 300, "obstacle_3d": 24}
# The beam's length over its height.
SLENDERNESS = 12
# A solve whose relative residual is larger than this is reported as wrong.
LARGEST_RESIDUAL = 1e-6
# No phase is repeated once it has taken this many seconds in all.
PHASE_BUDGET = 1.0


def matrix_of(name: str, grid: int):
    """A gallery problem's Hessian, or the stiffness matrix of a cantilever of `elastic_contact`'s elements."""
    if name == "beam":
        cells = np.pad(np.ones((SLENDERNESS * grid, grid)), ((0, 1), (1, 1)))
        matrix = bilinear_matrix(elasticity(lame_of(0.3)), cells)
    else:
        matrix = problems.get(name, grid=grid).quadratic[0]
    return sparse.csr_array(matrix).sorted_indices()


# Each of these analyses a matrix, and returns a function that factorises it with a shift and returns the solver.


def supernodal(matrix):
    analysis = SymbolicCholesky(matrix)
    return lambda shift: analysis.factorise(matrix, shift)[0]


def superlu(matrix):
    return lambda shift: _superlu_factors(matrix, shift)[0]


def _with_shift(triangle):
    """A function that gives a triangle with a full diagonal plus diag(shift), at the cost of writing the diagonal."""
    shifted = sparse.csc_matrix(triangle).sorted_indices()
    columns = np.repeat(np.arange(shifted.shape[0]), np.diff(shifted.indptr))
    places, diagonal = np.flatnonzero(shifted.indices == columns), shifted.diagonal()

    def updated(shift):
        shifted.data[places] = diagonal + shift
        return shifted

    return updated


def cholmod_of_scikit_sparse(matrix):
    from sksparse.cholmod import analyze

    shifted = _with_shift(sparse.tril(matrix))
    factor = analyze(shifted(0.0))

    def factorise(shift):
        factor.cholesky_inplace(shifted(shift))
        return factor.solve_A

    return factorise


def cholmod_of_cvxopt(matrix):
    import cvxopt
    from cvxopt import cholmod

    shifted = _with_shift(sparse.tril(matrix))
    entries = shifted(0.0).tocoo()
    own = cvxopt.spmatrix(entries.data, entries.row.astype(int), entries.col.astype(int))
    factor = cholmod.symbolic(own)

    def solve(b):
        x = cvxopt.matrix(b)
        cholmod.solve(factor, x)
        return np.ravel(x)

    def factorise(shift):
        own.V = cvxopt.matrix(shifted(shift).data)
        cholmod.numeric(own, factor)
        return solve

    return factorise


def qdldl(matrix):
    from qdldl import Solver

    shifted = _with_shift(sparse.triu(matrix))
    factor = Solver(shifted(0.0), upper=True)

    def factorise(shift):
        factor.update(shifted(shift), upper=True)
        return factor.solve

    return factorise


# For each peer: the module that it needs, and its analysis.
PEERS = {
    "CHOLMOD (scikit-sparse)": ("sksparse.cholmod", cholmod_of_scikit_sparse),
    "CHOLMOD (cvxopt)": ("cvxopt.cholmod", cholmod_of_cvxopt),
    "QDLDL": ("qdldl", qdldl),
    "SuperLU": ("scipy", superlu),
}


def installed_peers() -> dict:
    found = {}
    for name, (module, analyse) in PEERS.items():
        try:
            import_module(module)
        except ImportError as error:
            print(f"{name} is skipped: {error}")
        else:
            found[name] = analyse
    return found


def least_time(function, argument, repeats: int) -> tuple[float, object]:
    """The least seconds that a call took, and its result."""
    times = []
    while len(times) < repeats and sum(times) < PHASE_BUDGET:
        start = time.perf_counter()
        result = function(argument)
        times.append(time.perf_counter() - start)
    return min(times), result


def phases(analyse, matrix, repeats: int) -> np.ndarray:
    """The seconds of the analysis, of a factorisation and of a solve."""
    rng = np.random.default_rng(0)
    shift, b = 1e-6 * rng.random(matrix.shape[0]) * matrix.diagonal(), rng.standard_normal(matrix.shape[0])
    analysis, factorise = least_time(analyse, matrix, repeats)
    factorisation, inverse = least_time(factorise, shift, repeats)
    solve, x = least_time(inverse, b, repeats)
    if not np.linalg.norm(matrix @ x + shift * x - b) <= LARGEST_RESIDUAL * np.linalg.norm(b):
        raise ArithmeticError(f"{analyse.__name__} gave a wrong solution")
    if analyse is qdldl:
        analysis = max(analysis - factorisation, 0.0)
    return np.array([analysis, factorisation, solve])


def rows(options, peers: dict):
    phases(supernodal, matrix_of("plate", 40), 1)  # Compile or load the kernels.
    for name in options.problems:
        matrix = matrix_of(name, max(4, round(options.scale * GRIDS[name])))
        ours = phases(supernodal, matrix, options.repeats)
        yield name, matrix.shape[0], "sparsetr, ms", *1e3 * ours
        for peer, analyse in peers.items():
            analysis, factorisation, solve = phases(analyse, matrix, options.repeats) / ours
            yield "", "", f"{peer}, ratio", None if analyse is superlu else analysis, factorisation, solve


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=GRIDS, default=list(GRIDS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the side of each grid by this")
    parser.add_argument("--repeats", type=int, default=5, help="keep the quickest of so many runs")
    options = parser.parse_args()
    print_table(("matrix", "n", "solver", "analysis", "refactorisation", "solve"), rows(options, installed_peers()))


if __name__ == "__main__":
    main()
