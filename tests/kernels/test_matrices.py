"""The compiled matrix loops against dense algebra, in both storage forms and across threads."""

from contextlib import closing

import numpy as np
import pytest
from scipy import sparse

import sparsetr
from sparsetr.hessians import matrices
from sparsetr.inputs.matrices import is_plainly_symmetric
from sparsetr.kernels.mirrors import first_asymmetry
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg import numbering, symmetric
from sparsetr.linalg import space as space_module
from sparsetr.linalg import threads as threads_module
from sparsetr.linalg.space import Space
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners import galerkin
from sparsetr.preconditioners.components import find_components
from sparsetr.preconditioners.smoothers import level_of

N = 90


@pytest.fixture
def large_paths(monkeypatch):
    """Send small problems down the paths that are meant for large ones."""
    monkeypatch.setattr(symmetric, "SMALLEST_STENCIL", 1)
    monkeypatch.setattr(numbering, "SMALLEST_RENUMBERED", 1)
    monkeypatch.setattr(galerkin, "BUFFER_SIZE", 50)
    monkeypatch.setattr(threads_module, "SMALLEST_CHUNK", 10)
    monkeypatch.setattr(space_module, "SMALLEST_RECYCLED", 1)


def banded(offsets, rng):
    lower = sparse.diags_array(
        [-rng.random(N - offset, np.float32).astype(float) for offset in offsets],
        offsets=[-offset for offset in offsets],
    )
    return sparse.csr_array(lower + lower.T + sparse.diags_array(6 + rng.random(N)))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("storage", ["stencil", "rows"])
@pytest.mark.parametrize("offsets", [(1, 9), (1, 2), (4, 37)])
def test_sweeps_are_gauss_seidel_within_a_thread_and_jacobi_across(large_paths, offsets, storage, threads, monkeypatch):
    monkeypatch.setattr(symmetric, "SMALLEST_STENCIL", 1 if storage == "stencil" else N + 1)
    rng = np.random.default_rng(0)
    matrix = banded(offsets, rng)
    a, (g, s, shift) = matrix.toarray(), rng.random((3, N))
    owner = np.arange(N) * threads // N
    own = np.where(owner[:, None] == owner, a, 0.0) + np.diag(shift)
    with closing(ThreadPool(threads)) as pool:
        hessian = matrices.SparseHessian(Space(np.ones(N), pool=pool), matrix)
        assert isinstance(hessian.form, symmetric.Bands) == (storage == "stencil")
        np.testing.assert_allclose(hessian.product(s), a @ s)
        np.testing.assert_allclose(hessian.slope_and_curvature(g, s), (g @ s, s @ a @ s))

        level = level_of(matrix, hessian.diagonal, pool, hessian.form)
        level.set_shift(shift)
        x = np.linalg.solve(np.tril(own), g)
        residual = g - a @ x - shift * x
        swept, swept_residual = level.presmooth(g)
        np.testing.assert_allclose(swept_residual, residual, atol=1e-14)
        np.testing.assert_allclose(
            level.postsmooth(g, swept, swept_residual), x + np.linalg.solve(np.triu(own), residual)
        )

        expected, forward, back = s.copy(), list(range(N)), list(range(N))[::-1]
        for i in 2 * forward + 2 * back if storage == "stencil" else 2 * (forward + back):
            seen = np.where(owner == owner[i], expected, s)
            expected[i] = np.clip(expected[i] - (g[i] + a[i] @ seen) / a[i, i], -0.05, 0.05)
        np.testing.assert_allclose(hessian.relax(g, np.full(N, -0.05), np.full(N, 0.05), s, True), expected)


