"""Fits from rough starts: NIST's, and some from other fields whose reference is SciPy's answer from the truth."""

import numpy as np
import pytest
import scipy.optimize
from scipy.special import gammaln

import sparsetr
from perf.inputs.nist import regressions

NIST = regressions()


@pytest.mark.parametrize("given", [True, False], ids=["jacobian", "differences"])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nist_set_reaches_its_certified_values(name, start, given):
    it = NIST[name]
    fit = sparsetr.least_squares(it.residuals, it.starts[start], it.jacobian if given else "2-point", maxiter=500)
    assert fit.success and it.digits(fit.x) >= 4
    if name != "Lanczos1":  # Its residuals are round-off.
        variances = np.sum(np.linalg.inv(np.linalg.qr(fit.jac, mode="r")) ** 2, axis=1)
        deviations = np.sqrt(variances * 2 * fit.cost / (it.y.size - fit.x.size))
        np.testing.assert_allclose(deviations, it.deviations, rtol=1e-2)


def test_second_order_correction_follows_a_narrow_valley():
    """Straight steps take over a thousand iterations."""
    it = NIST["Bennett5"]
    assert sparsetr.least_squares(it.residuals, it.starts[0], it.jacobian).nit <= 30


@pytest.mark.parametrize("start", [[100, 20, 0.8, 1], [80, 20, 0.9, 2]])
def test_long_step_that_lowers_the_cost_by_luck_is_not_trusted(start):
    """It would flatten the growth curve, where no parameter but the height has any effect."""
    it = NIST["Rat43"]
    assert it.digits(sparsetr.least_squares(it.residuals, start, it.jacobian).x) >= 4


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("tiny", [1e-3, 1e-8, 1e-16])
def test_amplitude_may_start_next_to_zero(tiny):
    t = np.linspace(0, 4, 40)

    def jacobian(p):
        return np.column_stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones(40)])

    fit = sparsetr.least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - 3 * np.exp(-t), [tiny, 2, tiny], jacobian)
    assert fit.success and np.abs(fit.x - [3, 1, 0]).max() <= 1e-6


def test_single_precision_fit_mostly_ends_without_a_noise_estimate():
    t, counts = np.linspace(0, 3, 60, dtype="f4"), []
    for seed in range(7):
        y = (2 * np.exp(-1.3 * t) + 0.4 + 0.02 * np.random.default_rng(seed).normal(size=60)).astype("f4")
        counts.append(0)

        def residuals(p, y=y):
            counts[-1] += p.dtype == "f4"
            return p[0] * np.exp(-p[1] * t) + p[2] - y

        fit = sparsetr.least_squares(lambda p: residuals(p.astype("f4")), np.ones(3), bounds=(0, np.inf))
        best = scipy.optimize.least_squares(residuals, np.ones(3), ftol=1e-15, xtol=1e-15).cost
        assert fit.success and np.sum(residuals(fit.x) ** 2) / 2 - best <= fit.noise <= 1e-5 * best
    assert np.median(counts) <= 160


def test_budget_that_ends_among_the_corrections_keeps_the_best_point():
    it = NIST["Lanczos3"]
    for most in range(2, 25):
        costs = []

        def residuals(b, costs=costs):
            costs.append(np.sum((r := it.residuals(b)) ** 2) / 2)
            return r

        fit = sparsetr.least_squares(residuals, it.starts[1], it.jacobian, max_nfev=most)
        assert len(costs) <= most and fit.cost == pytest.approx(np.nanmin(costs), rel=1e-9)


def kepler(p, t):
    mean = anomaly = 2 * np.pi * t / p[0] + p[1]
    for _ in range(12):
        anomaly = anomaly - (anomaly - p[2] * np.sin(anomaly) - mean) / (1 - p[2] * np.cos(anomaly))
    return p[3] * np.sqrt(1 - p[2] ** 2) * np.cos(anomaly) / (1 - p[2] * np.cos(anomaly)) + p[4]


def yield_curve(p, t):
    slope = -np.expm1(-t / p[3]) / (t / p[3])
    return p[0] + p[1] * slope + p[2] * (slope - np.exp(-t / p[3]))


def pseudo_voigt(p, x):
    z = ((x - p[1]) / p[2]) ** 2
    return p[0] * (p[3] / (1 + z) + (1 - p[3]) * 2.0**-z) + p[4]


