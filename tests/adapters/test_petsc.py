"""The PETSc adapter. These tests hold on any number of ranks, and test_petsc_programs.py runs them on several."""

import numpy as np
import pytest
import scipy.sparse as sp

PETSc = pytest.importorskip("petsc4py.PETSc")

from tao_problems import COMM, Planted, elasticity, gathered, laplacian  # noqa: E402

import sparsetr  # noqa: E402
from sparsetr.adapters import petsc  # noqa: E402

LAST_RANK = COMM.rank == COMM.size - 1


@pytest.fixture
def problem():
    return Planted(laplacian(40), quartic=0.05)


@pytest.fixture
def database():
    options = PETSc.Options()
    before = options.getAll()
    yield options
    for name in options.getAll().keys() - before.keys():
        del options[name]


def coarsenings():
    PETSc.Log.begin()
    return PETSc.Log.Event("MatCoarsen").getPerfInfo()["count"]


def test_the_solution_is_left_in_x_and_the_result_is_in_vecs(problem):
    result = petsc.minimize(tao := problem.tao(), problem.x)
    assert result.success and result.x is problem.x and problem.error() < 1e-7
    assert gathered(result.multipliers) == pytest.approx(problem.multipliers, abs=1e-8)
    assert gathered(result.jac) == pytest.approx(problem.multipliers, abs=1e-8)
    assert np.array_equal(gathered(result.active_mask), -np.sign(problem.multipliers))
    assert (result.nfev, result.nhev, result.preconditioner) == (problem.calls, problem.hessians, "gamg")
    assert tao.getConvergedReason() > 0 and tao.getIterationNumber() == result.nit


@pytest.mark.parametrize("routines", ["together", "with a Vec", "apart"])
@pytest.mark.parametrize("maxiter", [2, 100])
def test_taos_getters_describe_the_result_and_tao_can_solve_again(routines, maxiter):
    problem, tao, seen = Planted(laplacian(12), quartic=0.05), PETSc.TAO().create(), []
    gradient, given = problem.x.duplicate(), problem.x.duplicate()
    if routines == "apart":
        tao.setObjective(lambda tao, x: problem.objective_gradient(tao, x, x.duplicate()))
        tao.setGradient(lambda tao, x, g, own: own.objective_gradient(tao, x, g), args=(problem,))
    else:
        tao.setObjectiveGradient(problem.objective_gradient, given if routines == "with a Vec" else None)
    tao.setVariableBounds(problem.lower, problem.upper)
    tao.setMonitor(lambda tao: seen.append(tao.getSolutionStatus()))
    result = petsc.minimize(tao, problem.x, maxiter=maxiter)
    f = problem.objective_gradient(tao, tao.getSolution(), gradient)
    norm = np.linalg.norm(gathered(gradient)[gathered(result.active_mask) == 0])
    assert tao.getObjectiveValue() == tao.getFunctionValue() == f and tao.getGradient()[0].equal(gradient)
    assert tao.getSolutionNorm() == pytest.approx((f, norm, 0), rel=1e-12, abs=0)
    assert seen == [tao.getSolutionStatus()] and (tao.its, tao.converged) == (result.nit, maxiter == 100)
    assert given.equal(gradient) == (routines == "with a Vec")
    tao.setType("blmvm")
    tao.solve()
    assert tao.converged and problem.error() < 1e-3


def test_taos_residual_is_in_its_gradient_norm():
    norms = []
    for weight in 1, 4:
        tao = (problem := Planted(laplacian(12))).tao()
        tao.setGradientNorm(problem.mat(weight * sp.identity(144)))
        petsc.minimize(tao, problem.x, maxiter=1)
        norms.append(tao.gnorm)
    assert norms[1] == pytest.approx(2 * norms[0]) and norms[0] > 1e-3


