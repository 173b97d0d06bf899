"""An x with a shape, and `check_derivatives`, on models from several fields."""

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import cg
from scipy.special import logsumexp, softmax, xlogy

import sparsetr


def test_eight_charges_in_a_brick_go_to_its_corners():
    sides, corners = np.array([1e-9, 2e-9, 3e-9]), np.array(list(np.ndindex(2, 2, 2)))

    def energy(places):
        apart = places[:, None] - places
        inverse = 1 / (np.linalg.norm(apart, axis=2) + np.diag(np.full(8, np.inf)))
        return 2.3e-28 * inverse.sum() / 2, -2.3e-28 * np.einsum("ij,ijk->ik", inverse**3, apart)

    result = sparsetr.minimize(energy, sides * (0.2 + 0.6 * corners), jac=True, bounds=(0, sides))
    assert result.success and np.array_equal(result.active_mask, 2 * corners - 1)


def test_a_spectral_cube_is_unmixed_as_pixel_by_pixel():
    rng = np.random.default_rng(0)
    spectra = rng.random((4, 30))
    cube = np.maximum(rng.standard_normal((1, 6, 7, 4)), 0) @ spectra + 0.05 * rng.standard_normal((1, 6, 7, 30))
    result = sparsetr.minimize(
        lambda shares: np.sum((shares @ spectra - cube) ** 2) / 2,
        np.zeros((1, 6, 7, 4), dtype=int),
        jac=lambda shares: (shares @ spectra - cube) @ spectra.T,
        hessp=lambda shares, v: v @ spectra @ spectra.T,
        bounds=(0, None),
    )
    wanted = np.apply_along_axis(lambda pixel: scipy.optimize.nnls(spectra.T, pixel)[0], 3, cube)
    assert result.success and result.x == pytest.approx(wanted, abs=1e-7)


def test_a_table_of_trips_meets_a_matrix_on_its_entries_and_a_function_of_its_shape():
    leaving, arriving = np.array([400.0, 250, 350]), np.array([100.0, 200, 300, 400])
    rows = LinearConstraint(np.kron(np.eye(3), np.ones(4)), leaving, leaving)
    slopes = np.broadcast_to(np.eye(4)[:, None], (4, 3, 4))
    for jac in "2-point", lambda trips: slopes:
        columns = NonlinearConstraint(lambda trips: trips.sum(axis=0), arriving, arriving, jac=jac)
        result = sparsetr.minimize(
            lambda trips: np.sum(trips * (np.log(trips) - 1)),
            np.ones((3, 4)),
            jac=np.log,
            bounds=(0, None),
            constraints=[rows, columns],
        )
        assert result.success and result.x == pytest.approx(np.outer(leaving, arriving) / 1000, rel=1e-6)


def classifier(slip):
    """Softmax regression in float32, with a matrix of weights."""
    rng = np.random.default_rng(1)
    features, labels = (
        rng.standard_normal((500, 20), np.float32),
        np.eye(5, dtype=np.float32)[rng.integers(5, size=500)],
    )

    def fun(w):
        scores = features @ (w := w.astype(np.float32))
        return np.sum(logsumexp(scores, axis=1) - np.sum(scores * labels, axis=1)) + 5 * np.sum(w**2)

    def jac(w):
        return features.T @ (softmax(features @ (w := w.astype(np.float32)), axis=1) - labels) + (5 if slip else 10) * w

    return {"fun": fun, "x": 0.3 * rng.standard_normal((20, 5)), "jac": jac}


