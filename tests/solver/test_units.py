"""The accuracy of the answer does not depend on units, offsets or the quality of the start."""

import numpy as np
import pytest
from support import Case, assert_solved, both_sizes, every_kind, planted, solve

pytestmark = [every_kind, both_sizes]


@pytest.mark.parametrize("f, x", [(1e-10, 1), (1e10, 1), (1, 1e-10), (1, 1e10), (1e10, 1e-10), (1e-10, 1e10)])
def test_scaling_f_or_x_changes_neither_accuracy_nor_cost(kind, n, f, x):
    case = planted(n).rescaled(f=f, x=x)
    result = solve(case, kind)
    assert_solved(result, case.solution)
    assert result.nit <= 1.5 * solve(planted(n), kind).nit + 2


@pytest.mark.parametrize("x", [1e-10, 1e10])
def test_start_of_zero_gives_no_scale_and_needs_none(kind, n, x):
    case = planted(n, multiplier=0.0).but(x0=np.zeros(n), lower=-np.inf, upper=np.inf).rescaled(x=x)
    assert_solved(solve(case, kind), case.solution)


@pytest.mark.parametrize("constant", [1e8, -1e12, 1e18])
def test_constant_added_to_f(kind, n, constant):
    case = planted(n).rescaled(constant=constant)
    assert_solved(solve(case, kind), case.solution)


def test_offset_added_to_x(kind, n):
    base, offset = planted(n), 1e6
    functions = (lambda x, f=f: f(x - offset) for f in (base.fun, base.jac, base.hess))
    result = solve(Case(*functions, base.x0 + offset, base.lower + offset, base.upper + offset), kind)
    assert result.success, result.message
    assert np.abs(result.x - offset - base.solution).max() <= 1e-4


def test_each_variable_in_its_own_units(kind, n):
    # Without the entries of H, the spread of the units squares into the condition number.
    units = np.resize([1, 1e3, 1e-3] if kind in ("dense", "sparse") else [1, 10, 0.1], n)
    result = solve(planted(n).rescaled(x=units), kind)
    assert result.success, result.message
    assert np.abs(result.x / units - planted(n).solution).max() <= 1e-4


def test_very_bad_start(kind, n):
    case = planted(n, multiplier=0.0).but(lower=-np.inf, upper=np.inf, x0=np.linspace(1e5, 1e6, n))
    assert_solved(solve(case, kind), case.solution)
