"""Every preconditioner leads to the same answer, and a good one makes it cheaper."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu
from support import LARGE, assert_solved, both_sizes, chain, diagonal, planted, solve

from sparsetr import EvaluationError, problems, solve_qp

STIFF = chain(LARGE, 2.001)


def factorised(case):
    return lambda x, shift: splu((case.hess(x) + diagonal(shift)).tocsc()).solve


@both_sizes
@pytest.mark.parametrize("subproblem", ["subspace", "steihaug"])
@pytest.mark.parametrize(
    "kind, name",
    [(kind, name) for kind in ("dense", "sparse") for name in ("amg", "direct", "jacobi")]
    + [(kind, name) for kind in ("sparse", "hessp", "gradient") for name in ("lowrank", "none")],
)
def test_named_preconditioner_is_used_and_solves(kind, name, subproblem, n):
    case = planted(n)
    result = solve(case, kind, preconditioner=name, subproblem=subproblem)
    assert_solved(result, case.solution)
    assert (result.preconditioner, result.subproblem) == (name, subproblem)


def test_automatic_choice_goes_by_the_hessian():
    assert solve(planted(8), "dense").subproblem == "exact"
    assert solve(planted(5000), "sparse").preconditioner == "direct"
    assert solve(planted(LARGE), "hessp").preconditioner == "lowrank"
    assert problems.get("torsion", grid=80).solve().preconditioner == "amg"


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize("as_operator", [False, True])
@pytest.mark.parametrize("fixed", [0, 5])
def test_users_exact_inverse_needs_few_products(kind, as_operator, fixed):
    case = planted(LARGE, matrix=STIFF)
    case.lower[:fixed] = case.upper[:fixed] = case.solution[:fixed]

    def preconditioner(x, shift):
        assert x.shape == shift.shape == (LARGE,) and np.all(shift >= 0)
        inverse = factorised(case)(x, shift)
        return LinearOperator(STIFF.shape, inverse, dtype=float) if as_operator else inverse

    result = solve(case, kind, preconditioner=preconditioner)
    assert_solved(result, case.solution)
    assert result.preconditioner == "user" and result.cg_niter <= 2 * result.nit + 2


def refuse(*arguments):
    raise EvaluationError


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize(
    "inverse",
    [np.negative, lambda r: r * np.resize([1, -1], LARGE), np.zeros_like, lambda r: r * np.nan, refuse],
    ids=["negative", "indefinite", "zero", "nan", "failing"],
)
def test_invalid_preconditioner_gets_a_fallback(kind, inverse):
    case = planted(LARGE)
    assert_solved(solve(case, kind, preconditioner=lambda x, shift: inverse), case.solution)


@pytest.mark.parametrize("kind", ["sparse", "hessp"])
def test_preconditioner_that_hides_half_the_variables_gives_no_false_success(kind):
    case, seen = planted(LARGE), np.where(np.arange(LARGE) < LARGE // 2, 1.0, 1e-14)
    result = solve(case, kind, preconditioner=lambda x, shift: lambda r: seen * r / (3 + shift), maxiter=100)
    assert not result.success or np.abs(result.x - case.solution).max() <= 1e-4


@pytest.mark.parametrize("derivatives", [{"hess": None}, {"hess": None, "hessp": None}], ids=str)
@pytest.mark.parametrize("as_function", [False, True])
def test_sparse_hess_approx_brings_multigrid_to_matrix_free_products(derivatives, as_function):
    problem = problems.get("torsion", grid=80)
    matrix = 1.3 * problem.quadratic[0]
    aided = problem.solve(hess_approx=(lambda x: matrix) if as_function else matrix, **derivatives)
    plain = problem.solve(**derivatives)
    assert_solved(aided, plain.x, 1e-5)
    assert aided.preconditioner == "amg" and aided.njev + aided.nhev <= (plain.njev + plain.nhev) / 2


def test_curvature_memory_saves_products_on_a_control_problem():
    problem = problems.get("poisson_control", grid=24, alpha=1e-6)
    kept, plain = problem.solve(hess_approx=None), problem.solve(hess_approx=None, preconditioner="none")
    assert_solved(kept, plain.x, 1e-4)
    assert kept.preconditioner == "lowrank" and kept.nhev <= 0.6 * plain.nhev


def test_curvature_memory_does_no_harm_on_a_laplacian():
    problem = problems.get("torsion", grid=50)
    kept, plain = problem.solve(hess=None), problem.solve(hess=None, preconditioner="none")
    assert kept.success and kept.nhev <= 1.2 * plain.nhev


def laplacian_of(links):
    links = sp.csr_array(links + links.T)
    return sp.diags_array(links.sum(axis=1) + 1e-3) - links


def grid_links(dimensions, side, reach):
    band = sum(sp.eye_array(side, k=k) for k in range(-reach, reach + 1))
    return reduce(sp.kron, [band] * dimensions).tocsr()


def with_hub(links):
    return sp.block_array([[links, np.full((links.shape[0], 1), 1e-3)], [None, np.zeros((1, 1))]])


GRAPHS = {
    "thin random": (
        lambda: sp.random_array((6000, 6000), density=4 / 6000, random_state=np.random.default_rng(0)),
        "jacobi",
    ),
    "thick random": (
        lambda: sp.random_array((6000, 6000), density=20 / 6000, random_state=np.random.default_rng(0)),
        "jacobi",
    ),
    "wide stencil in 3-D": (lambda: grid_links(3, 20, 2), "amg"),
    "mesh with a global unknown": (lambda: with_hub(grid_links(2, 80, 1)), "amg"),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_multigrid_is_chosen_only_for_a_mesh(name):
    links, expected = GRAPHS[name]
    matrix = laplacian_of(links())
    linear = np.random.default_rng(0).standard_normal(matrix.shape[0])
    result = solve_qp(matrix, linear, bounds=(0, 1))
    assert result.success and result.preconditioner == expected
    assert np.abs(np.clip(matrix @ result.x + linear, result.x - 1, result.x)).max() <= 1e-6