def test_the_smoother_is_symmetric_and_convergent_however_strong_the_couplings_between_threads(large_paths):
    rng = np.random.default_rng(0)
    root = sparse.csr_array(rng.integers(1, 9, (N, N)) * (rng.random((N, N)) < 0.2) * 1.0)
    matrix = sparse.csr_array(root @ root.T + sparse.identity(N)).sorted_indices()
    with closing(ThreadPool(4)) as pool:
        level, columns = level_of(matrix, matrix.diagonal(), pool), []
        level.set_shift(np.zeros(N))
        for b in np.eye(N):
            x, residual = level.presmooth(b)
            np.testing.assert_allclose(residual, b - matrix @ x, atol=1e-12)
            columns.append(level.postsmooth(b, x, residual).copy())
    np.testing.assert_allclose(columns, np.transpose(columns), atol=1e-12)
    spectrum = np.linalg.eigvals(np.array(columns) @ matrix).real
    assert spectrum.min() > 0 and spectrum.max() < 1 + 1e-9


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("density", [0.02, 0.5])
def test_the_coarse_matrix_is_the_triple_product_with_sorted_rows(large_paths, threads, density):
    rng = np.random.default_rng(0)  # With such entries, sums cancel to zero on the way.
    a, p = (rng.choice([-1.0, 1.0], (300, size)) * (rng.random((300, size)) < density) for size in (300, 120))
    with closing(ThreadPool(threads)) as pool:
        _, coarse = galerkin.coarse_matrix(sparse.csr_array(a), sparse.csr_array(p), pool)
    assert np.array_equal(coarse.toarray(), p.T @ a @ p)
    assert sparse.csr_array((coarse.data, coarse.indices, coarse.indptr)).has_canonical_format


def test_a_scattered_matrix_is_renumbered_unseen(large_paths):
    rng = np.random.default_rng(0)
    order = rng.permutation(2 * N + 1)
    matrix = sparse.csr_array(sparse.block_diag([banded((1, 9), rng), banded((1, 4), rng), [[0.0]]]))[order][:, order]
    matrix, (g, s), space = matrix.sorted_indices(), rng.random((2, order.size)), Space(np.ones(order.size))
    hessian = matrices.assembled(space, matrix)
    assert numbering.sampled_bandwidth(hessian.inner.matrix) < 20 and np.array_equal(
        hessian.diagonal, matrix.diagonal()
    )
    np.testing.assert_allclose(hessian.product(s), matrix @ s)
    np.testing.assert_allclose(hessian.slope_and_curvature(g, s), (g @ s, s @ matrix @ s))
    planned = [hessian.numbering]
    assert matrices.assembled(space, 2 * matrix, planned=planned).numbering.order is hessian.numbering.order
    squared = matrices.assembled(space, (matrix @ matrix).sorted_indices(), planned=planned)
    assert squared.numbering.order is not hessian.numbering.order and planned == [squared.numbering]


@pytest.mark.parametrize(
    "name, count", [("elastic_contact", 2), ("contact_3d", 3), ("plate", 1), ("tetrahedra", 1), ("torsion", 1)]
)
def test_components_are_found_interleaved_or_end_to_end(name, count):
    matrix, _ = sparsetr.problems.get(name, grid=12).quadratic
    components = np.arange(matrix.shape[0]) % count
    for order in np.arange(components.size), np.argsort(components, kind="stable"):
        found = find_components(matrix[order][:, order], True, ThreadPool())
        assert found is None if count == 1 else np.array_equal(found, components[order])


