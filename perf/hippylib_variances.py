"""`Workspace.variances` beside hIPPYlib's randomised eigensolvers, on the inversion of `hippylib_inversion.py`.

Run it in the environment of `make test-fem`.
hIPPYlib's user must choose the rank, and here has the benefit of hindsight:
its count is the least, in steps of 5 vectors, at which every variance is within 5% for two seeds of three.
It also gets the prior's exact variances, which by itself it would estimate at large sizes.
The exact variances are from dense algebra.
"""

import dolfin as df
import hippylib as hp
import numpy as np
from harness.report import argument_parser, print_table
from hippylib_inversion import as_scipy, model_of, reduced

import sparsetr

ACCURACY, OVERSAMPLING = 0.05, 10


def reductions(model, method, vectors: int, seed: int) -> list[np.ndarray]:
    """Return what hIPPYlib's low-rank posterior takes off the prior's variances, without and with oversampling."""
    probes, rng = hp.MultiVector(model.generate_vector(hp.PARAMETER), vectors), np.random.default_rng(seed)
    for k in range(vectors):
        probes[k].set_local(rng.standard_normal(probes[k].size()))
    misfit = hp.ReducedHessian(model, misfit_only=True)
    values, basis = method(misfit, model.prior.R, model.prior.Rsolver, probes, vectors)
    terms = [value / (1 + value) * basis[k].get_local() ** 2 for k, value in enumerate(values)]
    return [sum(terms), sum(terms[:-OVERSAMPLING])]


def least_vectors(model, method, wanted: np.ndarray, exact: np.ndarray) -> int:
    """Bisect for the fewest random vectors that reach the accuracy, with or without oversampling."""

    def suffice(vectors: int, seed: int) -> bool:
        found = reductions(model, method, vectors, seed)
        return any(np.abs((each - wanted) / exact).max() <= ACCURACY for each in found)

    low, high = 8, 40
    while high - low > 1:
        middle = (low + high) // 2
        first = suffice(5 * middle, 0)
        enough = first if suffice(5 * middle, 1) == first else suffice(5 * middle, 2)
        low, high = (low, middle) if enough else (middle, high)
    return 5 * high


def row(cells: int) -> tuple:
    model, workspace = model_of(cells, "Laplacian"), sparsetr.Workspace()
    problem, prior = reduced(model)[0], as_scipy(model.prior.R)
    result = problem.solve(np.zeros(n := prior.shape[0]), workspace=workspace)
    before = problem.counts.linear_solves
    found = workspace.variances()
    products = (problem.counts.linear_solves - before + 1) // 2
    point = model.generate_vector()
    point[hp.PARAMETER].set_local(result.x)
    model.solveFwd(point[hp.STATE], point)
    model.solveAdj(point[hp.ADJOINT], point)
    model.setPointForHessianEvaluations(point, gauss_newton_approx=False)
    exact = np.linalg.inv([problem.hessp(result.x, unit) for unit in np.eye(n)]).diagonal()
    wanted = np.linalg.inv(prior.toarray()).diagonal() - exact
    passes = (hp.doublePassG, 2), (hp.singlePassG, 1)
    theirs = [each * least_vectors(model, method, wanted, exact) for method, each in passes]
    return n, products, workspace.rank, f"{np.abs(found / exact - 1).max():.2%}", *theirs


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[32, 64])
    given = parser.parse_args()
    df.set_log_level(df.LogLevel.WARNING)
    header = "n", "sparsetr's products", "rank", "largest error", "hIPPYlib's, double pass", "single pass"
    print_table(header, map(row, given.cells))


if __name__ == "__main__":
    main()
