"""More problems for race.py, on which nothing was tuned."""

import numpy as np
import scipy.sparse as sp
from inputs.fields import both_ways, composite, problem, roughness, squares
from scipy.special import expit

from sparsetr.problems.tomography import organ


def pulse(steps=100, spins=21, ridge=2e-3):
    """A bounded radio pulse that tips the spins within a band by a right angle, and leaves the others alone."""
    offsets = np.linspace(-0.3, 0.3, spins)
    cos, sin, inside = np.cos(offsets), np.sin(offsets), np.abs(offsets) < 0.1

    def evolve(angles):
        """The cost and its gradient. The angles may be complex."""
        x, y, z, path = *np.zeros((2, spins)), np.ones(spins), []
        for c, s in zip(np.cos(angles), np.sin(angles), strict=True):
            y, z = c * y + s * z, c * z - s * y
            path.append((c, s, y, z))
            x, y = cos * x - sin * y, sin * x + cos * y
        miss, slopes = z - ~inside, []
        px, py, pz = *np.zeros((2, spins)), miss
        for c, s, y, z in reversed(path):
            px, py = cos * px + sin * py, cos * py - sin * px
            slopes.append(py @ z - pz @ y)
            py, pz = c * py - s * pz, s * py + c * pz
        return (miss @ miss + ridge * angles @ angles) / 2, slopes[::-1] + ridge * angles

    def hessp(angles, v):
        step = 1e-20 / (np.abs(v).max() or 1)
        return evolve(angles + 1j * step * v)[1].imag / step

    return problem("pulse", evolve, hessp, np.full(steps, 0.01), -0.045, 0.045)


def traffic(links=1500, trips=800, routes=5):
    """The flows on alternative routes at equilibrium, when delays grow as the fourth power and demand is elastic."""
    rng, n = np.random.default_rng(21), trips * routes
    used = sp.csr_array((np.ones(12 * n), (rng.integers(links, size=12 * n), np.repeat(np.arange(n), 12))))
    matrix = sp.csr_array(sp.vstack([used, sp.kron(sp.identity(trips), np.ones((1, routes)))]))
    delay, capacity, demand = rng.uniform(1, 5, links), 10 ** rng.uniform(1.5, 2.5, links), rng.uniform(10, 40, trips)

    def loss(flows):
        load, unmet = flows[:links] / capacity, flows[links:] - demand
        value = delay * capacity @ (load + 0.03 * load**5) + 5 * unmet @ unmet
        slopes = np.r_[delay * (1 + 0.15 * load**4), 10 * unmet]
        return value, slopes, np.r_[0.6 * delay / capacity * load**3, np.full(trips, 10.0)]

    return composite("traffic", *both_ways(matrix), loss, lambda v: v / 1000, np.zeros(n), 0, np.inf)


def gravity(grid=48, stations=60):
    """The density below a line of gravimeters, with a smoothness penalty."""
    depth, along = (np.indices((grid, grid)).reshape(2, -1) + 0.5) / grid
    pull = 3 * (depth + 0.03) / ((along - np.linspace(0, 1, stations)[:, None]) ** 2 + (depth + 0.03) ** 2)
    body = 0.3 * (np.hypot(along - 0.35, depth - 0.3) < 0.13)
    data = pull @ body + np.random.default_rng(22).standard_normal(stations)
    ridge = (roughness(grid, 100) + 10 * sp.identity(grid**2)).__matmul__
    return composite("gravity", *both_ways(pull), squares(data), ridge, np.zeros(grid**2), 0, 0.3)


def phase_retrieval(grid=48, masks=4):
    """A nonnegative picture from the intensities of its coded diffraction patterns."""
    rng = np.random.default_rng(23)
    codes = np.exp(2j * np.pi * rng.random((masks, grid, grid)))

    def diffract(x):
        return np.fft.fft2(codes * x.reshape(grid, grid), norm="ortho")

    def back(waves):
        return np.sum(codes.conj() * np.fft.ifft2(waves, norm="ortho"), axis=0).real.ravel()

    data = np.abs(diffract(organ(grid))) ** 2 + 0.005 * rng.standard_normal(codes.shape)

    def both(x):
        waves = diffract(x)
        misfit = np.abs(waves) ** 2 - data
        return np.sum(misfit**2) / 4, back(misfit * waves)

    def hessp(x, v):
        waves, change = diffract(x), diffract(v)
        return back((np.abs(waves) ** 2 - data) * change + 2 * (waves.conj() * change).real * waves)

    return problem("phase_retrieval", both, hessp, np.full(grid**2, 0.3), 0, 1)


def ratings(players=5000, games=60_000):
    """The strengths of players, of whom a few play most of the games, within a published range."""
    rng = np.random.default_rng(24)
    keenness = 1 / np.arange(5, players + 5)
    pairs = rng.choice(players, (games, 2), p=keenness / keenness.sum())
    matrix = sp.csr_array((np.tile([1.0, -1.0], games), (np.repeat(np.arange(games), 2), pairs.ravel())))
    matrix.resize(games, players)
    won = rng.random(games) < expit(matrix @ rng.normal(0, 1.5, players))

    def loss(z):
        chance = expit(z)
        return np.sum(np.logaddexp(0, z) - z * won), chance - won, chance * (1 - chance)

    return composite("ratings", *both_ways(matrix), loss, lambda v: v / 100, np.zeros(players), -2.5, 2.5)
