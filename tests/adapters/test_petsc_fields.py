"""The PETSc adapter, with its defaults, on models from several fields. These tests hold on any number of ranks."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

PETSc = pytest.importorskip("petsc4py.PETSc")

from tao_problems import COMM, Planted, gathered, laplacian  # noqa: E402

from sparsetr.adapters import petsc  # noqa: E402


def quadratic(K, b, start):
    problem = Planted(sp.csr_array(K))
    problem.b, problem.x = b, problem.vec(start)
    return problem


def test_a_perpetual_put_has_mertons_price():
    """In the logarithm of the share's price, with a rate of half the variance, the operator is symmetric."""
    logs, h = np.linspace(-3, 12, 3001, retstep=True)
    K = sp.diags([-1.0, 2 + h**2, -1.0], [-1, 0, 1], shape=(3001, 3001)) / h
    problem, payoff = quadratic(K, 0 * logs, 0 * logs), np.maximum(100 - 100 * np.exp(logs), 0)
    result = petsc.minimize(problem.tao(), problem.x, bounds=(problem.vec(payoff), None))
    assert result.success and gathered(result.x)[600] == pytest.approx(25, rel=1e-3)


def test_damage_spreads_from_a_crack_in_a_parabola_and_never_heals():
    """The AT1 model, in metres and joules. Its profile is (1 - |x| / 2l)^2, and zero beyond."""
    length, (x, h) = 1e-3, np.linspace(-4e-3, 4e-3, 81, retstep=True)
    line = sp.diags([-1.0, np.r_[1, np.full(79, 2.0), 1], -1.0], [-1, 0, 1], shape=(81, 81))
    scale, crack = 3 * 2700 / 8, np.tile(np.arange(81) == 40, 81) * 1.0
    problem = quadratic(2 * scale * length * sp.kronsum(line, line), np.full(81**2, -scale * h**2 / length), crack)
    result = petsc.minimize(problem.tao(), problem.x, bounds=(problem.vec(crack), 1))
    profile = np.maximum(1 - np.abs(x) / 2 / length, 0) ** 2
    assert result.success and np.abs(gathered(result.x).reshape(81, 81) - profile).max() < 1e-6


@pytest.mark.parametrize("form", ["linear", "nonlinear"])
@pytest.mark.parametrize("hessian", ["assembled", "shell"])
def test_a_blister_of_given_volume_meets_a_constraint_on_the_ranks_slices(form, hessian):
    problem = Planted(laplacian(30))
    problem.b += 0.01  # The pressure that the constraint must take back.
    volume, ones = problem.solution.sum(), np.ones(problem.x.getLocalSize())
    constraint = {
        "linear": LinearConstraint(ones, volume, volume),
        "nonlinear": NonlinearConstraint(lambda u: COMM.allreduce(u.sum()), volume, volume, jac=lambda u: ones),
    }[form]
    tao = problem.tao(problem.shell(), problem.H) if hessian == "shell" else problem.tao()
    result = petsc.minimize(tao, problem.x, constraints=constraint)
    assert result.success and problem.error() < 1e-6 and result.v[0] == pytest.approx([0.01], rel=1e-5)
    assert result.preconditioner == "gamg"


def test_a_stiff_ball_on_an_elastic_bed_touches_it_where_it_dents_it():
    """A Pasternak foundation, in metres. Outside the contact its dent decays as exp(-|x| / reach)."""
    reach, radius, depth, (x, h) = 0.02, 0.5, 1e-3, np.linspace(-0.3, 0.3, 6001, retstep=True)
    K = 5e7 * sp.diags([-1.0, 2 + (h / reach) ** 2, -1.0], [-1, 0, 1], shape=(6001, 6001)) / h
    problem = quadratic(K, 0 * x, 0 * x)
    result = petsc.minimize(problem.tao(), problem.x, bounds=(problem.vec(depth - x**2 / 2 / radius), None))
    touching = x[gathered(result.active_mask) == -1]
    assert result.success and touching.max() == pytest.approx(np.sqrt(reach**2 + 2 * radius * depth) - reach, abs=h)
