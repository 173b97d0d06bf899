"""The pyadjoint adapter on tapes of floats and arrays. These tests hold for each generation of pyadjoint."""

import numpy as np
import pytest
from scipy.optimize import Bounds
from support import run_python

import sparsetr
from sparsetr.adapters.pyadjoint import minimize

pyadjoint = pytest.importorskip("pyadjoint")
AdjFloat, Control, ReducedFunctional = pyadjoint.AdjFloat, pyadjoint.Control, pyadjoint.ReducedFunctional


@pytest.fixture(autouse=True)
def tape():
    pyadjoint.set_working_tape(tape := pyadjoint.Tape())
    pyadjoint.continue_annotation()
    yield tape
    pyadjoint.pause_annotation()


def rosenbrock(through=lambda x: x, **options):
    """With x at most 1/2, its minimum is 1/4 at (1/2, 1/4), where the slope is (-1, 0)."""
    x, y = AdjFloat(-1.2), AdjFloat(1.0)
    controls = [Control(x), Control(y)]
    valley, rest = y - x * x, 1.0 - through(x)
    return ReducedFunctional(100.0 * valley * valley + rest * rest, controls, **options)


BOUNDS = [[-2.0, None], [0.5, 2.0]]


def on_tape(functional):
    return [float(control.tape_value()) for control in functional.controls]


def is_at(functional, result):
    return on_tape(functional) == result.x and functional.functional.block_variable.saved_output == result.fun


def recorded(block, value):
    pyadjoint.get_working_tape().add_block(block)
    block.add_output((out := AdjFloat(value)).create_block_variable())
    return out


class Identity(pyadjoint.Block):
    """A block of a user's, with an adjoint and no more. It raises `error` above x = 0.52."""

    def __init__(self, x, error=None):
        super().__init__()
        self.add_dependency(x)
        self.error, self.failures = error, 0

    def recompute_component(self, inputs, block_variable, idx, prepared):
        if self.error is not None and inputs[0] > 0.52:
            self.failures += 1
            raise self.error
        return inputs[0]

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return adj_inputs[0]


def test_importing_an_adapter_does_not_import_its_library():
    process = run_python("import sys\nfrom sparsetr.adapters import petsc, pyadjoint\nprint(*sys.modules)")
    assert process.returncode == 0 and not {"pyadjoint", "dolfin", "petsc4py", "mpi4py"} & set(process.stdout.split())


def test_the_result_has_the_structure_of_the_controls_and_the_tape_is_left_there(tape):
    functional = rosenbrock()
    blocks = len(tape.get_blocks())
    result = minimize(functional, bounds=BOUNDS)
    assert len(tape.get_blocks()) == blocks and pyadjoint.tape.annotate_tape()
    assert result.success and result.nhev > 0 and is_at(functional, result)
    assert result.x == pytest.approx([0.5, 0.25]) and all(isinstance(value, AdjFloat) for value in result.x)
    assert result.active_mask == [1, 0] and result.multipliers == pytest.approx([-1, 0])


def test_one_control_gives_one_object():
    x = AdjFloat(3.0)
    control = Control(x)
    result = minimize(ReducedFunctional(x * x * x * x - 32.0 * x, control))
    assert isinstance(result.x, AdjFloat) and result.x == pytest.approx(2)


@pytest.mark.parametrize(
    "bounds",
    [(None, 0.5), (-3, [AdjFloat(0.5), None]), np.array([[-2, -2], [0.5, 2]]), Bounds([-2, -2], [0.5, 2])],
    ids=["numbers", "mixed", "array", "scipy"],
)
def test_bounds_come_in_many_forms(bounds):
    assert minimize(rosenbrock(), bounds=bounds).x == pytest.approx([0.5, 0.25])


def test_products_are_the_tapes_and_are_scaled_with_the_functional():
    xs = [AdjFloat(0.0) for _ in range(4)]
    controls = [Control(x) for x in xs]
    gaps = [xs[0] - 1.0, *(xs[i + 1] - 2.0 * xs[i] for i in range(3))]
    result = minimize(ReducedFunctional(-sum(gap * gap for gap in gaps), controls, scale=-7.0), maxiter=1)
    assert result.x == pytest.approx([1, 2, 4, 8]) and result.nfev <= 5  # One Newton step.


def test_the_start_is_what_the_tape_holds():
    functional, points = rosenbrock(), []
    functional([AdjFloat(0.3), AdjFloat(0.4)])
    functional.eval_cb_pre = points.append
    result = minimize(functional, bounds=BOUNDS)
    assert points[0] == [0.3, 0.4] and len(points) == result.nfev


