"""Six problems of COPS 3.0 (Dolan, Moré and Munson, 2004), with the starts and the least sizes of that report.

Each function gives the keywords of `minimize`. The sparse derivatives come from SymPy, one element at a time.
"""

import numpy as np
import sympy as sy
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint


class Elements:
    """One `formula` of a few variables, applied to each row of an array of their indices."""

    def __init__(self, formula, *indices):
        self.indices = np.stack(np.broadcast_arrays(*map(np.atleast_1d, indices)), axis=1)
        symbols = sy.symbols(f"v:{len(indices)}")
        value = formula(*symbols)
        first = [value.diff(symbol) for symbol in symbols]
        second = [slope.diff(symbol) for slope in first for symbol in symbols]
        self._functions = [sy.lambdify(symbols, parts, cse=True) for parts in ([value], first, second)]

    def derivatives(self, x, order):
        """A row for each element."""
        parts = self._functions[order](*x[self.indices].T)
        return np.stack(np.broadcast_arrays(*parts, np.zeros(len(self.indices)))[:-1], axis=1)

    def hessian_entries(self, x, weights):
        width = self.indices.shape[1]
        rows, columns = np.repeat(self.indices, width, axis=1), np.tile(self.indices, width)
        return (weights[:, None] * self.derivatives(x, 2)).ravel(), rows.ravel(), columns.ravel()


def _summed(parts, shape):
    """Entries of zero stay, since Ipopt needs a fixed pattern."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _problem(objective, rows, x0, lower, upper):
    """`rows` holds triples of elements with their lower and their upper limit."""
    n, ones = x0.size, np.ones(len(objective.indices))
    counts = [len(elements.indices) for elements, _, _ in rows]
    starts = np.cumsum([0, *counts])
    blocks = [
        (elements, np.arange(start, start + len(elements.indices)))
        for (elements, _, _), start in zip(rows, starts, strict=False)
    ]

    def jacobian(x):
        parts = [(e.derivatives(x, 1).ravel(), own.repeat(e.indices.shape[1]), e.indices.ravel()) for e, own in blocks]
        return _summed(parts, (starts[-1], n))

    def lagrangian_hessian(x, y, factor):
        parts = [e.hessian_entries(x, y[own]) for e, own in blocks]
        return _summed([objective.hessian_entries(x, factor * ones), *parts], (n, n))

    constraint = NonlinearConstraint(
        lambda x: np.concatenate([elements.derivatives(x, 0).ravel() for elements, _ in blocks]),
        *(np.repeat([row[side] for row in rows], counts).astype(float) for side in (1, 2)),
        jac=jacobian,
        hess=lambda x, y: _summed([e.hessian_entries(x, y[own]) for e, own in blocks], (n, n)),
    )
    constraint.lagrangian_hessian = lagrangian_hessian
    return {
        "fun": lambda x: objective.derivatives(x, 0).sum(),
        "jac": lambda x: np.bincount(objective.indices.ravel(), objective.derivatives(x, 1).ravel(), n),
        "hess": lambda x: _summed([objective.hessian_entries(x, ones)], (n, n)),
        "x0": x0,
        "bounds": Bounds(lower, upper),
        "constraints": constraint,
    }


def _trapezoidal(rates, fields, step):
    """The defects of y' = rates(all fields), for the first few `fields`. `step` is the index of the time step."""
    width = len(fields)

    def defect(k):
        return lambda h, *v: v[width + k] - v[k] - h / 2 * (rates(*v[:width])[k] + rates(*v[width:])[k])

    count = len(rates(*sy.symbols(f"w:{width}")))
    return [(Elements(defect(k), step, *fields[:, :-1], *fields[:, 1:]), 0, 0) for k in range(count)]


def _fixed(lower, upper, places, values):
    lower[places] = upper[places] = values
    return lower, upper


def polygon(vertices=50):
    """The largest polygon of unit diameter, in polar coordinates."""
    r, t = np.arange(2 * vertices).reshape(2, -1)
    i, j = np.triu_indices(vertices, 1)
    area = Elements(lambda a, b, s, t: -a * b * sy.sin(t - s) / 2, r[:-1], r[1:], t[:-1], t[1:])
    diameters = Elements(lambda a, b, s, t: a**2 + b**2 - 2 * a * b * sy.cos(t - s), r[i], r[j], t[i], t[j])
    order = Elements(lambda s, t: t - s, t[:-1], t[1:])
    k = np.arange(1, vertices + 1)
    x0 = np.r_[4 * k * (vertices + 1 - k) / (vertices + 1) ** 2, np.pi * k / vertices]
    bounds = _fixed(np.zeros(2 * vertices), np.repeat([1, np.pi], vertices), [r[-1], t[-1]], [0, np.pi])
    return _problem(area, [(diameters, -np.inf, 1), (order, 0, np.inf)], x0, *bounds)


