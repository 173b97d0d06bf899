"""The pyadjoint adapter on dolfin-adjoint. These tests hold on any number of ranks."""

import gc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from sparsetr.adapters.pyadjoint import minimize

df = pytest.importorskip("dolfin")
da = pytest.importorskip("dolfin_adjoint")
dx, grad, inner = df.dx, df.grad, df.inner


@pytest.fixture(autouse=True)
def tape():
    da.set_working_tape(tape := da.Tape())
    gc.collect()  # The last test's meshes, whose destructors all ranks must run together.
    da.continue_annotation()
    df.set_log_level(df.LogLevel.ERROR)
    return tape


def space_of(degree=1, cells=8, grading=1):
    mesh = da.UnitSquareMesh(cells, cells)
    mesh.coordinates()[:] **= grading
    return df.FunctionSpace(mesh, "P", degree)


def field(formula, space):
    with da.stop_annotating():
        return da.interpolate(da.Expression(formula, degree=2), space)


def distance(a, b):
    return (a.vector() - b.vector()).norm("linf")


def projection(space, formula="x[0] + x[1]"):
    """Half the squared L2 distance to a target."""
    f, target = da.Function(space), field(formula, space)
    return da.ReducedFunctional(da.assemble((f - target) ** 2 / 2 * dx), da.Control(f)), target


def heated(source):
    space = source.function_space()
    u, v, state = df.TrialFunction(space), df.TestFunction(space), da.Function(space)
    da.solve(inner(grad(u), grad(v)) * dx == source * v * dx, state, da.DirichletBC(space, 0.0, "on_boundary"))
    return state


def test_a_control_problem_meets_its_optimality_system(tape):
    space = space_of()
    f, target = da.Function(space), field("sin(2 * pi * x[0])", space)
    functional = da.ReducedFunctional(da.assemble(((heated(f) - target) ** 2 + 1e-4 * f**2) / 2 * dx), da.Control(f))
    blocks = len(tape.get_blocks())
    result = minimize(functional, bounds=(-20, 20))
    assert result.success and result.nhev > 0 and len(tape.get_blocks()) == blocks
    assert distance(functional.controls[0].tape_value(), result.x) == 0 and f.vector().norm("linf") == 0
    with da.stop_annotating():
        residual = da.Function(space)
        residual.vector()[:] = heated(result.x).vector() - target.vector()
        slope = df.assemble((heated(residual) + 1e-4 * result.x) * df.TestFunction(space) * dx)
    assert (slope - result.jac.vector()).norm("linf") < 1e-15
    x, g = result.x.vector().get_local(), slope.get_local()
    assert np.abs(x - np.clip(x - 1e6 * g, -20, 20)).max() < 1e-5
    assert (result.active_mask.vector().min(), result.active_mask.vector().max()) == (-1, 1)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_mass_matrix_keeps_a_graded_mesh_cheap_and_the_users_metric_wins(degree):
    space = space_of(degree, cells=12, grading=2)
    (functional, target), (other, _) = projection(space), projection(space)
    result, euclidean = minimize(functional, maxfev=12, hessp=None), minimize(other, maxfev=12, hessp=None, metric=1)
    assert distance(result.x, target) < 1e-3 and distance(result.x, target) != distance(euclidean.x, target)


def test_bounds_may_be_functions_expressions_and_constants():
    space = space_of()
    floor = field("0.5 + x[0]", space)
    for lower in floor, da.Expression("0.5 + x[0]", degree=1), [floor]:
        result = minimize(projection(space, "-1")[0], bounds=(lower, da.Constant(5.0)))
        assert result.success and distance(result.x, floor) < 1e-8


def test_functions_and_constants_mix():
    df.parameters["dof_ordering_library"] = "Boost"  # On two ranks, SCOTCH may fail on the space of a Constant.
    space = space_of()
    f, level, pair, target = da.Function(space), da.Constant(0.0), da.Constant((0.0, 0.0)), field("x[0]", space)
    controls = [da.Control(level), da.Control(f), da.Control(pair)]
    J = da.assemble(((f - level - target) ** 2 + (level - 3) ** 2 + (pair[0] - 1) ** 2 + (pair[1] - level) ** 2) * dx)
    seen = []
    bounds = [[None, None, da.Constant((1.5, 0.0))], [2.0, 9.0, None]]
    result = minimize(da.ReducedFunctional(J, controls), bounds=bounds, callback=seen.append)
    assert result.success and float(result.x[0]) == pytest.approx(2) == float(seen[-1][0])
    assert result.x[2].values() == pytest.approx([1.5, 2]) and distance(result.x[1], field("2 + x[0]", space)) < 1e-7


