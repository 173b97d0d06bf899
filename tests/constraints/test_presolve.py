"""Rows that are bounds, as they stand or after a change of variables, cost what bounds do."""

import numpy as np
import pytest
from constraints.programs import nearest
from scipy import sparse
from scipy.optimize import LinearConstraint

import sparsetr
from perf.inputs.contact import slope, two_bodies


@pytest.mark.parametrize("route", ["hess", "hessp", "gradient"])
def test_rows_of_one_entry_give_the_steps_of_bounds_and_their_own_multipliers(route):
    target, factors = np.array([-1.0, 0.5, 3.0]), np.array([2.0, 1.0, -4.0])
    rows = LinearConstraint(np.diag(factors), np.minimum(factors, 0), np.maximum(factors, 0))
    result = sparsetr.minimize(**nearest(target, route), constraints=rows)
    assert result.success and result.nfev == sparsetr.minimize(**nearest(target, route), bounds=(0, 1)).nfev
    assert result.constr[0] == pytest.approx([0, 0.5, -4], abs=1e-7)
    assert result.v[0] == pytest.approx([-0.5, 0, -0.5], abs=1e-7) and not result.active_mask.any()


def test_the_tighter_of_a_row_and_a_bound_bears_the_force():
    rows = LinearConstraint([[1.0, 0], [0, 1], [0, 2]], ub=[0.5, 2, 3])
    result = sparsetr.minimize(**nearest(np.array([3.0, 3.0])), bounds=(None, 1), constraints=rows)
    assert result.x == pytest.approx([0.5, 1]) and list(result.active_mask) == [0, 1]
    assert result.v[0] == pytest.approx([2.5, 0, 0]) and result.v[1] == pytest.approx([0, 2])


def test_a_row_that_conflicts_with_a_bound_is_named():
    rows = LinearConstraint(sparse.eye_array(3), [0, 2, 0])
    result = sparsetr.minimize(**nearest(np.zeros(3)), bounds=(0, 1), constraints=rows)
    assert result.status is sparsetr.Status.INFEASIBLE and "row 1" in result.message


@pytest.mark.parametrize("make", [slope, two_bodies])
def test_contact_as_rows_takes_the_work_of_bounds(make):
    problem = make(8)
    (H, as_rows), (rotated, as_bounds) = problem.as_rows(), problem.as_bounds()
    c, A = np.zeros(H.shape[0]), as_rows["constraints"].A
    result = sparsetr.solve_qp(H, c, preconditioner="amg", **as_rows)
    peer = sparsetr.solve_qp(rotated, c, preconditioner="amg", **as_bounds)
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-8) and result.cg_niter <= 3 * peer.cg_niter
    assert result.constr_violation < 1e-15 and result.v[0].max() <= 0 < -result.v[0].min()
    assert np.abs(H @ result.x + result.v[0] @ A).max() < 1e-6 * np.abs(result.v[0]).max()


def test_a_run_in_the_new_variables_is_resumed(tmp_path):
    (H, keywords), path = slope(8).as_rows(), tmp_path / "state.npz"
    c = np.zeros(H.shape[0])
    whole = sparsetr.solve_qp(H, c, checkpoint=tmp_path / "whole.npz", **keywords)
    first = sparsetr.solve_qp(H, c, checkpoint=path, maxiter=2, **keywords)
    assert not first.success and np.array_equal(np.load(path)["x"], first.x)
    resumed = sparsetr.solve_qp(H, c, resume=path, **keywords)
    assert resumed.success and resumed.nit == whole.nit and resumed.x == pytest.approx(whole.x, abs=1e-12)
