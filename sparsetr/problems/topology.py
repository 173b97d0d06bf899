"""The stiffest layout of a limited amount of material, by the SIMP model with a density filter.

The set-up is the usual one of the literature: see Andreassen and others, Struct. Multidisc. Optim. 43 (2011), 1-16.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import correlate
from scipy.optimize import LinearConstraint

from sparsetr.problems.bilinear import CORNERS, elasticity
from sparsetr.problems.checks import require_at_least
from sparsetr.problems.problem import Problem, Vector, box, flat

POISSON = 0.3
POWER = 3  # Stiffness goes with this power of the density, which makes grey material a waste.
VOID = 1e-9  # The stiffness of an empty cell, which keeps the matrix regular.
LENGTH = 3  # Of the half beam, in heights.
FILTER_RADIUS = 0.12  # In heights.


def topology(*, grid: int = 20, volume: float = 0.5) -> Problem:
    """The stiffest beam that a limited volume of material can make.

    This is half of a beam that rests on its ends and is loaded in the middle, with ``3 * grid`` by `grid` cells.
    Their filtered densities may average `volume` at most. f is the compliance: one finite-element solve.
    """
    require_at_least("grid", grid, 1)
    if not 0 < volume <= 1:
        raise ValueError(f"volume must be above 0 and at most 1, not {volume}")
    beam = _Beam(grid)
    mean = LinearConstraint(beam.unfiltered(np.full(beam.shape, 1 / (LENGTH * grid**2))), ub=volume)
    start, bounds = flat(volume, beam.shape), box(0, 1, beam.shape)
    return Problem("topology", beam.compliance, beam.gradient, start, bounds, shape=beam.shape, constraints=mean)


class _Beam:
    """Nodes are numbered upwards, column by column, so the stiffness matrix has a narrow band."""

    def __init__(self, grid: int) -> None:
        self.shape = (LENGTH * grid, grid)
        reach = np.arange(-int(FILTER_RADIUS * grid), int(FILTER_RADIUS * grid) + 1)
        self._cone = np.maximum(FILTER_RADIUS * grid - np.hypot(reach[:, None], reach), 0.0)
        self._totals = correlate(np.ones(self.shape), self._cone, mode="constant")
        # Plane stress, with Young's modulus 1.
        self._element = elasticity(2 * POISSON / (1 - POISSON)).reshape(8, 8) / (2 + 2 * POISSON)
        numbers = np.arange(2 * (LENGTH * grid + 1) * (grid + 1)).reshape(-1, grid + 1, 2)
        corners = [numbers[i : i + LENGTH * grid, j : j + grid] for i, j in CORNERS]
        self._freedoms = np.concatenate(corners, axis=2).reshape(-1, 8)
        self._held, self._load = np.append(numbers[0, :, 0], numbers[-1, 0, 1]), np.zeros(numbers.size)
        self._load[numbers[0, -1, 1]] = -1.0
        self._latest: tuple[Vector, Vector, Vector] | None = None

    def unfiltered(self, slopes: Vector) -> Vector:
        """Derivatives by the filtered densities, as derivatives by x."""
        return correlate(slopes.reshape(self.shape) / self._totals, self._cone, mode="constant").ravel()

    def compliance(self, x: Vector) -> float:
        return float(self._load @ self._solved(x)[1])

    def gradient(self, x: Vector) -> Vector:
        density, displacement = self._solved(x)
        local = displacement[self._freedoms]
        energy = np.einsum("ca,ca->c", local @ self._element, local)
        return self.unfiltered(-POWER * (1 - VOID) * density ** (POWER - 1) * energy)

    def _solved(self, x: Vector) -> tuple[Vector, Vector]:
        if (latest := self._latest) is None or not np.array_equal(latest[0], x):
            density = (correlate(x.reshape(self.shape), self._cone, mode="constant") / self._totals).ravel()
            band = self._band(VOID + (1 - VOID) * density**POWER)
            latest = self._latest = np.array(x), density, solveh_banded(band, self._load, lower=True)
        return latest[1:]

    def _band(self, moduli: Vector) -> Vector:
        offsets, moving = self._freedoms[0], np.ones(self._load.size)
        moving[self._held] = 0.0
        band, moves = np.zeros((np.ptp(offsets) + 1, moving.size)), moving[self._freedoms]
        for a, b in zip(*np.nonzero(offsets[:, None] >= offsets), strict=True):
            entries = self._element[a, b] * moduli * moves[:, a] * moves[:, b]
            band[offsets[a] - offsets[b], self._freedoms[:, b]] += entries
        band[0, self._held] = 1.0
        return band