def test_a_newton_solver_that_fails_rejects_the_step():
    space, rate = space_of(), da.Constant(1.0)
    u, v, tried, solved = da.Function(space), df.TestFunction(space), [], []

    def ignite(u, rate):  # There is no solution for a rate above about 7.
        da.solve(
            inner(grad(u), grad(v)) * dx - rate * df.exp(u) * v * dx == 0, u, da.DirichletBC(space, 0, "on_boundary")
        )
        return u

    with da.stop_annotating():
        data = ignite(da.Function(space), da.Constant(6.9))
    J = da.assemble((ignite(u, rate) - data) ** 2 * dx)
    hooks = {"eval_cb_pre": tried.append, "eval_cb_post": lambda f, values: solved.append(f)}
    result = minimize(da.ReducedFunctional(J, da.Control(rate), **hooks), bounds=(0, 50))
    assert result.success and len(solved) < len(tried) and float(result.x) == pytest.approx(6.9, rel=1e-6)


def test_an_assembled_regulariser_saves_simulations():
    alone = df.MPI.comm_world.size == 1  # Ranks that share a core are slow, so they only check the answer.
    space, calls = space_of(cells=24 if alone else 4), []
    u, v, target = df.TrialFunction(space), df.TestFunction(space), field("sin(2 * pi * x[0])", space)
    for hess_approx in None, df.assemble(1e-4 * (inner(grad(u), grad(v)) + u * v) * dx):
        f = da.Function(space)
        J = da.assemble(((heated(f) - target) ** 2 + 1e-4 * (inner(grad(f), grad(f)) + f**2)) / 2 * dx)
        result = minimize(da.ReducedFunctional(J, da.Control(f)), hess_approx=hess_approx, maxfev=60)
        calls.append((result.nfev + result.nhev, result.fun))
    assert calls[1][1] <= calls[0][1] * (1 + 1e-12) and (calls[1] < calls[0] or not alone)


def test_a_bound_in_another_space_and_a_mesh_as_a_control_are_refused():
    functional, _ = projection(space_of())
    with pytest.raises(ValueError, match="upper: this Function is not in the space of its control"):
        minimize(functional, bounds=(0, field("1", space_of(2))))
    with pytest.raises(TypeError, match="control 0: pyadjoint cannot turn"):
        minimize(da.ReducedFunctional(functional.functional, da.Control(da.UnitSquareMesh(4, 4))))


def test_a_spill_in_a_river_is_traced_back_from_its_plume():
    space = space_of(cells=10)
    c, v, flow = df.TrialFunction(space), df.TestFunction(space), df.as_vector([1.0, 0.2])

    def plume(spill):
        now = da.Function(space)
        now.assign(spill)
        for _ in range(4):
            step = (c * v + 0.05 * (inner(flow, grad(c)) * v + 0.02 * inner(grad(c), grad(v)))) * dx
            da.solve(step == now * v * dx, later := da.Function(space))
            now = later
        return now

    truth, spill = field("1e-6 * fmax(0, 1 - 20 * (pow(x[0] - 0.3, 2) + pow(x[1] - 0.4, 2)))", space), field("0", space)
    with da.stop_annotating():
        seen = plume(truth)
    control = da.Control(spill)
    result = minimize(da.ReducedFunctional(da.assemble((plume(spill) - seen) ** 2 * dx), control), bounds=(0, None))
    assert result.success and distance(result.x, truth) < 1e-10


def test_a_steel_bar_of_given_volume_is_thickest_where_its_load_is_greatest():
    mesh = da.UnitIntervalMesh(40)
    cells, nodes = df.FunctionSpace(mesh, "DG", 0), df.FunctionSpace(mesh, "P", 1)
    area, stretch, u, v = field("1e-4", cells), da.Function(nodes), df.TrialFunction(nodes), df.TestFunction(nodes)
    control, held = da.Control(area), da.DirichletBC(nodes, 0.0, "near(x[0], 0)")
    da.solve(2e11 * area * u.dx(0) * v.dx(0) * dx == 1e4 * v * dx, stretch, held)
    volume = LinearConstraint(df.assemble(df.TestFunction(cells) * dx).get_local(), ub=1e-4)
    functional = da.ReducedFunctional(da.assemble(1e4 * stretch * dx), control)
    result = minimize(functional, bounds=(1e-7, 1e-3), constraints=volume)
    assert result.success and distance(result.x, field("2e-4 * (1 - x[0])", cells)) < 1e-9
