"""Elastic contact as linear rows, and the same problems rotated so that the rows are bounds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint
from skfem import Basis, ElementHex1, ElementVector, MeshHex, asm
from skfem.models.elasticity import lame_parameters, linear_elasticity


@dataclass(frozen=True)
class Contact:
    """Minimise u'Ku/2 where each row of `unknowns`, times the unit `normal`, is at least its `gap`."""

    K: sparse.csr_array
    unknowns: np.ndarray
    normal: np.ndarray
    gap: np.ndarray

    def as_rows(self):
        """H and the keywords of `solve_qp`."""
        count, width = self.unknowns.shape
        places = np.arange(count).repeat(width), self.unknowns.ravel()
        rows = sparse.csr_array((np.tile(self.normal, count), places), shape=(count, self.K.shape[0]))
        rows.eliminate_zeros()
        return self.K, {"constraints": LinearConstraint(rows, self.gap)}

    def as_bounds(self):
        """The same, after a reflection that turns each normal into the axis of its largest entry."""
        n, axis = self.K.shape[0], np.argmax(self.normal)
        mirror = self.normal - np.eye(self.normal.size)[axis]
        change = np.tile(-2 * np.outer(mirror, mirror).ravel() / (mirror @ mirror), len(self.unknowns))
        places = self.unknowns.repeat(mirror.size, axis=1).ravel(), np.tile(self.unknowns, mirror.size).ravel()
        Q = sparse.csr_array(sparse.eye_array(n) + sparse.csr_array((change, places), shape=(n, n)))
        lower = np.full(n, -np.inf)
        lower[self.unknowns[:, axis]] = self.gap
        H = Q.T @ self.K @ Q
        return sparse.csr_array((H + H.T) / 2), {"bounds": (lower, None)}


def _block(cells):
    """A unit cube that is held at its top: its stiffness, the unknowns of its bottom, and a dome there."""
    mesh = MeshHex.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
    K = sparse.csr_array(
        asm(linear_elasticity(*lame_parameters(1, 0.3)), Basis(mesh, ElementVector(ElementHex1()), intorder=3))
    )
    loose = mesh.p[2] < 1
    free, (x, y, z) = np.flatnonzero(loose.repeat(3)), mesh.p[:, loose]
    bottom = np.flatnonzero(z == 0)
    dome = 1e-3 - 4e-3 * ((x[bottom] - 0.5) ** 2 + (y[bottom] - 0.5) ** 2)
    return K[free][:, free], 3 * bottom[:, None] + np.arange(3), dome


def slope(cells):
    """A block on a floor that is tilted by 30 degrees."""
    K, bottom, dome = _block(cells)
    return Contact(K, bottom, np.array([0.5, 0.0, np.sqrt(0.75)]), dome)


def two_bodies(cells):
    """A block on its mirror image, which is three times as stiff, with their nodes paired."""
    K, bottom, dome = _block(cells)
    normal = np.array([0.2, 0.0, 1.0, -0.2, 0.0, 1.0])
    both = sparse.csr_array(sparse.block_diag([K, 3 * K]))
    return Contact(both, np.c_[bottom, bottom + K.shape[0]], normal / np.linalg.norm(normal), dome)