@pytest.mark.parametrize("planes", [1, 2])
def test_components_are_found_where_planes_of_symmetry_have_taken_some_away(planes):
    grid = 12
    problem = sparsetr.problems.get("contact_3d", grid=grid)
    fixed = np.zeros((grid + 1, grid + 1, grid, 3), dtype=bool)
    fixed[0, :, :, 0], fixed[:, 0, :, 1] = True, planes == 2
    kept = np.flatnonzero(~fixed)
    matrix = problem.quadratic[0][kept][:, kept]
    matrix.sort_indices()
    components = find_components(matrix, True, ThreadPool())
    assert np.mean(components == kept % 3) > 0.995  # A few are mistaken where the planes meet.
    bounds = np.where(fixed.ravel(), 0.0, [problem.bounds.lb, problem.bounds.ub])
    result = problem.solve(bounds=tuple(bounds))
    assert result.success and result.cg_niter <= 1.5 * problem.solve().cg_niter


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name, grid, count", [("elastic_contact", 60, 2), ("contact_3d", 13, 3)])
def test_components_are_found_when_the_unknowns_are_numbered_at_random(large_paths, name, grid, count, threads):
    problem = sparsetr.problems.get(name, grid=grid)
    order = np.random.default_rng(0).permutation(problem.x0.size)
    matrix, linear = problem.quadratic[0][order][:, order].sorted_indices(), problem.quadratic[1][order]
    with closing(ThreadPool(threads)) as pool:
        pairings = np.bincount(find_components(matrix, True, pool) * count + order % count)
    assert np.sort(pairings)[-count:].sum() > 0.995 * order.size
    given = {"bounds": (problem.bounds.lb[order], np.inf), "x0": problem.x0[order], "threads": threads}
    result = sparsetr.solve_qp(matrix, linear, preconditioner="amg", **given)
    assert result.success and result.cg_niter <= 1.5 * problem.solve(preconditioner="amg").cg_niter


def test_one_stray_entry_rules_out_the_stencil_form(large_paths):
    matrix = banded((1, 9), np.random.default_rng(0)).tolil()
    matrix[3, 0] = matrix[0, 3] = -0.5
    hessian = matrices.SparseHessian(Space(np.ones(N)), sparse.csr_array(matrix))
    np.testing.assert_allclose(hessian.product(np.ones(N)), matrix @ np.ones(N))


@pytest.mark.parametrize(
    "name, grid",
    [
        ("obstacle", 40),
        ("minimal_surface", 40),
        ("obstacle_3d", 20),
        ("triangles", 40),
        ("quadratic_triangles", 20),
        ("tetrahedra", 12),
    ],
)
def test_paths_for_large_problems_give_the_same_answer(request, name, grid):
    problem = sparsetr.problems.get(name, grid=grid)
    expected = problem.solve(preconditioner="direct")
    request.getfixturevalue("large_paths")
    result = problem.solve(threads=3)
    assert result.success and result.preconditioner == "amg" and result.cg_niter < 80
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)


def test_recycled_vector_is_not_reused_while_a_view_of_it_lives(large_paths):
    space = Space(np.ones(N))
    view = space.copy(1.0)[5:]
    address = view.ctypes.data - 5 * view.itemsize
    other = space.copy(2.0)
    assert (view == 1).all()
    del view
    assert space.vector().ctypes.data == address != other.ctypes.data


@pytest.mark.parametrize("seed", range(30))
def test_any_asymmetry_is_found(seed):
    rng = np.random.default_rng(seed)
    a = np.triu(rng.uniform(1, 2, (9, 9)) * (rng.random((9, 9)) < 0.4))
    a += a.T
    i, j = rng.choice(9, 2, replace=False)

    def found():
        rows = rows_of(sparse.csr_array(a))
        return first_asymmetry(*rows, np.ones(9), 1e-4, rows.pointers.copy())

    assert found() == (-1, -1)
    a[i, j] = 0.0 if a[i, j] else 1.0
    assert set(found()) == {i, j}


@pytest.mark.parametrize("threads", [1, 3])
def test_the_quick_test_of_symmetry_allows_round_off_and_nothing_else(threads, monkeypatch):
    monkeypatch.setattr("sparsetr.linalg.threads.SMALLEST_CHUNK", 2)
    rng = np.random.default_rng(0)
    a = np.triu(rng.uniform(1, 2, (9, 9)) * (rng.random((9, 9)) < 0.4))
    a += a.T
    with closing(ThreadPool(threads)) as pool:
        assert is_plainly_symmetric(sparse.csr_array(a + np.triu(np.spacing(a)) * (a != 0)), pool)
        for (i, j), value in np.ndenumerate(a):
            for wrong in [np.nan, np.inf] + [float(not value), value + 1e-12] * (i != j):
                (b := a.copy())[i, j] = wrong
                assert not is_plainly_symmetric(sparse.csr_array(b), pool), (i, j, wrong)