def test_the_numpy_wrapper_is_seen_through():
    from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

    assert minimize(ReducedFunctionalNumPy(rosenbrock()), bounds=BOUNDS).x == pytest.approx([0.5, 0.25])


def test_controls_outside_derivative_components_stay_as_they_are():
    result = minimize(rosenbrock(derivative_components=(1,)))
    assert result.success and result.x == pytest.approx([-1.2, 1.44])


def test_an_array_keeps_its_shape():
    from numpy_adjoint import ndarray

    target = np.arange(6.0).reshape(2, 3)
    array, offset = np.ones((2, 3)).view(ndarray), AdjFloat(0.0)
    controls = [Control(array), Control(offset)]

    class Distance(pyadjoint.Block):
        def recompute_component(self, inputs, block_variable, idx, prepared):
            return AdjFloat(np.sum((np.asarray(inputs[0]) - target) ** 2))

        def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
            return 2 * float(adj_inputs[0]) * (np.asarray(inputs[0]) - target)

    (block := Distance()).add_dependency(array)
    functional = ReducedFunctional(recorded(block, 31.0) + (offset - 7.0) * (offset - 7.0), controls)
    result = minimize(functional, bounds=([0.5, None], [np.full((2, 3), 4.5), None]))
    assert result.success and isinstance(result.x[0], ndarray) and result.x[1] == pytest.approx(7)
    assert np.asarray(result.x[0]) == pytest.approx(np.clip(target, 0.5, 4.5))


def test_a_block_without_second_derivatives_leaves_gradients():
    result = minimize(rosenbrock(lambda x: recorded(Identity(x), x)), bounds=BOUNDS)
    assert result.success and result.nhev == 0 and result.x == pytest.approx([0.5, 0.25])


def test_a_block_that_refuses_its_second_derivative_is_asked_once():
    asked = []

    class Refusing(Identity):
        def evaluate_tlm_component(self, *arguments):
            asked.append(self)
            raise NotImplementedError

        evaluate_hessian_component = evaluate_tlm_component

    result = minimize(rosenbrock(lambda x: recorded(Refusing(x), x)), bounds=BOUNDS)
    assert result.success and len(asked) == 1 and result.x == pytest.approx([0.5, 0.25])


def test_products_may_be_turned_off():
    result = minimize(rosenbrock(), bounds=BOUNDS, hessp=None)
    assert result.success and result.nhev == 0


@pytest.mark.parametrize("error", [RuntimeError("Newton solver did not converge"), np.linalg.LinAlgError()])
def test_a_failed_solve_rejects_the_step(error):
    x = AdjFloat(-3.0)
    control, block = Control(x), Identity(x, error)
    gap = recorded(block, x) - 0.5
    result = minimize(ReducedFunctional((1.0 + gap * gap) ** 0.5, control))
    assert result.success and block.failures and result.x == pytest.approx(0.5)


def test_any_other_exception_comes_through_and_the_tape_goes_back_to_the_best_point():
    functional = rosenbrock(lambda x: recorded(Identity(x, RuntimeError("out of disk space")), x))
    with pytest.raises(RuntimeError, match="disk") as caught:
        minimize(functional)
    assert is_at(functional, caught.value.sparsetr_result) and caught.value.sparsetr_result.fun < 24.2
    assert pyadjoint.tape.annotate_tape()


def test_a_failure_at_the_start_is_named():
    x = AdjFloat(1.0)
    control = Control(x)
    functional = ReducedFunctional(recorded(Identity(x, RuntimeError("it did not converge")), x), control)
    with pytest.raises(ValueError, match="did not converge"):
        minimize(functional, bounds=(2, 3))
    assert on_tape(functional) == [1.0]


@pytest.mark.parametrize("budget", range(1, 12))
def test_the_tape_is_at_the_result_wherever_the_budget_ends(budget):
    functional, points = rosenbrock(), []
    functional.eval_cb_pre = points.append
    result = minimize(functional, maxfev=budget)
    assert is_at(functional, result) and len(points) == result.nfev <= budget + 1


