"""A beam of least compliance whose filtered densities are projected towards 0 and 1, ever more sharply."""

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.spatial import cKDTree

from sparsetr.problems.bilinear import CORNERS, elasticity

SHARPNESSES, VOLUME, VOID = (1, 2, 4, 8, 16), 0.5, 1e-6


class ProjectedBeam:
    """Half of a beam with 3 * height by `height` cells, and Wang, Lazarov and Sigmund's projection (2011).

    `solves` counts the finite-element solves.
    """

    def __init__(self, height, radius):
        self.size, self.sharpness, self.solves = 3 * height**2, 1, 0
        tree = cKDTree(np.indices((3 * height, height)).reshape(2, -1).T)
        near = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        cone = sparse.csr_array((radius - near["v"], (near["i"], near["j"])))
        self._filter = sparse.csr_array(sparse.diags_array(1 / cone.sum(axis=1)) @ cone)
        self._element = elasticity(0.6 / 0.7).reshape(8, 8) / 2.6
        numbers = np.arange(2 * (3 * height + 1) * (height + 1)).reshape(-1, height + 1, 2)
        corners = [numbers[i : i + 3 * height, j : j + height] for i, j in CORNERS]
        self._unknowns = np.concatenate(corners, axis=2).reshape(-1, 8)
        self._held, self._load = np.append(numbers[0, :, 0], numbers[-3:, 0, 1]), np.zeros(numbers.size)
        self._load[numbers[:4, -1, 1]] = -0.25

    def compliance(self, x):
        """The value and the gradient."""
        self.solves += 1
        (density, slope), n = self._projected(x), self._load.size
        i, j = self._unknowns.repeat(8, axis=1), np.tile(self._unknowns, 8)
        entries = (VOID + density**3)[:, None] * self._element.ravel()
        band = np.bincount(((i - j) * n + j)[i >= j], entries[i >= j], ((i - j).max() + 1) * n).reshape(-1, n)
        band[0, self._held] += 1e12
        u = solveh_banded(band, self._load, lower=True, check_finite=False)
        energies = np.sum((u[self._unknowns] @ self._element) * u[self._unknowns], axis=1)
        return self._load @ u, (-3 * density**2 * energies * slope) @ self._filter

    def volume(self, x):
        return self._projected(x)[0].mean()

    def volume_gradient(self, x):
        return self._projected(x)[1] @ self._filter / self.size

    def _projected(self, x):
        t, end = np.tanh(self.sharpness * (self._filter @ x - 0.5)), np.tanh(self.sharpness / 2)
        return (end + t) / (2 * end), self.sharpness * (1 - t**2) / (2 * end)
