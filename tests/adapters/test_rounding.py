"""The point that a low-precision model sees, against NumPy's own types."""

import numpy as np
import pytest

from sparsetr.adapters.rounding import Precision, Rounding

both_types = pytest.mark.parametrize("kind", [np.float16, np.float32])


def numbers(kind, count=20_000):
    """Of every size that the type holds, with its powers of two and its own numbers among them."""
    rng, info = np.random.default_rng(0), np.finfo(kind)
    x = rng.choice([-1, 1], count) * np.exp(rng.uniform(np.log(4.0 * info.tiny), np.log(info.max / 4.0), count))
    x[::3], x[1::3] = x[::3].astype(kind), np.ldexp(np.sign(x[1::3]), np.frexp(x[1::3])[1])
    return x


def rounding(kind, x0, lower, upper):
    x0, lower, upper = (np.array(side, float, ndmin=1) for side in np.broadcast_arrays(x0, lower, upper))
    return Rounding([(slice(None), Precision.of(np.finfo(kind)))], x0, lower, upper, None)


@both_types
def test_rounding_and_the_next_number_are_numpys(kind):
    precision, x = Precision.of(np.finfo(kind)), numbers(kind)
    assert np.array_equal(precision.nearest(x), x.astype(kind))
    assert np.array_equal(precision.above(x), np.nextafter(x.astype(kind), kind(np.inf)))


@both_types
def test_point_is_strictly_inside_wherever_the_type_has_room(kind):
    lower = numbers(kind)
    upper = lower + np.abs(lower) * np.finfo(kind).eps * np.random.default_rng(1).uniform(0, 5, lower.size)
    near = lower.astype(kind)
    candidates = np.array([near, np.nextafter(near, kind(np.inf))], float)
    room, any_number = (((a(candidates, lower) & a(upper, candidates)).any(0)) for a in (np.greater, np.greater_equal))
    mapped = rounding(kind, lower, lower, upper)
    for x in (mapped.lower, mapped.upper):
        seen = mapped.seen(x)
        assert np.array_equal(seen, seen.astype(kind))
        assert ((lower < seen) & (seen < upper))[room].all()
        assert ((lower <= seen) & (seen <= upper))[any_number].all()
        assert (np.abs(seen - lower) <= np.finfo(kind).eps * np.abs(lower))[~any_number].all()


@both_types
@pytest.mark.parametrize("bound", [0.0, -0.0, 1e-300, 1e-41])
def test_point_beside_zero_is_no_denormal(kind, bound):
    above, below = rounding(kind, 1, bound, np.inf), rounding(kind, -1, -np.inf, -bound)
    assert above.seen(above.lower) == -below.seen(below.upper) >= np.finfo(kind).tiny


def test_margin_is_small_beside_a_small_variable_and_survives_warm_starts():
    assert rounding(np.float32, 1e-18, 0, np.inf).seen(np.zeros(1)) < 1e-24
    assert rounding(np.float32, 0, 0, 1e-18).seen(np.zeros(1)) < 1e-24
    end = rounding(np.float32, 1, 0, np.inf).seen(np.zeros(1))
    assert rounding(np.float32, end, 0, np.inf).seen(np.zeros(1)) == end


def test_bounds_beyond_the_range_of_the_type_give_finite_points():
    mapped = rounding(np.float16, 0, -1e20, 1e20)
    assert np.isfinite([mapped.seen(mapped.lower), mapped.seen(mapped.upper)]).all()


def test_float64_is_left_to_the_solver():
    mapped = rounding(np.float64, 0.1, 0, 0.3)
    assert (mapped.start, mapped.lower, mapped.upper, mapped.seen(np.array([1e-100]))) == (0.1, 0, 0.3, 1e-100)
