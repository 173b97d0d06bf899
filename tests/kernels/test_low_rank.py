"""The curvature memory's model against dense formulas."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from sparsetr.linalg.space import Space
from sparsetr.preconditioners.deflation import deflated
from sparsetr.quasi_newton.known_part import KnownPart
from sparsetr.quasi_newton.memory import CurvatureMemory
from sparsetr.quasi_newton.model import LbfgsModel

N = 40
every_seed = pytest.mark.parametrize("seed", range(5))


def definite(rng):
    factor = rng.standard_normal((N, N)) * np.logspace(0, -2, N)
    return factor @ factor.T + 0.01 * np.eye(N)


def memory_of(rng, pairs):
    space = Space(rng.uniform(0.5, 2, N))
    memory = CurvatureMemory.empty(space.weights, 100)
    for s, y in pairs:
        memory.add_pair(s, y)
    return LbfgsModel(space, memory, KnownPart())


def dense(apply):
    return np.array([apply(column) for column in np.eye(N)])


@every_seed
def test_pairs_of_one_matrix_are_all_reproduced(seed):
    rng = np.random.default_rng(seed)
    matrix, steps = definite(rng), rng.standard_normal((8, N))
    model = memory_of(rng, zip(steps, steps @ matrix, strict=True)).matrix()
    np.testing.assert_allclose(steps @ dense(model.product), steps @ matrix, atol=1e-9)


@every_seed
def test_pairs_of_different_matrices_give_the_usual_updates(seed):
    rng = np.random.default_rng(seed)
    pairs = [(s, 3.0**k * definite(rng) @ s) for k, s in enumerate(1 + rng.standard_normal((4, N)))]
    model = memory_of(rng, pairs).matrix()
    expected = np.diag(model.base)
    for s, y in pairs:
        image = expected @ s
        expected += np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    np.testing.assert_allclose(dense(model.product), expected, atol=1e-9 * np.abs(expected).max())


@every_seed
def test_shifted_inverse_and_minimum_in_a_box(seed):
    rng = np.random.default_rng(seed)
    steps, shift, g = rng.standard_normal((10, N)), 10 ** rng.uniform(-3, 3, N), rng.standard_normal(N)
    model = memory_of(rng, zip(steps, steps @ definite(rng), strict=True)).matrix()
    matrix, low, high = dense(model.product), -rng.uniform(0, 0.3, N), rng.uniform(0, 0.3, N)
    np.testing.assert_allclose(dense(model.shifted_inverse(shift)) @ (matrix + np.diag(shift)), np.eye(N), atol=1e-8)

    s, slope, curvature = model.minimise_in_box(g, low, high)
    root = np.linalg.cholesky(matrix)
    best = lsq_linear(root.T, -np.linalg.solve(root, g), (low, high), method="bvls").x
    assert np.all((low <= s) & (s <= high))
    assert (slope, curvature) == pytest.approx((g @ s, s @ matrix @ s))
    assert slope + curvature / 2 <= 0.95 * (g @ best + best @ matrix @ best / 2)


@every_seed
def test_deflation_inverts_on_the_pairs_and_is_positive_definite(seed):
    rng = np.random.default_rng(seed)
    matrix, steps, shift = definite(rng), rng.standard_normal((10, N)), 10 ** rng.uniform(-3, 3, N)
    memory = memory_of(rng, zip(steps, steps @ matrix, strict=True))
    space = memory.matrix().space
    inverse = dense(deflated(space, lambda r: r / (1 + shift), memory.memory.store, lambda v: shift * v))
    np.testing.assert_allclose(steps @ (matrix + np.diag(shift)) @ inverse, steps, atol=1e-8)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-10)
    assert np.linalg.eigvalsh(inverse)[0] > 0
