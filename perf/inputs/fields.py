"""Matrix-free problems from many fields, for race.py. Each has exact Hessian products."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded
from scipy.special import expit

from sparsetr.problems import Problem
from sparsetr.problems.problem import box
from sparsetr.problems.stencils import forward_differences
from sparsetr.problems.tomography import organ, projections


def problem(name, both, hessp, x0, lower, upper) -> Problem:
    """`both` gives f and g. The gradient is kept from the call for f, as a simulation would keep it."""
    latest = {}

    def fun(x):
        value, latest["g"] = both(x)
        latest["x"] = x.copy()
        return value

    def jac(x):
        return latest["g"] if np.array_equal(latest.get("x"), x) else both(x)[1]

    return Problem(name, fun, jac, x0, box(lower, upper, x0.shape), hessp=hessp)


def composite(name, forward, back, loss, ridge, x0, lower, upper) -> Problem:
    """loss(forward x) + x' ridge(x) / 2. `loss` gives a sum, and the first and second derivative of each term."""

    def both(x):
        value, slope, _ = loss(forward(x))
        penalty = ridge(x)
        return value + x @ penalty / 2, back(slope) + penalty

    return problem(name, both, lambda x, v: back(loss(forward(x))[2] * forward(v)) + ridge(v), x0, lower, upper)


def both_ways(matrix):
    transposed = matrix.T.tocsr() if sp.issparse(matrix) else matrix.T
    return matrix.__matmul__, transposed.__matmul__


def squares(data):
    return lambda y: (np.sum((y - data) ** 2) / 2, y - data, 1.0)


def roughness(grid, weight):
    slope = sp.vstack(forward_differences(grid))
    return sp.csr_array(weight * slope.T @ slope)


def few_views(grid=64, views=20):
    """X-ray tomography from few directions, with a smoothness penalty."""
    project = projections(grid, views)
    data = project @ organ(grid) + 0.3 * np.random.default_rng(2).standard_normal(project.shape[0])
    ridge = roughness(grid, 0.5).__matmul__
    return composite("few_views", *both_ways(project), squares(data), ridge, np.zeros(grid**2), 0, 1)


def lasso(rows=500, features=4000):
    """An l1 penalty, by splitting each coefficient into two signs. H is singular."""
    rng = np.random.default_rng(4)
    design = rng.standard_normal((rows, features)) / rows**0.5
    data = design[:, :40] @ rng.standard_normal(40) + 0.01 * rng.standard_normal(rows)
    price = 0.01 * np.abs(data @ design).max()

    def forward(x):
        return design @ (x[:features] - x[features:])

    def back(r):
        return np.outer([1, -1], r @ design).ravel()

    def both(x):
        r = forward(x) - data
        return r @ r / 2 + price * x.sum(), back(r) + price

    return problem("lasso", both, lambda x, v: back(forward(v)), np.zeros(2 * features), 0, np.inf)


def factorisation(rows=150, columns=100, rank=6, ridge=1e-3):
    """Nonnegative matrix factorisation, which is not convex."""
    rng = np.random.default_rng(5)
    left, right = (rng.random(shape) * (rng.random(shape) < 0.5) for shape in ((rows, rank), (rank, columns)))
    data = left @ right + 0.02 * rng.random((rows, columns))

    def factors(x):
        return x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(rank, columns)

    def pulled_back(misfit, w, h):
        return np.concatenate([misfit @ h.T, w.T @ misfit], axis=None)

    def both(x):
        w, h = factors(x)
        misfit = w @ h - data
        return (np.sum(misfit**2) + ridge * x @ x) / 2, pulled_back(misfit, w, h) + ridge * x

    def hessp(x, v):
        (w, h), (dw, dh) = factors(x), factors(v)
        return pulled_back(dw @ h + w @ dh, w, h) + pulled_back(w @ h - data, dw, dh) + ridge * v

    return problem("factorisation", both, hessp, rng.random((rows + columns) * rank) / 2, 0, np.inf)


def logistic(rows=4000, features=3000):
    """Logistic regression on sparse features whose scales span four decades. Half the weights have a sign."""
    rng = np.random.default_rng(6)
    scales = 10 ** rng.uniform(-2, 2, features)
    design = sp.csr_array(sp.random(rows, features, 0.01, random_state=rng) @ sp.diags(scales))
    labels = rng.random(rows) < expit(design @ (rng.standard_normal(features) / scales))

    def loss(z):
        chance = expit(z)
        return np.sum(np.logaddexp(0, z) - z * labels), chance - labels, chance * (1 - chance)

    lower = np.resize([-np.inf, 0], features)
    return composite("logistic", *both_ways(design), loss, lambda v: v / 10, np.zeros(features), lower, np.inf)


def entropy(n=20_000, rows=60):
    """A spectrum of decay rates from their sum, by maximum entropy. f is singular on the bound."""
    rates, weight = np.linspace(0, 1, n), 1e-5 / n
    kernel = np.exp(-np.outer(np.logspace(-1, 2, rows), rates)) / n
    truth = 8 * np.exp(-(((rates - 0.3) / 0.03) ** 2)) + np.exp(-(((rates - 0.7) / 0.1) ** 2))
    data = kernel @ truth + 1e-4 * np.random.default_rng(9).standard_normal(rows)

    def both(x):
        r, logs = kernel @ x - data, np.log(x)
        return r @ r / 2 + weight * np.sum(x * logs - x), r @ kernel + weight * logs

    return problem("entropy", both, lambda x, v: (kernel @ v) @ kernel + weight * v / x, np.ones(n), 1e-300, np.inf)


