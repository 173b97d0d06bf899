"""The JAX adapter, with its defaults and in float32, on models from several fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sparsetr.adapters.jax import minimize


def test_a_drugs_clearance_and_volumes_are_recovered_from_its_concentrations():
    hours = jnp.array([0.25, 0.5, 1, 2, 4, 6, 8, 12, 24, 36, 48])

    def log_plasma(p):
        (central, tissue), out, across = p["litres"], p["clearance"], p["exchange"]
        rates = jnp.array([[-(out + across) / central, across / tissue], [across / central, -across / tissue]])
        return jnp.log(jax.vmap(lambda t: jax.scipy.linalg.expm(rates * t)[0, 0])(hours) * 500 / central)

    truth = {"clearance": 4.0, "exchange": 9.0, "litres": jnp.array([15.0, 120.0])}
    start = {"clearance": 1.0, "exchange": 1.0, "litres": jnp.array([50.0, 50.0])}
    result = minimize(lambda p, y: jnp.sum((log_plasma(p) - y) ** 2), start, log_plasma(truth), bounds=(0.1, 1000))
    assert result.success
    assert all(np.allclose(result.x[name], truth[name], rtol=1e-3) for name in truth)


def test_a_coating_in_metres_becomes_a_quarter_wave_unless_it_may_not():
    index, glass, wavelength = 1.38, 1.52, 550e-9

    def reflectance(thickness):
        turn, top, bottom = jnp.exp(4j * jnp.pi * index * thickness / wavelength), 1 - index, index - glass
        top, bottom = top / (1 + index), bottom / (index + glass)
        return jnp.abs((top + bottom * turn) / (1 + top * bottom * turn)) ** 2

    free, thin = (minimize(reflectance, 30e-9, bounds=(0, most)) for most in (180e-9, 80e-9))
    assert free.success and float(free.x) == pytest.approx(wavelength / 4 / index, rel=1e-3)
    assert thin.success and thin.active_mask == 1 and float(thin.x) <= 80e-9


def test_a_pulse_too_weak_to_flip_a_spin_is_at_full_power():
    def left_behind(pulse):
        def step(state, amplitude):
            c, s = jnp.cos(amplitude / 80), -1j * jnp.sin(amplitude / 80)
            return jnp.array([[c, s], [s, c]]) @ state, None

        up = jax.lax.scan(step, jnp.array([1, 0j]), pulse)[0][0]
        return up.real**2 + up.imag**2

    result = minimize(left_behind, jnp.linspace(0.1, 0.5, 40), bounds=(-2, 2))
    assert result.success and np.all(result.active_mask == 1) and result.fun == pytest.approx(np.cos(1) ** 2, rel=1e-5)


def test_a_portfolios_matrix_acts_on_the_flat_vector_and_its_function_on_the_pytree():
    rng = np.random.default_rng(0)
    returns = 0.05 + 0.2 * rng.standard_normal((200, 40)) * rng.uniform(0.2, 1, 40)
    covariance, bonds = np.cov(returns.T), np.arange(40) < 10
    budget = LinearConstraint([np.ones(40), bonds], [1, 0.5], [1, np.inf])
    spread = NonlinearConstraint(lambda p: jnp.sum(p["bonds"] ** 2) + jnp.sum(p["shares"] ** 2), 0, 0.05)

    def variance(p):
        w = jnp.concatenate([p["bonds"], p["shares"].ravel()])
        return w @ covariance @ w

    start, seen = {"shares": jnp.zeros((5, 6)), "bonds": jnp.zeros(10)}, []
    result = minimize(variance, start, bounds=(0, 0.1), constraints=[budget, spread], callback=seen.append)
    spread = NonlinearConstraint(lambda w: w @ w, 0, 0.05, jac=lambda w: 2 * w)
    rows = [LinearConstraint(np.ones(40), 1, 1), LinearConstraint(1.0 * bonds, 0.5), spread]
    peer = scipy.optimize.minimize(
        lambda w: w @ covariance @ w, np.full(40, 0.025), bounds=[(0, 0.1)] * 40, constraints=rows, tol=1e-14
    )
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-4) and seen[0]["shares"].shape == (5, 6)
    assert np.allclose([result.x["bonds"].sum(), result.x["shares"].sum()], 0.5, atol=1e-5)


def test_an_irrigation_canal_of_given_flow_is_half_a_hexagon():
    def wetted(p):
        return p["bed"] + 2 * p["depth"] * jnp.hypot(1, p["slope"])

    def cubic_metres_a_second(p):
        area = (p["bed"] + p["slope"] * p["depth"]) * p["depth"]
        return area ** (5 / 3) / wetted(p) ** (2 / 3) * 1e-3**0.5 / 0.015

    start, flow = {"bed": 5.0, "depth": 0.5, "slope": 2.0}, NonlinearConstraint(cubic_metres_a_second, 20, np.inf)
    result = minimize(wetted, start, bounds=(0, None), constraints=flow)
    assert result.success and float(result.x["slope"]) == pytest.approx(3**-0.5, rel=1e-3)
    assert float(result.x["bed"] / result.x["depth"]) == pytest.approx(2 * 3**-0.5, rel=1e-3)


def test_a_household_that_may_not_borrow_saves_for_old_age():
    wages = np.where(np.arange(60) < 40, np.linspace(2e4, 6e4, 60), 0)

    def spending(savings):
        return wages - jnp.diff(savings, prepend=0, append=0)

    result = minimize(lambda savings: -jnp.log(spending(savings)).sum(), jnp.r_[1:41, 38:0:-2] * 1e3, bounds=(0, None))
    wanted = np.minimum.accumulate(np.r_[wages[:40], np.full(20, np.inf)][::-1])[::-1]
    level = scipy.optimize.brentq(lambda most: np.minimum(wanted, most).sum() - wages.sum(), 0, 6e4)
    assert result.success and np.allclose(spending(result.x), np.minimum(wanted, level), rtol=1e-3)
