"""The derivatives of the gallery's algebraic problems agree with differences of their values."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sparsetr import problems

GRIDS = "torsion obstacle bearing minimal_surface phase_field obstacle_3d composite anisotropic"
GRIDS += " elastic_contact plate deblurring"
CASES = [(name, {"grid": grid}) for name in GRIDS.split() for grid in (1, 2, 7)]
CASES += [(name, {"grid": 7, "smoothing": 0.1}) for name in ("total_variation", "p_laplace")]
CASES += [("unstructured", {"n": n}) for n in (3, 60)]
CASES += [
    (name, {"grid": g}) for name in ("triangles", "quadratic_triangles", "tetrahedra", "contact_3d") for g in (1, 3)
]
CASES += [(name, {}) for name in problems.names() if name.endswith("_u")]
CASES += [("brown1_u", {"n": 1002})]
every_case = pytest.mark.parametrize(("name", "parameters"), CASES, ids=str)


def point_and_direction(problem):
    rng = np.random.default_rng(1)
    return 0.3 * rng.standard_normal(problem.x0.size), rng.standard_normal(problem.x0.size)


def derivative(function, x, direction, step=1e-5):
    """A central difference of fourth order."""
    near, far = (function(x + t * direction) - function(x - t * direction) for t in (step, 2 * step))
    return (8 * near - far) / (12 * step)


@every_case
def test_the_gradient_is_the_derivative_of_the_value(name, parameters):
    problem = problems.get(name, **parameters)
    x, direction = point_and_direction(problem)
    assert problem.jac(x) @ direction == pytest.approx(derivative(problem.fun, x, direction), rel=1e-7)


@every_case
def test_products_and_matrices_are_the_derivative_of_the_gradient(name, parameters):
    problem = problems.get(name, **parameters)
    x, direction = point_and_direction(problem)
    expected = derivative(problem.jac, x, direction)
    products = [problem.hessp(x, direction)] + ([problem.hess(x) @ direction] if problem.hess else [])
    for product in products:
        assert np.linalg.norm(product - expected) <= 1e-8 * np.linalg.norm(expected)


@pytest.mark.parametrize(("name", "parameters"), [c for c in CASES if c[0] not in ("deblurring", "brown1_u")])
def test_sparse_hessians_are_symmetric_sorted_and_indexed_by_32_bits(name, parameters):
    problem = problems.get(name, **parameters)
    matrix = problem.hess(point_and_direction(problem)[0])
    assert matrix.format == "csr" and matrix.has_canonical_format
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    assert abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max()


def test_emission_tomography_has_its_derivatives_where_the_activity_is_positive():
    problem = problems.get("emission_tomography", grid=7, views=5)
    x, direction = np.abs(point_and_direction(problem))
    assert problem.jac(x) @ direction == pytest.approx(derivative(problem.fun, x, direction), rel=1e-7)
    np.testing.assert_allclose(problem.hessp(x, direction), derivative(problem.jac, x, direction), rtol=1e-6)


def test_products_follow_a_point_that_is_changed_in_place():
    problem = problems.get("minimal_surface", grid=5)
    x, direction = point_and_direction(problem)
    problem.hessp(x, direction)
    x[3] += 1
    np.testing.assert_array_equal(problem.hessp(x, direction), problem.hess(x) @ direction)


def test_the_dense_hessian_is_never_formed_at_a_large_size():
    problem = problems.get("brown1_c", n=100_000)
    assert isinstance(problem.hess(problem.x0), LinearOperator)


@pytest.mark.parametrize("name", [name for name in problems.names() if name.endswith("_u")])
def test_no_warning_escapes_anywhere_in_the_box(name):
    problem = problems.get(name, n=2000)
    lower, upper = problem.bounds.lb, problem.bounds.ub
    mixed = np.where(np.random.default_rng(2).random(lower.size) < 0.5, lower, upper)
    with np.errstate(all="raise"):
        for x in (lower, upper, mixed, np.zeros(lower.size)):
            assert isinstance(problem.fun(x), float)
            assert problem.jac(x).shape == problem.hessp(x, x).shape == x.shape


def test_brown3_has_its_limits_as_derivatives_at_zero():
    problem = problems.get("brown3_u", n=4)
    zero = np.zeros(4)
    assert problem.fun(zero) == 0 and not problem.jac(zero).any()
    np.testing.assert_allclose(problem.hess(zero).toarray(), scipy.sparse.diags_array([2.0, 4, 4, 2]).toarray())


def test_var_is_smooth_across_widely_and_narrowly_spaced_values():
    problem = problems.get("var_u", n=20)
    x = np.random.default_rng(3).uniform(-3, 3, 20)
    framed, h = np.pad(x, 1), 1 / 21
    expected = 2 / h * x @ (x - framed[2:]) - 6.8 * h * np.sum(np.diff(np.exp(framed)) / np.diff(framed))
    assert problem.fun(x) == pytest.approx(expected, rel=1e-13)
    direction = np.cos(np.arange(20.0))
    np.testing.assert_allclose(problem.hessp(x, direction), derivative(problem.jac, x, direction), atol=1e-7)
