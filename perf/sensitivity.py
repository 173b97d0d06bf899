"""What a derivative of the answer costs beside its solve, and what the variances of an inversion cost and miss.

A derivative is `inverse_hessian()` and one product with it, for a smooth right-hand side.
The inversions are linear, so their exact variances follow from a cosine transform and Woodbury's identity.
"""

import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from harness.report import argument_parser, geometric_mean, print_table
from scipy.fft import dct, dctn, idctn
from scipy.optimize import OptimizeWarning

import sparsetr

ASSEMBLED = {
    "torsion": {"grid": 1000},
    "obstacle": {"grid": 1000},
    "bearing": {"grid": 1000},
    "minimal_surface": {"grid": 1000},
    "obstacle_3d": {"grid": 100},
}
FROM_PRODUCTS = {
    "obstacle": {"grid": 100},
    "minimal_surface": {"grid": 100},
    "deblurring": {},
    "emission_tomography": {},
    "poisson_control": {},
    "semilinear_control": {},
    "coefficient_inversion": {},
    "heat_control": {},
}


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def derivative(name: str, parameters: dict, assembled: bool, repeats: int) -> tuple:
    problem, calls, times = sparsetr.problems.get(name, **parameters), [0], []

    def counted(function):
        def call(*arguments):
            calls[0] += 1
            return function(*arguments)

        return call

    options = {} if assembled else {"hess": None, "hessp": counted(problem.hessp), "jac": counted(problem.jac)}
    for _ in range(1 + repeats):  # The first compiles.
        workspace, calls[0] = sparsetr.Workspace(), 0
        result, solving = timed(partial(problem.solve, workspace=workspace, **options))
        of_solve, b = calls[0], 1 + np.cos(np.linspace(0, 9, result.x.size))
        _, differentiating = timed(lambda workspace=workspace, b=b: workspace.inverse_hessian() @ b)
        times.append((solving, differentiating))
    solving, differentiating = np.median(times[1:], axis=0)
    counts = (None,) * 3 if assembled else (of_solve, calls[0] - of_solve, calls[0] / of_solve - 1)
    return name, result.x.size, solving, differentiating, differentiating / solving, *counts


class Inversion:
    """A field on the unit square, with the prior (1 - 0.01 Laplacian)^order, from its means around random points."""

    def __init__(self, side: int, order: int, sensors: int, deviation: float) -> None:
        path = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        root = sp.eye_array(side**2) + 0.01 * side**2 * sp.kronsum(path.T @ path, path.T @ path)
        self.side, self.prior = side, sp.csr_array(root if order == 1 else root @ root) / side**2 / 0.04
        waves = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
        self.spectrum = (1 + 0.01 * side**2 * np.add.outer(waves, waves)) ** order / side**2 / 0.04
        rng, t = np.random.default_rng(0), (np.arange(side) + 0.5) / side
        across, along = np.exp(-(((t - rng.uniform(0, 1, (2, sensors, 1))) / 0.1) ** 2))
        self.rows = (across[:, :, None] * along[:, None]).reshape(sensors, -1)
        self.rows /= deviation * self.rows.sum(axis=1, keepdims=True)
        self.data = self.rows @ np.outer(np.sin(5 * t), t).ravel() + rng.standard_normal(sensors)
        self.products = 0

    def fun(self, x):
        misfit, pull = self.rows @ x - self.data, self.prior @ x
        return (misfit @ misfit + x @ pull) / 2, misfit @ self.rows + pull

    def hessp(self, x, v):
        self.products += 1
        return self.rows @ v @ self.rows + self.prior @ v

    def exact_variances(self):
        fields, squares = self.rows.reshape(-1, self.side, self.side), dct(np.eye(self.side), norm="ortho", axis=0) ** 2
        transform = {"axes": (1, 2), "norm": "ortho"}
        images = idctn(dctn(fields, **transform) / self.spectrum, **transform).reshape(self.rows.shape)
        reduction = np.sum(images * np.linalg.solve(np.eye(len(images)) + images @ self.rows.T, images), axis=0)
        return (squares.T @ (1 / self.spectrum) @ squares).ravel() - reduction


def variances(side: int, order: int, sensors: int, deviation: float) -> tuple:
    model, workspace = Inversion(side, order, sensors, deviation), sparsetr.Workspace()
    given = {"jac": True, "hessp": model.hessp, "hess_approx": model.prior}
    sparsetr.minimize(model.fun, np.zeros(side**2), workspace=workspace, **given)
    model.products = 0
    found, seconds = timed(workspace.variances)
    error = np.abs(found / model.exact_variances() - 1).max()
    return order, sensors, side**2, model.products, workspace.rank, f"{error:.2%}", seconds


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--tables", nargs="+", default=["assembled", "products", "variances"])
    parser.add_argument("--sides", type=int, nargs="+", default=[32, 100, 316])
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("default", OptimizeWarning)
    header = "problem", "n", "solve, s", "derivative, s", "ratio", "calls of the solve", "of the derivative", "ratio"
    for table, problems in (("assembled", ASSEMBLED), ("products", FROM_PRODUCTS)):
        if table in given.tables:
            rows = [derivative(*each, table == "assembled", given.repeats) for each in problems.items()]
            print_table(header, rows)
            print(f"The geometric mean of the ratios of time is {geometric_mean([row[4] for row in rows]):.2f}.")
    if "variances" in given.tables:
        cases = ((2, 100, 0.05), (1, 400, 0.05))
        header = "order of the prior", "sensors", "n", "products", "rank", "largest error", "seconds"
        print_table(header, (variances(side, *case) for case in cases for side in given.sides))


if __name__ == "__main__":
    main()
