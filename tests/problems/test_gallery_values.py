"""The gallery's problems are the ones that they claim to be. SciPy does all the solving here."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.optimize

from sparsetr import problems

# f at the start, at the minimiser of U, and at that of C, from a separate implementation of the formulas.
# None stands where there are several local minima.
TABLE1 = {
    "genrose": (533.4, None, 5.35861608),
    "gensing": (1075, 0, 0.00970694202),
    "chainsing": (4335, 0, 0.486471337),
    "degensing": (4335, 0, 0.488505093),
    "genwood": (22291, 1, 3.95303049),
    "chainwood": (33846.1, 1, 5.43101319),
    "broyden1a": (47.01993033, 1, 2.240606),
    "broyden1b": (42, 1, 2.916205),
    "broyden2a": (1963.49024, None, 2.449736),
    "broyden2b": (1081, None, 9.090750),
    "tointbroy": (122.6151933, 20.45179808, 15.27768),
    "cragglevy": (1102.699627, 0, 0.00019486405),
    "augmlagn": (1275.203459, None, None),
    "brown1": (4851652844, 1.997866137, 2.99796614),
    "brown3": (38, 0, 0.19),
    "bvp": (7.885191013e-4, 0, 0.00449614),
    "var": (-6.910887718, -8.510866851, -8.351627),
}


def minimiser(problem, x0=None):
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 5000}
    start = problem.x0 if x0 is None else x0
    keywords = {"jac": problem.jac, "bounds": problem.bounds, "options": options}
    return scipy.optimize.minimize(problem.fun, start, method="L-BFGS-B", **keywords).x


def centre_of_c(family, **parameters):
    """Every other entry of the minimiser of U, read back from the bounds of C."""
    return problems.get(f"{family}_c", **parameters).bounds.lb[::2] - 0.1


@pytest.mark.parametrize("family", TABLE1)
def test_table1_values_at_the_start(family):
    problem = problems.get(f"{family}_u")
    assert problem.fun(problem.x0) == pytest.approx(TABLE1[family][0], rel=1e-9)


@pytest.mark.parametrize("family", [family for family in TABLE1 if TABLE1[family][1] is not None])
def test_table1_minima_with_loose_bounds(family):
    problem = problems.get(f"{family}_u")
    start = problem.x0.copy()
    start[::2] = centre_of_c(family)
    assert problem.fun(minimiser(problem, start)) == pytest.approx(TABLE1[family][1], abs=1e-8)


@pytest.mark.parametrize("family", [family for family in TABLE1 if TABLE1[family][2] is not None])
def test_table1_minima_with_binding_bounds(family):
    problem = problems.get(f"{family}_c")
    assert problem.fun(minimiser(problem)) == pytest.approx(TABLE1[family][2], rel=1e-6)


def test_computed_minimisers_have_the_known_entries_at_a_large_size():
    np.testing.assert_allclose(centre_of_c("broyden1a", n=2000)[:2], [-0.5708, -0.7025], atol=1e-4)
    np.testing.assert_allclose(centre_of_c("broyden2b", n=2000)[:2], [-0.4774, -0.5584], atol=1e-4)
    np.testing.assert_allclose(centre_of_c("tointbroy", n=2000)[:2], [-0.4114, -0.4732], atol=5e-4)
    np.testing.assert_allclose(centre_of_c("augmlagn", n=2000)[:3], [-1.7171, 1.8270, -0.7641], atol=1e-4)


def test_the_minimisers_of_bvp_and_var_solve_their_differential_equations():
    t = np.arange(1, 10_001, 2) / 10_001
    np.testing.assert_allclose(centre_of_c("bvp", n=10_000), 2 / (2 - t) - t - 1, atol=1e-7)
    theta = scipy.optimize.brentq(lambda theta: theta - np.sqrt(6.8) * np.cosh(theta / 4), 0, 4.7)
    bratu = 2 * np.log(np.cosh(theta / 4) / np.cosh((t - 0.5) * theta / 2))
    np.testing.assert_allclose(centre_of_c("var", n=10_000), bratu, atol=1e-6)


def test_torsion_has_the_optimum_published_with_cops():
    problem = problems.get("torsion", grid=50)
    assert problem.fun(minimiser(problem)) == pytest.approx(-0.418087, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "fine_optimum"),
    [("obstacle", 7.390083209), ("bearing", -0.1806050714), ("minimal_surface", 2.111815409)],
)
def test_refining_the_grid_approaches_the_optimum_that_tao_finds_at_1000(name, fine_optimum):
    grids = [problems.get(name, grid=grid) for grid in (15, 63)]
    coarse, fine = (abs(problem.fun(minimiser(problem)) / fine_optimum - 1) for problem in grids)
    assert fine < min(coarse / 6, 0.01)


def test_the_area_of_a_fine_surface_is_summed_to_round_off():
    grid, h = 300, 1 / 301
    problem = problems.get("minimal_surface", grid=grid)
    v = np.pad(problem.x0.reshape(grid, grid), 1)
    v[1:-1, 0] = v[1:-1, -1] = 1 - (2 * h * np.arange(1, grid + 1) - 1) ** 2
    dx, dy = np.diff(v, axis=0), np.diff(v, axis=1)
    doubled = np.sqrt([h**2 + dx[:, :-1] ** 2 + dy[:-1] ** 2, h**2 + dx[:, 1:] ** 2 + dy[1:] ** 2])
    assert problem.fun(problem.x0) == pytest.approx(h / 2 * math.fsum(doubled.ravel()), rel=5e-16, abs=0)


def test_the_round_bar_has_the_classical_solution():
    problem = problems.get("unstructured", n=800)
    radius = 1 - problem.bounds.ub
    expected = np.where(radius < 0.4, 0.8 - 1.25 * radius**2, 1 - radius)
    np.testing.assert_allclose(minimiser(problem), expected, atol=5e-3)


def test_the_clamped_plate_sags_as_in_timoshenkos_table():
    grid = 59
    matrix, linear = problems.get("plate", grid=grid).quadratic
    sag = scipy.sparse.linalg.spsolve(matrix, linear / linear[0]) / (grid + 1) ** 2
    assert sag.max() == pytest.approx(0.00126, rel=0.01)


def test_uniform_compression_of_the_block_stores_the_energy_of_plane_strain():
    grid, poisson = 6, 0.25
    displacement = np.zeros((grid + 1, grid, 2))
    displacement[..., 1] = 1 - np.arange(grid) / grid
    energy = problems.get("elastic_contact", grid=grid, poisson=poisson).fun(displacement.ravel())
    assert energy == pytest.approx((1 - poisson) / (1 - 2 * poisson))


def test_the_anisotropic_membrane_is_stiff_along_its_fibres():
    grid, ratio = 9, 100
    matrix = problems.get("anisotropic", grid=grid, ratio=ratio, angle=30).quadratic[0]
    i, j = np.indices((grid, grid)).reshape(2, -1)
    along, across = (np.sqrt(3) * i + j) / 2, (np.sqrt(3) * j - i) / 2
    centre = grid**2 // 2
    assert (matrix @ along**2)[centre] == pytest.approx(-2)
    assert (matrix @ across**2)[centre] == pytest.approx(-2 / ratio)


@pytest.mark.parametrize("name", ["obstacle_3d", "composite", "anisotropic", "elastic_contact", "plate", "deblurring"])
def test_hard_quadratics_have_many_active_and_many_inactive_bounds(name):
    problem = problems.get(name, grid=10 if name == "obstacle_3d" else 24)
    x, bounds = minimiser(problem), problem.bounds
    active = np.minimum(x - bounds.lb, bounds.ub - x) < 1e-9
    assert 0.2 < active[np.isfinite(bounds.lb)].mean() < 0.8


@pytest.mark.parametrize("name", ["torsion", "obstacle", "bearing", "minimal_surface", "phase_field"])
def test_assembly_holds_little_more_than_the_problem(name):
    tracemalloc.start()
    try:
        problem = problems.get(name, grid=200)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 160 * problem.x0.size
