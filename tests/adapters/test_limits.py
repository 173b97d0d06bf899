"""Nonlinear constraints through the JAX and PyTorch adapters."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import double_precision_jax

from sparsetr import adapters

TARGET = np.array([[3.0, 4.0], [0.0, -2.0], [-5.0, 12.0]])
NEAREST = TARGET / np.linalg.norm(TARGET, axis=1)[:, None]


@pytest.fixture(params=["jax", "torch"])
def solve(request):
    """It finds the nearest three unit vectors, in float64."""
    library = pytest.importorskip(request.param)
    array = library.numpy.asarray if request.param == "jax" else library.tensor

    def solve(constraints):
        return getattr(adapters, request.param).minimize(
            lambda p: ((p["spins"] - array(TARGET)) ** 2).sum(), {"spins": np.ones((3, 2))}, constraints=constraints
        )

    with double_precision_jax() if request.param == "jax" else nullcontext():
        yield solve


def squares(p, less=0):
    return (p["spins"] ** 2).sum(1) - less


def in_numpy(p):
    return squares({"spins": np.asarray(p["spins"])})


def slopes(p):
    return 2 * np.repeat(np.eye(3), 2, axis=1) * np.asarray(p["spins"]).ravel()


@pytest.mark.parametrize(
    "constraints",
    [
        NonlinearConstraint(squares, 1, 1),
        [NonlinearConstraint(lambda p: list(squares(p)), 0, 1, jac="3-point")],
        ({"type": "eq", "fun": squares, "args": (1,)},),
        {"type": "eq", "fun": lambda p, less: squares(p) - float(less.mean()), "args": np.ones(3)},
        NonlinearConstraint(in_numpy, 1, 1, jac=slopes),
        NonlinearConstraint(squares, 1, 1, hess=lambda p, y: np.diag(2 * np.repeat(y, 2))),
    ],
    ids=["array", "list of numbers", "dict", "array as args", "own jac", "own hess"],
)
def test_a_constraint_gets_the_structure_of_x0_and_takes_no_differences(solve, constraints):
    result = solve(constraints)
    assert result.success and np.asarray(result.x["spins"]) == pytest.approx(NEAREST, abs=1e-7)
    assert result.v[0] == pytest.approx([4, 1, 12], rel=1e-6) and result.constr_nfev[0] <= 2 * result.nfev


def test_the_users_constraint_is_left_alone(solve):
    solve(unit := NonlinearConstraint(squares, 1, 1))
    assert (unit.fun, unit.jac) == (squares, "2-point")


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (NonlinearConstraint(in_numpy, 1, 1), "constraints: .* or give its jac"),
        (squares, "constraints: expected a Lin"),
    ],
)
def test_what_cannot_be_differentiated_or_read_is_refused(solve, constraints, words):
    with pytest.raises(TypeError, match=words):
        solve(constraints)


def test_a_constraint_with_no_second_derivative_is_met():
    torch = pytest.importorskip("torch")
    target, unit = torch.tensor(TARGET), NonlinearConstraint(lambda x: torch.cdist(x, x.new_zeros(1, 2)), 1, 1)
    result = adapters.torch.minimize(lambda x: (x - target).square().sum(), np.ones((3, 2)), constraints=unit)
    assert result.success and result.x.numpy() == pytest.approx(NEAREST, abs=1e-6)
