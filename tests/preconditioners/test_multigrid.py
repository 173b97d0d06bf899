"""The V-cycle is a valid preconditioner, and its hierarchy is built no more often than it must be."""

from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg
from support import diagonal, projected_gradient

import sparsetr
from sparsetr import problems
from sparsetr.hessians.matrices import assembled
from sparsetr.linalg import threads as threads_module
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.cycle import Hierarchy
from sparsetr.preconditioners.multigrid import Grids, Multigrid


def hessian_of(name, **size):
    problem = problems.get(name, **size)
    return csr_array(problem.hess(problem.x0)).sorted_indices()


def pinning_shift(matrix):
    """Like C late in a run: huge on a patch of active variables, and small elsewhere."""
    n = matrix.shape[0]
    sizes = np.where(np.arange(n) < n // 3, 1e8, 1e-6) * np.random.default_rng(0).random(n)
    return sizes * np.abs(matrix.diagonal())


def cg_iterations(matrix, cycle):
    """What SciPy's conjugate gradients takes to gain six digits."""
    inverse, iterates = LinearOperator(matrix.shape, lambda r: cycle(r).copy(), dtype=float), []
    cg(matrix, np.ones(matrix.shape[0]), M=inverse, rtol=1e-6, maxiter=500, callback=iterates.append)
    return len(iterates)


@pytest.fixture
def builds(monkeypatch):
    """A list that grows by one for each hierarchy that is built."""
    built, original = [], Hierarchy.__init__

    def counted(self, *arguments, **keywords):
        original(self, *arguments, **keywords)
        built.append(len(self.levels))

    monkeypatch.setattr(Hierarchy, "__init__", counted)
    return built


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize(
    "name, size",
    [
        ("torsion", {"grid": 22}),
        ("composite", {"grid": 22}),
        ("unstructured", {"n": 500}),
        ("elastic_contact", {"grid": 15}),
        ("plate", {"grid": 22}),
        ("phase_field", {"grid": 22}),
    ],
)
def test_cycle_is_symmetric_and_positive_definite(name, size, shifted, threads, builds, monkeypatch):
    monkeypatch.setattr(threads_module, "SMALLEST_CHUNK", 50)
    matrix = hessian_of(name, **size)
    n, shift = matrix.shape[0], shifted * pinning_shift(matrix)
    with closing(threads_module.ThreadPool(threads)) as workers:
        cycle = Multigrid(Grids()).invert(assembled(Space(np.ones(n), pool=workers), matrix), shift)
        inverse = np.array([cycle(unit).copy() for unit in np.eye(n)])
    assert builds[-1] >= 2
    scaled = inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    assert np.abs(scaled - scaled.T).max() <= 1e-6
    assert np.linalg.eigvalsh(scaled)[0] > 0


@pytest.mark.parametrize("grid", [40, 160])
def test_one_hierarchy_serves_every_shift_on_any_mesh(grid, builds):
    matrix, multigrid = hessian_of("torsion", grid=grid), Multigrid(Grids())
    b = np.ones(grid**2)
    hessian = assembled(Space(b), matrix)
    for shift in (0 * b, pinning_shift(matrix), 0.1 * b, 1e6 * b):
        assert cg_iterations(matrix + diagonal(shift), multigrid.invert(hessian, shift)) <= 25
    assert len(builds) == 1


@pytest.mark.parametrize("units", ["random", "two regions", "unit diagonal"])
@pytest.mark.parametrize("name, grid", [("torsion", 100), ("quadratic_triangles", 50), ("elastic_contact", 70)])
def test_the_cycle_is_as_good_in_any_units(name, grid, units):
    matrix = hessian_of(name, grid=grid)
    n = matrix.shape[0]
    unit = {
        "random": 10 ** np.random.default_rng(0).uniform(-3, 3, n),
        "two regions": np.where(np.arange(n) < n // 2, 1e6, 1.0),
        "unit diagonal": matrix.diagonal() ** -0.5,
    }[units]
    counts = []
    for scale in (np.ones(n), unit):
        hessian = assembled(Space(np.ones(n)), csr_array(diagonal(scale) @ matrix @ diagonal(scale)).sorted_indices())
        cycle = Multigrid(Grids()).invert(hessian, np.zeros(n))
        counts.append(cg_iterations(matrix, lambda r: scale * cycle(scale * r)))  # noqa: B023
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.parametrize("name", ["torsion", "obstacle", "bearing"])
@pytest.mark.parametrize("fresh_copies", [False, True])
def test_constant_hessian_builds_one_hierarchy(name, fresh_copies, builds):
    problem = problems.get(name, grid=80)
    result = problem.solve(**{"hess": lambda x: problem.hess(x).copy()} if fresh_copies else {})
    assert result.success and result.preconditioner == "amg" and len(builds) == 1


def test_hierarchy_outlives_small_changes_of_the_hessian(builds):
    result = problems.get("minimal_surface", grid=80).solve()
    assert result.success and 1 <= len(builds) <= result.nit / 2


def test_stale_hierarchy_is_rebuilt_once_solves_grow_slow(builds):
    matrix, multigrid, b = hessian_of("torsion", grid=80), Multigrid(Grids()), np.ones(80**2)
    stiffer, softer = (assembled(Space(b), matrix + diagonal(mass * b)) for mass in (1.0, 0.0))
    counts = []
    for hessian in (stiffer, softer, softer, softer):
        counts.append(cg_iterations(hessian.matrix, multigrid.invert(hessian, 0 * b)))
        multigrid.record(counts[-1], 6.0)
    assert len(builds) == 2 and counts[-1] < counts[1] / 2


@pytest.mark.parametrize("depth", [0.01, 1.0, 4.0, 10.0])
@pytest.mark.parametrize("preconditioner", ["amg", "direct"])
def test_indefinite_hessian_is_survived(depth, preconditioner):
    matrix = hessian_of("torsion", grid=35) - diagonal(np.full(35**2, depth * 2))
    linear = 0.1 * np.random.default_rng(0).standard_normal(35**2)
    bounds = Bounds(-1, 1)
    result = sparsetr.solve_qp(matrix, linear, bounds=bounds, preconditioner=preconditioner, maxiter=200)
    assert result.success and projected_gradient(result.x, matrix @ result.x + linear, bounds) <= 1e-6
    free = np.abs(result.x) < 1 - 1e-6
    assert np.all(np.linalg.eigvalsh(matrix[free][:, free].toarray()) > -1e-9)


def test_large_diagonal_hessian_needs_no_coarse_level():
    entries = np.linspace(1, 100, 50_000)
    result = sparsetr.solve_qp(diagonal(entries), np.full(50_000, -10.0), bounds=(0, 1), preconditioner="amg")
    assert result.success and np.abs(result.x - np.minimum(10 / entries, 1)).max() <= 1e-5
