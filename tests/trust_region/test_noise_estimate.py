"""The noise estimate on its own, for functions whose noise is planted."""

import numpy as np
import pytest

from sparsetr.evaluation import Evaluation, Point
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.noise.estimation import NoiseEstimator
from sparsetr.noise.level import Noise

X = np.array([0.7, -1.3, 2.1])


def smooth(x):
    return np.cosh(x).sum()


class Functions:
    """An objective that keeps the points at which it is evaluated."""

    def __init__(self, fun, jac):
        self.fun, self.jac, self.points = fun, jac, []

    def evaluate(self, x):
        self.points.append(x)
        evaluation = Evaluation(x, self.fun(x))
        evaluation._differentiate = lambda: Point(x, evaluation.f, g := self.jac(x), g)
        return evaluation


def estimated(fun=smooth, jac=np.sinh, length=1e-6, lower=-np.inf):
    """The estimate along the direction of steepest descent, the step, and the points that were sampled."""
    objective, step = Functions(fun, jac), -length * np.sinh(X) / np.linalg.norm(np.sinh(X))
    box, x_norm = Box(np.full(3, lower), np.full(3, np.inf)), np.linalg.norm(X) / length
    start = objective.evaluate(X).point()
    estimator = NoiseEstimator(objective, Space(np.ones(3)), box, start, step, x_norm, 1e-9 * x_norm, 0.0, 1.0)
    return estimator.estimate(), step, objective.points[1:]


def test_smooth_function_shows_its_derivatives_and_only_round_off():
    estimate, step, points = estimated()
    assert estimate.slope == pytest.approx(np.sinh(X) @ step)
    assert estimate.curvature == pytest.approx(np.cosh(X) @ step**2, rel=1e-3)
    assert estimate.f_noise <= 4 * np.spacing(smooth(X)) and not estimate.bias and not estimate.insignificant
    assert len(points) <= 12


@pytest.mark.parametrize("deviation", [1e-12, 1e-8, 1e-4])
def test_noise_in_f_is_measured_and_is_not_taken_for_a_bias(deviation):
    rng = np.random.default_rng(0)
    estimates = [estimated(lambda x: smooth(x) + deviation * rng.standard_normal())[0] for _ in range(100)]
    assert 0.7 <= np.median([estimate.f_noise for estimate in estimates]) / deviation <= 1.3
    assert sum(bool(estimate.bias) for estimate in estimates) <= 2


@pytest.mark.parametrize("deviation", [1e-8, 1e-3])
def test_noise_in_the_gradient_is_measured(deviation):
    rng = np.random.default_rng(1)
    found = [estimated(jac=lambda x: np.sinh(x) + deviation * rng.standard_normal(3)) for _ in range(50)]
    assert (
        0.5 <= np.median([estimate.slope_noise / np.linalg.norm(step) for estimate, step, _ in found]) / deviation <= 2
    )


@pytest.mark.parametrize("factor", [-1.0, 0.5, 3.0])
def test_wrong_gradient_shows_as_a_bias(factor):
    estimate, step, _ = estimated(jac=lambda x: factor * np.sinh(x))
    assert estimate.bias == pytest.approx((1 - factor) * np.sinh(X) @ step, rel=1e-3)


def test_model_in_single_precision_is_quantised_and_not_biased():
    def rounded(function):
        return lambda x: function(x.astype(np.float32).astype(float))

    estimate, step, _ = estimated(rounded(smooth), rounded(np.sinh), length=1e-11)
    assert not estimate.bias and 1e-8 <= estimate.quantum * np.linalg.norm(step) <= 1e-5
    assert 1e-8 <= estimate.f_noise <= 1e-6


def test_jump_is_a_discontinuity_and_not_noise():
    estimate, _, _ = estimated(lambda x: smooth(x) + (x[2] < X[2] - 5e-4), length=1e-3)
    assert estimate.discontinuous or estimate.f_noise <= 1e-12


def test_failed_evaluation_gives_no_estimate():
    assert estimated(lambda x: smooth(x) if x[2] > X[2] - 5e-7 else np.nan)[0] is None


def test_samples_stay_within_the_bounds():
    lower = X - 1e-8
    assert np.all(np.array(estimated(lower=lower)[2]) >= lower)


def test_level_is_assumed_until_it_is_measured_and_then_shrinks_with_f():
    noise = Noise()
    assert noise.level(f=5.0, total_decrease=100.0) == pytest.approx(5e-12)
    noise.add_rounding(1e-6, f=5.0)
    assert [noise.level(f, 100.0) for f in (50.0, 5.0, 0.5)] == pytest.approx([1e-6, 1e-6, 1e-7])
