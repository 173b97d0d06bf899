"""Dense algebra, to which the analysis of an answer is held."""

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import issparse


def dense_inverse(hessian, free, rows=None):
    """Z (Z'HZ)^-1 Z', for a basis Z of the moves of the free variables that leave the rows alone."""
    hessian = hessian.toarray() if issparse(hessian) else np.asarray(hessian)
    basis = np.eye(len(hessian))[:, free]
    if rows is not None:
        basis = basis @ null_space((rows.toarray() if issparse(rows) else np.atleast_2d(rows)) @ basis)
    return basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T)


def assert_close(found, expected, accuracy=1e-6):
    """The error is at most this fraction of the largest entry."""
    assert np.shape(found) == np.shape(expected)
    error = np.abs(found - expected).max() / np.abs(expected).max()
    assert error <= accuracy, f"relative error {error:.1e}"


def assert_inverse(workspace, expected, accuracy=1e-6, **options):
    vectors = np.random.default_rng(0).standard_normal((len(expected), 2))
    assert_close(workspace.inverse_hessian(**options) @ vectors, expected @ vectors, accuracy)