@pytest.mark.parametrize("side", [40, 160])
def test_the_work_does_not_grow_with_the_mesh_and_one_coarsening_serves_many_iterates(side):
    problem, before = Planted(laplacian(side)), coarsenings()
    result = petsc.minimize(problem.tao(), problem.x)
    assert result.success and problem.error() < 1e-7
    assert result.nfev <= 22 and result.cg_niter <= 130
    levels = coarsenings() - before
    assert 0 < levels <= 6


def test_the_users_matrix_and_options_are_left_as_they_were(database):
    problem, before = Planted(laplacian(20)), database.getAll()
    petsc.minimize(problem.tao(), problem.x)
    assert problem.H.equal(problem.mat(problem.K)) and database.getAll() == before


@pytest.mark.parametrize("kind", ["hypre", "jacobi", "bjacobi"])
def test_the_options_database_chooses_the_preconditioner_under_taos_prefix(problem, database, kind):
    database["mine_pc_type"], tao = kind, problem.tao()
    tao.setOptionsPrefix("mine_")
    result = petsc.minimize(tao, problem.x)
    assert result.success and result.preconditioner == kind and problem.error() < 1e-7


def test_a_pc_of_the_users_is_used_and_survives(problem):
    pc = PETSc.PC().create()
    pc.setType("redundant")
    result = petsc.minimize(problem.tao(), problem.x, preconditioner=pc)
    assert result.success and result.cg_niter <= 2 * result.nit and pc.getType() == result.preconditioner


@pytest.mark.parametrize("choice", ["auto", "direct", "lowrank", "none"])
def test_sparsetrs_own_preconditioners_serve_too(choice):
    problem = Planted(laplacian(12), quartic=0.05)
    assert petsc.minimize(problem.tao(), problem.x, preconditioner=choice).success and problem.error() < 1e-6


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "nest"])
def test_other_formats_of_matrix_are_preconditioned(kind):
    problem = Planted(elasticity(10)[0], block=2)
    problem.H.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    H = PETSc.Mat().createNest([[problem.H]]) if kind == "nest" else problem.H.convert(kind, PETSc.Mat())
    H.assemble()
    result = petsc.minimize(problem.tao(H), problem.x)
    assert result.success and result.preconditioner == "gamg" and problem.error() < 1e-6


def test_a_near_null_space_reaches_the_multigrid():
    steps = []
    for given in ("nowhere", "with the matrix", "as an option"):
        K, places = elasticity(50)
        problem, options = Planted(K, block=2), {}
        modes = PETSc.NullSpace().createRigidBody(problem.vec(places))
        if given == "with the matrix":
            problem.H.setNearNullSpace(modes)
        elif given == "as an option":
            options["near_nullspace"] = [3 * mode.array_r for mode in modes.getVecs()]
        result = petsc.minimize(problem.tao(), problem.x, bounds=(None, None), **options)
        assert result.success and result.jac.norm() < 1e-8
        steps.append(result.cg_niter)
    assert max(steps[1:]) < 0.85 * steps[0]


@pytest.mark.parametrize("with_entries", [True, False])
def test_a_shell_may_rely_on_the_last_evaluation(with_entries):
    problem = Planted(laplacian(20), quartic=0.05)
    result = petsc.minimize(problem.tao(problem.shell(), problem.H if with_entries else None), problem.x)
    assert result.success and problem.error() < 1e-6 and (result.preconditioner == "gamg") == with_entries


def test_an_assembled_hessian_may_have_another_matrix_to_precondition_it():
    problem = Planted(laplacian(20))
    result = petsc.minimize(problem.tao(P=problem.mat(problem.K + 0.05 * sp.identity(400))), problem.x)
    assert result.success and result.preconditioner == "gamg" and problem.error() < 1e-6


def test_separate_routines_with_arguments_and_no_hessian_are_enough():
    problem, tao = Planted(laplacian(8)), PETSc.TAO().create()
    tao.setObjective(lambda tao, x, model: model.objective_gradient(tao, x, x.duplicate()), args=(problem,))
    tao.setGradient(lambda tao, x, g, model: model.objective_gradient(tao, x, g), None, kargs={"model": problem})
    tao.setVariableBounds(lambda tao, lower, upper: (lower.set(-0.6), upper.set(0.8)))
    tao.setSolution(problem.x)
    assert petsc.minimize(tao).success and problem.error() < 1e-6