def waveform(n=400, frequencies=(3, 5, 7, 9, 12, 15), weight=2e-4):
    """The squared slowness of a layered medium, from damped waves that are heard at a few depths."""
    depth, heard = np.linspace(0, 1, n), np.arange(0, n, n // 10)
    factors = [(2 * np.pi * frequency / n / 2) ** 2 * (1 - 0.1j) for frequency in frequencies]
    ridge = sp.csr_array(weight * n * sp.diags([-1, np.r_[1, np.full(n - 2, 2.0), 1], -1], [-1, 0, 1], shape=(n, n)))

    def waves(m):
        for factor in factors:
            bands = np.array([np.full(n, -1), 2 - factor * m, np.full(n, -1)])
            source = np.sqrt(abs(factor)) * (np.arange(n) == n // 8)
            yield factor, (solve := lambda b, bands=bands: solve_banded((1, 1), bands, b)), solve(source)

    def at_receivers(values):
        return np.bincount(heard, values.real, n) - 1j * np.bincount(heard, values.imag, n)

    truth = 1 + 0.2 * (np.abs(depth - 0.4) < 0.1) - 0.1 * (depth > 0.75)
    data = [wave[heard] for _, _, wave in waves(truth)]

    def both(m):
        value, gradient = m @ (ridge @ m) / 2, ridge @ m
        for (factor, solve, wave), observed in zip(waves(m), data, strict=True):
            misfit = wave[heard] - observed
            value += np.sum(np.abs(misfit) ** 2) / 2
            gradient += (factor * wave * solve(at_receivers(misfit))).real
        return value, gradient

    def hessp(m, v):
        product = ridge @ v
        for (factor, solve, wave), observed in zip(waves(m), data, strict=True):
            adjoint, change = solve(at_receivers(wave[heard] - observed)), solve(factor * v * wave)
            second = solve(at_receivers(change[heard]) + factor * v * adjoint)
            product += (factor * (change * adjoint + wave * second)).real
        return product

    return problem("waveform", both, hessp, np.ones(n), 0.92, 1.17)


def radiotherapy(grid=64, beams=15):
    """The strengths of beamlets that give a tumour its dose, and keep an organ and the rest below their limits."""
    x, y = np.indices((grid, grid)).reshape(2, -1) / grid - 0.5
    spared = np.hypot(x - 0.08, y) < 0.08
    tumour = (np.hypot(x, y) < 0.22) & (np.hypot(x - 0.1, y) > 0.13)
    dose = sp.csr_array(sp.diags(np.exp(-2 * (0.5 - np.hypot(x, y)))) @ projections(grid, beams).T)
    dose = dose[:, np.flatnonzero(tumour @ dose)]
    limit, price = np.select([tumour, spared], [60.0, 15.0], 30.0), np.select([tumour, spared], [10.0, 5.0], 0.3)

    def loss(given):
        counted = price * (tumour | (given > limit))
        return counted @ (given - limit) ** 2 / 2, counted * (given - limit), counted

    return composite("radiotherapy", *both_ways(dose), loss, lambda v: v / 100, np.ones(dose.shape[1]), 0, 40)


def contact(grid=96):
    """The pressure under a rough punch on an elastic half-space, by boundary elements."""
    rng, offsets = np.random.default_rng(11), np.fft.fftfreq(2 * grid, 1 / (2 * grid))
    compliance = np.fft.rfft2(1 / np.maximum(np.hypot(offsets[:, None], offsets), 1 / 3.525))
    waves = np.hypot(np.fft.fftfreq(grid)[:, None], np.fft.fftfreq(grid))
    rough = np.fft.ifft2(np.fft.fft2(rng.standard_normal((grid, grid))) / (waves + 0.03) ** 2).real
    x, y = np.indices((grid, grid)) / grid - 0.5
    overlap = (1 - 4 * (x * x + y * y) + 0.05 * rough / rough.std()).ravel()

    def sinking(pressure):
        padded = np.fft.rfft2(pressure.reshape(grid, grid), (2 * grid, 2 * grid))
        return np.fft.irfft2(compliance * padded)[:grid, :grid].ravel()

    def both(p):
        sunk = sinking(p)
        return p @ (sunk / 2 - overlap), sunk - overlap

    return problem("contact", both, lambda p, v: sinking(v), np.zeros(grid**2), 0, np.inf)


def classifier(n=1200):
    """The dual of a support vector machine with a Gaussian kernel."""
    rng = np.random.default_rng(12)
    points = rng.standard_normal((n, 6))
    labels = np.sign(points[:, 0] * points[:, 1] + points[:, 2] / 2 + 0.3 * rng.standard_normal(n))
    squared = np.sum(points**2, axis=1)
    kernel = np.exp((2 * points @ points.T - squared - squared[:, None]) / 6) * labels * labels[:, None]

    def both(a):
        margins = kernel @ a
        return a @ (margins / 2 - 1), margins - 1

    return problem("classifier", both, lambda a, v: kernel @ v, np.zeros(n), 0, 5)
