"""An x0 with a shape, such as an image."""

import numpy as np
import pytest
from scipy.optimize import Bounds

import sparsetr

IMAGE = np.linspace(-1, 2, 24).reshape(4, 6)


def shaped(*arrays):
    assert all(array.shape == IMAGE.shape for array in arrays)
    return True


def fun(x):
    return shaped(x) and np.cosh(x - IMAGE).sum()


def jac(x):
    return np.asfortranarray(np.sinh(x - IMAGE))


ROUTES = {
    "differences": {},
    "gradient": {"jac": jac},
    "pair": {"fun": lambda x: (fun(x), jac(x)), "jac": True},
    "flat gradient": {"jac": lambda x: jac(x).ravel()},
    "products": {"jac": jac, "hessp": lambda x, v: shaped(x, v) and np.cosh(x - IMAGE) * v},
    "matrix": {"jac": jac, "hess": lambda x: np.diag(np.cosh(x - IMAGE).ravel())},
    "tensor": {"jac": jac, "hess": lambda x: np.diag(np.cosh(x - IMAGE).ravel()).reshape(4, 6, 4, 6)},
    "aids": {
        "jac": jac,
        "preconditioner": lambda x, shift: lambda r: shaped(x, shift, r) and r / (1 + shift),
        "metric": 2 + IMAGE,
        "x_scale": np.ones(6),
    },
}


@pytest.mark.parametrize("route", ROUTES)
def test_callbacks_and_the_result_have_the_shape(route):
    start, seen = np.asfortranarray(IMAGE[::-1]), []
    result = sparsetr.minimize(**{"fun": fun} | ROUTES[route], x0=start, bounds=(0, 1), callback=seen.append)
    assert result.success and shaped(result.x, result.jac, result.active_mask, result.multipliers, *seen)
    assert result.x == pytest.approx(IMAGE.clip(0, 1), abs=1e-6)


LOWER, UPPER = np.linspace(0, 0.3, 6), np.linspace(0.5, 1.5, 4)[:, None]
PAIRS = np.stack(np.broadcast_arrays(LOWER, UPPER), axis=-1)


@pytest.mark.parametrize("bounds", [(LOWER, UPPER), Bounds(LOWER, UPPER), PAIRS, PAIRS.reshape(-1, 2).tolist()])
def test_bounds_broadcast(bounds):
    result = sparsetr.minimize(fun, IMAGE.tolist(), jac=jac, bounds=bounds)
    assert result.x == pytest.approx(IMAGE.clip(LOWER, UPPER), abs=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"jac": lambda x: jac(x).T}, r"jac: expected the shape of x"), ({"bounds": (IMAGE.T, None)}, "bounds: lower")],
)
def test_a_transposed_array_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sparsetr.minimize(fun, IMAGE, **{"jac": jac} | change)


@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (1, 3, 1)])
def test_a_single_row_or_column_is_a_vector(shape):
    assert sparsetr.minimize(lambda x: x @ x, np.ones(shape), jac=lambda x: 2 * x).x.shape == (3,)


def test_an_interrupted_run_and_a_check_have_the_shape_too():
    with pytest.raises(ZeroDivisionError) as caught:
        sparsetr.minimize(fun, 0 * IMAGE, jac=jac, callback=lambda x: 1 / 0)
    assert shaped(caught.value.sparsetr_result.x)
    assert sparsetr.check_derivatives(fun, 0 * IMAGE, **ROUTES["products"], bounds=(LOWER, UPPER), verbose=False).ok
