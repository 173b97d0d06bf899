"""The reflection-dogleg step against a fine sampling of its path."""

import numpy as np
import pytest

from sparsetr.hessians.matrices import assembled
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.steps.dogleg import dogleg_step
from sparsetr.steps.exact import Exact
from sparsetr.steps.model import ScaledModel

N, THETA = 4, 0.95
SAMPLES = np.linspace(0, 1, 4001)[:, None]


def reach(x, d):
    """How far each variable can go along d in the unit box."""
    return np.where(d > 0, 1 - x, -x) / d


def sampled_path(matrix, g, x, p, radius):
    """Steps along the legs: to the Cauchy point, to where p meets a bound, and along its reflection."""
    v = np.where(g >= 0, x, 1 - x)

    def within_radius(steps):
        return steps[np.sum(steps**2 / v, axis=1) <= radius**2 * (1 + 1e-12)]

    d = -v * g
    ray = SAMPLES * min(THETA * reach(x, d).min(), radius / np.sqrt(d @ (d / v))) * d
    cauchy = ray[np.argmin(values(matrix + np.diag(np.abs(g) / v), g, ray))]
    hit = reach(x, p)
    corner = min(1, THETA * hit.min()) * p
    legs = [SAMPLES * cauchy, cauchy + SAMPLES * (corner - cauchy)]
    if hit.min() < 1:
        turned = np.where(hit == hit.min(), -p, p)
        legs.append(within_radius(corner + SAMPLES * THETA * reach(x + corner, turned).min() * turned))
    return legs


def values(matrix, g, steps):
    return steps @ g + np.sum(steps @ matrix * steps, axis=1) / 2


@pytest.mark.parametrize("convex", [True, False])
def test_step_is_the_best_point_of_the_path(convex):
    space, box, winners = Space(np.ones(N)), Box(np.zeros(N), np.ones(N)), set()
    for seed in range(100):
        rng = np.random.default_rng(seed)
        root, g, x = rng.standard_normal((N, N)), 0.3 * rng.standard_normal(N), rng.uniform(0.02, 0.98, N)
        matrix, radius = 5 * root @ root.T if convex else root + root.T, 10 ** rng.uniform(-1, 0.5)
        model = ScaledModel(space, box, x, g, assembled(space, matrix), 1.0)
        p = Exact(model, matrix, radius, 0.0).solve(radius).vector
        s = dogleg_step(model, p, radius, 1 - THETA).vector
        least = [values(matrix, g, leg).min() for leg in sampled_path(matrix, g, x, p, radius)]
        assert values(matrix, g, s[None])[0] == pytest.approx(min(least), rel=5e-3), seed
        assert np.all((x + s > 0) & (x + s < 1)) and model.norm(s) <= radius * (1 + 1e-9)
        winners.add(np.argmin(least))
    assert winners >= {1, 2}