# The model, its abscissae, the truth, the start, the bounds and the noise.
FIELDS = {
    "oral dose": (
        lambda p, t: p[0] * p[1] / (p[1] - p[2]) * (np.exp(-p[2] * t) - np.exp(-p[1] * t)),
        *(np.geomspace(0.25, 48, 16), [12, 1.4, 0.09], [1, 1, 0.5], (0, np.inf), 0.2),
    ),
    "dose and response": (
        lambda p, c: p[0] + (p[1] - p[0]) / (1 + (c / p[2]) ** p[3]),
        *(np.geomspace(1e-10, 1e-4, 24), [4, 98, 3e-8, 1.3], [0, 100, 1e-6, 1], ([-20, 0, 0, 0.1], 200), 2),
    ),
    "vapour pressure": (
        lambda p, t: 10 ** (p[0] - p[1] / (p[2] + t)),
        *(np.linspace(1, 100, 30), [8.07, 1730, 233], [7, 1000, 200], (-np.inf, np.inf), 0.3),
    ),
    "soil water": (
        lambda p, h: p[0] + (p[1] - p[0]) * (1 + (p[2] * h) ** p[3]) ** (1 / p[3] - 1),
        *(np.geomspace(1, 15000, 20), [0.07, 0.43, 0.036, 1.56], [0, 0.5, 1, 3], ([0, 0, 0, 1], [1, 1, 9, 9]), 0.004),
    ),
    "galaxy profile": (
        lambda p, r: p[0] * np.exp(-(2 * p[2] - 1 / 3) * ((r / p[1]) ** (1 / p[2]) - 1)),
        *(np.linspace(0.5, 60, 80), [3e-18, 14, 3.5], [1e-17, 5, 1], ([0, 0.1, 0.3], [np.inf, 200, 10]), 2e-19),
    ),
    "epidemic": (
        lambda p, t: p[0] / (1 + p[3] * np.exp(-p[1] * (t - p[2]))) ** (1 / p[3]),
        *(np.arange(70.0), [8e4, 0.17, 32, 0.6], [1e4, 0.5, 20, 1], (1e-3, np.inf), 300),
    ),
    "battery ageing": (
        lambda p, k: p[0] - p[1] * k**0.5 - p[2] * np.expm1(k / p[3]),
        *(np.arange(0.0, 1200, 20), [2.5, 4e-3, 2e-3, 230], [2, 0, 0.1, 1000], (0, np.inf), 3e-3),
    ),
    "radial velocity": (
        kepler,
        *(np.linspace(0, 90, 50), [31, 1, 0.4, 55, -3], [30, 0.5, 0, 20, 0]),
        *(([5, -7, 0, 0, -99], [99, 7, 0.9, 200, 99]), 3),
    ),
    "yield curve": (
        yield_curve,
        *(np.geomspace(0.25, 30, 14), [0.045, -0.03, 0.04, 2.2], [0.01, 0, 0, 1], ([0, -1, -1, 0.05], 30), 2e-4),
    ),
    "diffraction peak": (
        pseudo_voigt,
        *(np.linspace(27, 30, 150), [9e3, 28.44, 0.06, 0.3, 120], [1e3, 28.5, 0.3, 0.5, 0]),
        *((0, [1e6, 90, 5, 1, 1e6]), 40),
    ),
}


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber"])
@pytest.mark.parametrize("name", FIELDS)
def test_fit_from_a_rough_start_and_differences(name, loss):
    model, x, truth, start, (lower, upper), noise = FIELDS[name]
    rng, unit = np.random.default_rng(0), np.abs(truth)
    y = model(truth, x) + noise * rng.standard_normal(x.size) * np.where(np.arange(x.size) % 9 == 4, 6, 1)
    robust = {"loss": loss, "f_scale": 2.0}

    def residuals(p):
        with np.errstate(all="ignore"):
            return (model(p, x) - y) / noise

    best = scipy.optimize.least_squares(
        lambda z: residuals(z * unit), truth / unit, "3-point", (lower / unit, upper / unit), ftol=1e-14, **robust
    )
    fit = sparsetr.least_squares(residuals, start, bounds=(lower, upper), maxiter=300, **robust)
    assert fit.success and fit.cost <= best.cost * (1 + 1e-7)


def garch(p, returns):
    variance, total = returns.var(), 0.0
    for r in returns:
        total += np.log(variance) + r * r / variance
        variance = p[0] + p[1] * r * r + p[2] * variance
    return total / 2


def clustered_returns(rng):
    variance, returns = 1e-4, []
    for z in rng.standard_normal(400):
        returns.append(z * variance**0.5)
        variance = 5e-6 + 0.12 * returns[-1] ** 2 + 0.83 * variance
    return np.array(returns)


# The negative log-likelihood, its data, the truth, the start and the bounds.
LIKELIHOODS = {
    "lifetimes": (
        lambda p, t: np.sum((t / p[1]) ** p[0] - np.log(p[0] / p[1]) - (p[0] - 1) * np.log(t / p[1])),
        *(lambda rng: 4e4 * rng.weibull(2.3, 200), [2.3, 4e4], [1, 1e3], [(1e-3, None)] * 2),
    ),
    "insurance claims": (
        lambda p, k: np.sum(gammaln(p[0]) - gammaln(k + p[0]) - p[0] * np.log(p[1]) - k * np.log1p(-p[1])),
        *(lambda rng: rng.negative_binomial(3, 0.02, 300), [3, 0.02], [1, 0.5], [(0, None), (0, 1)]),
    ),
    "volatility": (garch, clustered_returns, [5e-6, 0.12, 0.83], [1e-4, 0.3, 0.3], [(0, None), (0, 1), (0, 1)]),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihood_from_values_alone_with_the_options_of_lbfgsb(name):
    fun, draw, truth, start, bounds = LIKELIHOODS[name]
    data, options = draw(np.random.default_rng(0)), {"maxfun": 2000, "ftol": 1e-12, "maxcor": 10}
    with np.errstate(all="ignore"):
        best = scipy.optimize.minimize(
            lambda z: fun(z * truth, data), np.ones(len(truth)), method="Nelder-Mead", tol=1e-10
        )
        result = scipy.optimize.minimize(fun, start, (data,), sparsetr.minimize, bounds=bounds, options=options)
    assert result.success and result.fun <= best.fun + 1e-6


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("name", NIST)
def test_loose_bounds_freeze_no_parameter(name, differences):
    it = NIST[name]
    jac = "2-point" if differences else it.jacobian
    fit = sparsetr.least_squares(it.residuals, it.starts[0], jac, it.loose_bounds(), maxiter=1000)
    assert fit.success and it.digits(fit.x) >= 4