def test_a_callback_sees_controls_and_may_use_the_functional_elsewhere():
    plain, functional, seen = minimize(rosenbrock(), bounds=BOUNDS), rosenbrock(), []

    def callback(x):
        seen.append(x)
        functional([AdjFloat(9.0), AdjFloat(9.0)])

    result = minimize(functional, bounds=BOUNDS, callback=callback)
    assert result.x == plain.x == seen[-1] and result.nit == plain.nit and is_at(functional, result)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": (0, 1, 2)}, ValueError, r"expected \(lower, upper\)"),
        ({"bounds": ([0, 0, 0], 1)}, ValueError, "lower: expected one entry for each of the 2 controls"),
        ({"bounds": (0, [1, np.ones(3)])}, ValueError, r"upper\[1\]: it has 3 entries"),
        ({"bounds": (1, 0)}, ValueError, "is above upper"),
        ({"bounds": ("low", 1)}, TypeError, "expected real numbers"),
        ({"metric": [1, -1]}, ValueError, "is not positive"),
        ({"stateful": False}, ValueError, "must be true"),
        ({"jac": True}, TypeError, "jac: the adapter takes it"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(options, error, words):
    with pytest.raises(error, match=words):
        minimize(rosenbrock(eval_cb_pre=lambda values: pytest.fail("it ran")), **options)


def test_what_is_no_reduced_functional_is_refused():
    x = AdjFloat(1.0)
    with pytest.raises(TypeError, match="expected ReducedFunctional"):
        minimize(x * x)
    with pytest.raises(TypeError, match="wrap it in Control"):
        minimize(ReducedFunctional(x * x, x))


def test_a_spent_budget_is_no_success():
    assert minimize(rosenbrock(), maxiter=2).status is sparsetr.Status.MAX_ITERATIONS


def test_an_epidemics_rates_are_recovered_from_its_cases():
    def cases(contacts, recovery, seeds):
        well, ill = 1e6 - seeds, seeds
        for _ in range(40):
            new = contacts * well * ill / 1e6
            well, ill = well - new, ill + new - recovery * ill
            yield ill

    rates = [AdjFloat(0.3), AdjFloat(0.2), AdjFloat(100.0)]
    controls = [Control(rate) for rate in rates]
    misses = [ill / seen - 1.0 for ill, seen in zip(cases(*rates), cases(0.5, 0.15, 20.0), strict=True)]
    functional = ReducedFunctional(sum(miss * miss for miss in misses), controls)
    result = minimize(functional, bounds=(0, [1, 1, 1e4]))
    assert result.success and result.x == pytest.approx([0.5, 0.15, 20], rel=1e-6) and is_at(functional, result)


def test_a_tin_of_a_litre_meets_a_constraint_on_the_flat_vector():
    radius, height = AdjFloat(10.0), AdjFloat(1.0)
    controls = [Control(radius), Control(height)]
    functional = ReducedFunctional(2 * np.pi * radius * (radius + height), controls)
    litre = {"type": "ineq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 1000}
    result = minimize(functional, bounds=(0.1, None), constraints=litre)
    best = (500 / np.pi) ** (1 / 3)
    assert result.success and result.x == pytest.approx([best, 2 * best], rel=1e-6) and is_at(functional, result)


def test_nothing_is_annotated_however_often_annotation_was_continued(tape):
    functional = rosenbrock()
    blocks = len(tape.get_blocks())
    pyadjoint.continue_annotation()
    result = minimize(functional, bounds=BOUNDS)
    pyadjoint.pause_annotation()
    assert result.success and len(tape.get_blocks()) == blocks
    assert not any("evaluate_hessian_component" in getattr(block, "__dict__", ()) for block in tape.get_blocks())


def test_a_forest_is_cut_down_to_its_best_stock_and_felled_at_the_end():
    shares = [AdjFloat(0.2) for _ in range(12)]
    controls, stock, timber = [Control(share) for share in shares], AdjFloat(9e4), 0.0
    for share in shares:
        timber, left = timber + share * stock, (1.0 - share) * stock
        stock = left + 0.4 * left * (1.0 - left / 1e5)
    result = minimize(ReducedFunctional(-timber, controls), bounds=(0, 1))
    assert result.success and result.x == pytest.approx([4 / 9, *[1 / 6] * 10, 1], rel=1e-6)


def test_a_workspace_gives_variances_and_leaves_the_tape_at_the_answer(tape):
    functional, workspace = rosenbrock(), sparsetr.Workspace()
    result, blocks = minimize(functional, workspace=workspace), len(tape.get_blocks())
    assert list(map(float, workspace.variances())) == pytest.approx([0.5, 2.005], rel=1e-5)
    assert is_at(functional, result) and len(tape.get_blocks()) == blocks