def test_petscs_infinities_are_no_bounds():
    problem = Planted(laplacian(20))
    problem.lower.set(PETSc.NINFINITY)
    problem.upper.set(PETSc.INFINITY)
    assert petsc.minimize(problem.tao(), problem.x).success
    assert gathered(problem.x) == pytest.approx(np.linalg.solve(problem.K.toarray(), problem.b), abs=1e-7)


def test_fixed_variables_may_have_rows_of_the_identity():
    problem = Planted(laplacian(30))
    fixed = np.arange(900) % 30 == 7
    bounds = [problem.vec(np.where(fixed, problem.solution, side)) for side in (-0.6, 0.8)]
    H = problem.mat(sp.diags(1.0 * ~fixed) @ problem.K + sp.diags(1.0 * fixed))
    result = petsc.minimize(problem.tao(H), problem.x, bounds=bounds)
    assert result.success and result.nit < 20 and problem.error() < 1e-7


def test_variables_without_curvature_need_no_diagonal_entry():
    K = sp.block_diag([laplacian(12), sp.csr_array((25, 25))], format="csr")
    problem = Planted(K)
    problem.b[144:] = 1.0
    assert petsc.minimize(problem.tao(), problem.x).success
    assert gathered(problem.x) == pytest.approx(np.r_[problem.solution[:144], np.full(25, 0.8)], abs=1e-7)


def test_a_run_from_a_maximum_reaches_a_local_minimum():
    problem = Planted(laplacian(30) - 0.5 * sp.identity(900), quartic=0.5)
    problem.b[:] = 0
    result = petsc.minimize(problem.tao(), problem.x)
    x, free = gathered(problem.x), gathered(result.active_mask) == 0
    assert result.success and np.abs(x - np.clip(x - problem.K @ x - 0.5 * x**3, -0.6, 0.8)).max() < 1e-7
    assert np.linalg.eigvalsh((problem.K.toarray() + np.diag(1.5 * x**2))[free][:, free])[0] > 0
    assert result.cg_niter < 20 * result.nit


def test_the_pattern_of_the_hessian_may_grow(problem):
    problem.H.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    problem.H.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    assemble = problem.hessian

    def growing(tao, x, H, P):
        assemble(tao, x, H, P)
        H[0, 1599 - problem.hessians] = H[1599 - problem.hessians, 0] = 1e-12
        H.assemble()

    problem.hessian = growing
    assert petsc.minimize(problem.tao(), problem.x).success and problem.error() < 1e-7


def test_a_rank_may_hold_nothing():
    problem = Planted(laplacian(20), shares=[0.0] * (COMM.size - 1) + [1.0])
    assert petsc.minimize(problem.tao(), problem.x).success and problem.error() < 1e-7


def test_a_metric_may_be_a_vec_or_a_mat(problem):
    for metric in problem.vec(np.linspace(1, 2, 1600)), problem.mat(sp.identity(1600)):
        problem.x.set(0)
        assert petsc.minimize(problem.tao(), problem.x, metric=metric).success and problem.error() < 1e-7


def test_one_ranks_callback_sees_vecs_and_stops_all(problem):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.x)
        if len(seen) == 2:
            raise StopIteration

    result = petsc.minimize(tao := problem.tao(), problem.x, callback=callback if LAST_RANK else None)
    assert result.status is sparsetr.Status.CALLBACK_STOP and tao.getConvergedReason() < 0
    assert not LAST_RANK or np.array_equal(seen[1].array, problem.x.array)
    assert not LAST_RANK or not np.array_equal(seen[0].array, problem.x.array)


def failing(function, calls, error):
    """`function`, which on one rank raises at the end of the calls with these numbers."""
    count = iter(range(1, 10**6))

    def wrapped(*arguments):
        answer = function(*arguments)
        if next(count) in calls and LAST_RANK:
            raise error
        return answer

    return wrapped