def electrons(count=50):
    """Charges on a sphere, of least Coulomb energy."""
    points, (i, j) = np.arange(3 * count).reshape(3, -1), np.triu_indices(count, 1)
    energy = Elements(lambda *v: sum((v[k] - v[k + 3]) ** 2 for k in range(3)) ** -0.5, *points[:, i], *points[:, j])
    sphere = Elements(lambda x, y, z: x**2 + y**2 + z**2, *points)
    around, down = np.random.default_rng(0).random((2, count)) * [[2 * np.pi], [np.pi]]
    x0 = np.r_[np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)]
    return _problem(energy, [(sphere, 1, 1)], x0, np.full(x0.size, -np.inf), np.full(x0.size, np.inf))


def cam(points=800):
    """The convex cam of limited curvature that opens its valve most. The radii at both ends are fixed unknowns."""
    r, angle = np.arange(points + 3), 2 * np.pi / (5 * (points + 1))
    opening = Elements(lambda a: -np.pi * a / points, r[2:-1])
    after = np.r_[r[2:], r[-2]]
    convex = Elements(lambda a, b, c: b * (a + c) - 2 * a * c * np.cos(angle), r[:-1], r[1:], after)
    slopes = Elements(lambda a, b: b - a, r[1:-1], r[2:])
    lower, upper = _fixed(np.full(r.size, 1.0), np.full(r.size, 2.0), [0, 1, -1], [1, 1, 2])
    rows = [(convex, 0, np.inf), (slopes, -1.5 * angle, 1.5 * angle)]
    return _problem(opening, rows, np.clip(1.5, lower, upper), lower, upper)


def chain(intervals=200):
    """A chain of length 4 between heights 1 and 3. The fields are its height, its energy, its length and its slope."""
    fields, t = np.arange(4 * (intervals + 1)).reshape(4, -1), np.linspace(0, 1, intervals + 1)
    rows = _trapezoidal(lambda y, e, s, u: [u, y * sy.sqrt(1 + u**2), sy.sqrt(1 + u**2)], fields, fields.size)
    slope, height = 8 * (t - 0.25), 8 * t * (t / 2 - 0.25) + 1
    x0 = np.r_[height, height * slope, slope, slope, 1 / intervals]
    places, values = [*fields[:3, 0], *fields[[0, 2], -1], fields.size], [1, 0, 0, 3, 4, 1 / intervals]
    bounds = _fixed(np.full(x0.size, -np.inf), np.full(x0.size, np.inf), places, values)
    return _problem(Elements(lambda e: e, fields[1, -1]), rows, x0, *bounds)


def steering(intervals=200):
    """The quickest way to a given height and speed, under a thrust of which only the angle is free."""
    fields, t = np.arange(5 * (intervals + 1)).reshape(5, -1), np.linspace(0, 1, intervals + 1)
    rows = _trapezoidal(lambda x, y, v, w, u: [v, w, 100 * sy.cos(u), 100 * sy.sin(u)], fields, fields.size)
    x0 = np.r_[0 * t, 5 * t, 45 * t, 0 * t, 0 * t, 1 / intervals]
    upper = np.r_[np.repeat([np.inf] * 4 + [np.pi / 2], t.size), np.inf]
    bounds = _fixed(np.r_[-upper[:-1], 0], upper, [*fields[:4, 0], *fields[1:4, -1]], [0, 0, 0, 0, 5, 45, 0])
    return _problem(Elements(lambda h: intervals * h, fields.size), rows, x0, *bounds)


def rocket(intervals=400):
    """Goddard's rocket, which is to climb highest. The fields are its height, speed, mass and thrust."""
    fields, t = np.arange(4 * (intervals + 1)).reshape(4, -1), np.linspace(0, 1, intervals + 1)

    def rates(h, v, m, thrust):
        return [v, (thrust - 310 * v**2 * sy.exp(-500 * (h - 1))) / m - h**-2, -2 * thrust]

    x0 = np.r_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t, 1 / intervals]
    lower, upper = (
        np.r_[np.repeat([1, 0, 0.6, 0], t.size), 0],
        np.r_[np.repeat([np.inf, np.inf, 1, 3.5], t.size), np.inf],
    )
    bounds = _fixed(lower, upper, [*fields[:3, 0], fields[2, -1]], [1, 0, 1, 0.6])
    return _problem(Elements(lambda h: -h, fields[0, -1]), _trapezoidal(rates, fields, fields.size), x0, *bounds)


# Each problem with the three sizes of the report.
SIZES = {
    polygon: (50, 100, 200),
    electrons: (50, 100, 200),
    cam: (800, 1000, 1200),
    chain: (200, 400, 800),
    steering: (200, 400, 800),
    rocket: (400, 800, 1600),
}