def aquifer(slip):
    """Pumping rates for a wanted drawdown, with each solve by CG to 1e-4."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    K, wells = sparse.kronsum(line, line).tocsr(), 1.0 * (np.arange(400) % 3 == 0)

    def solve(b):
        return cg(K, b, rtol=1e-4)[0]

    return {
        "fun": lambda q: np.sum(wells * (solve(q) - 5) ** 2) / 2,
        "x": np.random.default_rng(2).random(400),
        "jac": lambda q: solve((1 if slip else wells) * (solve(q) - 5)),
        "hessp": lambda q, v: solve(wells * solve(v)),
    }


def reactor(slip):
    """A -> B -> C by an adaptive integrator with its default tolerance, and sensitivities that are integrated along."""

    def rates(t, y, k):
        a, b, a0, b0, b1 = y
        to_b = k[0] * a0 + (0 if slip else a)
        return -k[0] * a, k[0] * a - k[1] * b, -k[0] * a0 - a, to_b - k[1] * b0, -k[1] * b1 - b

    def both(k):
        y = solve_ivp(rates, (0, 8), [1, 0, 0, 0, 0], t_eval=np.arange(1, 9), args=(k,)).y
        return np.sum((y[1] - 0.2) ** 2) / 2, y[3:] @ (y[1] - 0.2)

    return {"fun": both, "x": [1.3, 0.4], "jac": True}


def epicentre(slip):
    """Travel times to twelve stations, with the Gauss-Newton product."""
    rng = np.random.default_rng(3)
    stations, times = rng.uniform(-50, 50, (12, 3)), rng.uniform(5, 15, 12)

    def misses(x):
        return np.linalg.norm(x - stations, axis=1) / 6 - times

    def slopes(x):
        return (x - stations) / np.linalg.norm(x - stations, axis=1)[:, None] / 6

    return {
        "fun": lambda x: misses(x) @ misses(x) / 2,
        "x": [10.0, -20.0, 8.0],
        "jac": lambda x: misses(x) @ slopes(x),
        "hessp": lambda x, v: (slopes(x) @ v) @ (np.roll(slopes(x), 1, axis=0) if slip else slopes(x)),
    }


@pytest.mark.parametrize("model", [classifier, aquifer, reactor, epicentre])
def test_an_inexact_derivative_is_not_wrong(model):
    report = sparsetr.check_derivatives(**model(slip=False))
    assert {test.verdict for test in report.tests} <= {"ok", "approximate"}
    assert ("Gauss-Newton" in str(report)) == (model is epicentre)


@pytest.mark.parametrize("model", [classifier, aquifer, reactor, epicentre])
def test_a_slip_in_an_inexact_derivative_is_wrong(model):
    assert not sparsetr.check_derivatives(**model(slip=True)).ok


@pytest.mark.parametrize("rates", [[0.3, 0.9], [0.5, 0.2], [2.0, 1.0], [5.0, 0.1]])
def test_an_adaptive_integrator_is_approximate_wherever_its_steps_fall(rates):
    [right], [slip] = (sparsetr.check_derivatives(**reactor(slip) | {"x": rates}).tests for slip in (False, True))
    assert (right.verdict, slip.verdict) == ("approximate", "wrong") and right.error < 1e-3


def test_a_markov_chains_rates_in_fortran_order_are_its_jumps_over_its_waits():
    rng = np.random.default_rng(4)
    jumps, waits = np.asfortranarray(rng.poisson(2.0, (6, 6)) * (1 - np.eye(6))), np.logspace(-3, 4, 6)[:, None]
    result = sparsetr.minimize(
        lambda q: np.sum(q * waits - xlogy(jumps, q)),
        np.ones((6, 6), order="F"),
        jac=lambda q: waits - jumps / np.where(jumps > 0, q, 1),
        bounds=(0, np.where(np.eye(6), 0, np.inf)),
    )
    assert result.success and result.x * waits == pytest.approx(jumps, abs=1e-6)


def orbit(slip):
    """Radial speeds of a star, with Kepler's equation solved by bisection to 1e-5."""
    phases = np.linspace(0.2, 6, 15)

    def both(p):
        size, e = p
        angles = np.array([scipy.optimize.bisect(lambda a, m: a - e * np.sin(a) - m, 0, 7, (m,), 1e-5) for m in phases])
        misses, turns = size * np.cos(angles) - np.cos(phases), np.sin(angles) / (1 if slip else 1 - e * np.cos(angles))
        return misses @ misses / 2, [misses @ np.cos(angles), -size * misses @ (np.sin(angles) * turns)]

    return {"fun": both, "x": [1.5, 0.4], "jac": True, "bounds": [(0, 9), (0, 0.9)]}


def test_a_root_by_bisection_raises_no_alarm_and_passes_no_slip():
    [right], [slip] = (sparsetr.check_derivatives(**orbit(slip)).tests for slip in (False, True))
    assert right.verdict in ("ok", "approximate") and slip.verdict in ("wrong", "inconclusive")