@pytest.mark.parametrize("routine", ["objective_gradient", "hessian"])
def test_a_failed_evaluation_is_got_round(problem, routine):
    setattr(problem, routine, failing(getattr(problem, routine), (2, 3, 4), sparsetr.EvaluationError()))
    assert petsc.minimize(problem.tao(), problem.x).success and problem.error() < 1e-7


def test_a_hessian_that_is_once_not_finite_is_got_round(problem):
    assemble = problem.hessian

    def spoilt(tao, x, H, P):
        assemble(tao, x, H, P)
        if problem.hessians == 2:
            H.setDiagonal(problem.vec(np.r_[np.nan, np.ones(1599)]))

    problem.hessian = spoilt
    assert petsc.minimize(problem.tao(), problem.x).success and problem.error() < 1e-7


@pytest.mark.parametrize("routine", ["objective_gradient", "hessian"])
def test_an_exception_comes_through_as_itself_with_the_best_point_in_x(problem, routine):
    setattr(problem, routine, failing(getattr(problem, routine), (3,), OSError("disk full")))
    with pytest.raises(OSError, match="disk full") as caught:
        petsc.minimize(tao := problem.tao(), problem.x)
    best = caught.value.sparsetr_result
    assert tao.getObjectiveValue() == best.fun and tao.diverged
    assert best.x is problem.x and 0 > best.fun == problem.objective_gradient(None, problem.x, problem.x.duplicate())


def test_a_run_resumes_from_its_checkpoint(problem, tmp_path):
    path = COMM.bcast(tmp_path) / "state.npz"
    assert petsc.minimize(problem.tao(), problem.x, checkpoint=path, maxiter=3).nit == 3
    assert petsc.minimize(problem.tao(), problem.x, resume=path).success and problem.error() < 1e-7


def test_bad_input_is_refused_before_any_evaluation(problem):
    tao, x, short = problem.tao(), problem.x, PETSc.Vec().createMPI(7)
    constrained = problem.tao()
    constrained.setEqualityConstraints(lambda tao, x, c: None, short)
    for error, words, arguments, options in [
        (TypeError, "expected a TAO object", (problem.objective_gradient, x), {}),
        (ValueError, "pass the start", (problem.tao(),), {}),
        (TypeError, "expected a PETSc Vec", (tao, np.zeros(1600)), {}),
        (ValueError, "bounds: a Vec has the local and global sizes", (tao, x), {"bounds": (short, None)}),
        (ValueError, "is above upper", (tao, x), {"bounds": (problem.upper, problem.lower)}),
        (ValueError, "its Hessian has the local", (problem.tao(), short), {"bounds": (0, 1)}),
        (ValueError, "constraints other than bounds", (constrained, x), {}),
        (ValueError, "no objective and gradient", (PETSc.TAO().create(), x), {}),
        (TypeError, "hessp: the adapter takes it from tao", (tao, x), {"hessp": print}),
        (ValueError, "tol", (tao, x), {"tol": 2}),
        (ValueError, "a PC needs entries", (problem.tao(problem.shell()), x), {"preconditioner": PETSc.PC().create()}),
    ]:
        with pytest.raises(error, match=words):
            petsc.minimize(*arguments, **options)
    assert problem.calls == 0


def test_a_workspace_inverts_the_hessian_with_petscs_preconditioner(problem):
    workspace = sparsetr.Workspace()
    result = petsc.minimize(tao := problem.tao(), problem.x, workspace=workspace)
    free, solution, image = result.active_mask.array_r == 0, problem.x.duplicate(), problem.x.duplicate()
    solution.setArray(workspace.inverse_hessian() @ np.ones(free.size))
    tao.computeHessian(problem.x, *tao.getHessian()[:2])
    tao.getHessian()[0].mult(solution, image)
    assert np.abs(image.array_r[free] - 1).max(initial=0) < 1e-5 and not solution.array_r[~free].any()
    assert isinstance(workspace.variances(), PETSc.Vec)
