"""Hessians to convergence on strongly nonlinear energies, with an assembled H and the defaults."""

import numpy as np
import scipy.sparse as sp
from harness.report import argument_parser, print_table

from sparsetr import problems
from sparsetr.problems.energies import clamped_slopes, power, slope_energy
from sparsetr.problems.problem import box, flat
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes


def yield_stress(grid: int, stress: float = 0.15, smoothing: float = 1e-4) -> problems.Problem:
    """A Bingham fluid in a square duct. It moves as a rigid plug where the shear is below its yield stress."""
    h, _ = interior_nodes(grid)
    viscous, plastic, shape = power(2.0, smoothing, h**2), power(1.0, smoothing, stress * h**2), (grid, grid)

    def density(t):
        return tuple(map(np.add, viscous(t), plastic(t)))

    bounds = box(0, 0.03, shape)
    return slope_energy("yield stress", clamped_slopes(grid), density, flat(h**2, shape), bounds, flat(0, shape))


def exponential(grid: int, start: float) -> problems.Problem:
    """The potential of a charge in an electrolyte, by the Poisson-Boltzmann equation."""
    h, (x, y) = interior_nodes(grid)
    matrix, charge = (
        diffusion_matrix((grid, grid), (1.0, 1.0)),
        2e4 * h**2 * (np.hypot(x - 0.4, y - 0.5) < 0.15).ravel(),
    )
    quiet = np.errstate(over="ignore")
    return problems.Problem(
        f"Poisson-Boltzmann from {start:g}",
        quiet(lambda u: u @ (matrix @ u / 2 - charge) + h**2 * np.sum(np.cosh(u))),
        quiet(lambda u: matrix @ u - charge + h**2 * np.sinh(u)),
        flat(start, (grid, grid)),
        box(0.5, np.inf, (grid, grid)),
        hess=lambda u: matrix + sp.diags(h**2 * np.cosh(u)),
    )


def energies(grid: int) -> dict:
    laplacians = {f"p_laplace, p = {p}": problems.get("p_laplace", grid=grid, p=p) for p in (1.3, 1.6, 3, 4, 6)}
    others = yield_stress(grid), exponential(grid, 0.5), exponential(grid, 40)
    return {"total_variation": problems.get("total_variation"), **laplacians, **{other.name: other for other in others}}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--grid", type=int, default=150, help="of all but total_variation, which is 128 x 128")
    options = parser.parse_args()

    def rows():
        for name, problem in energies(options.grid).items():
            result = problem.solve(maxiter=300)
            yield name, result.status.name, result.nhev, result.nfev, result.cg_niter, f"{result.fun:.10g}"

    print_table(("energy", "status", "Hessians", "values", "CG steps", "f"), rows())


if __name__ == "__main__":
    main()
