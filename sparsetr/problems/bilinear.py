"""Bilinear finite elements on a grid of squares."""

import itertools

import numpy as np
from scipy.sparse import csr_array

from sparsetr.problems.problem import Vector
from sparsetr.problems.stencils import Shape, stencil_matrix

CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


def gradient_products() -> Vector:
    """Entry [a, p, b, q] integrates (derivative p of corner a's hat) * (derivative q of b's) over a square.

    It does not depend on the square's size.
    """
    slopes = np.array([-1.0, 1.0])
    products = []
    for x, y in itertools.product(0.5 + slopes / np.sqrt(12), repeat=2):  # Gauss points, which are exact here.
        gradients = np.column_stack([np.kron(slopes, [1 - y, y]), np.kron([1 - x, x], slopes)])
        products.append(np.multiply.outer(gradients, gradients))
    return np.mean(products, axis=0)


def elasticity(lame: float) -> Vector:
    """Return a square's stiffness matrix for shear modulus 1 and this other constant.

    It is indexed as `gradient_products` is.
    """
    products = gradient_products()
    return np.einsum("arbr,pq->apbq", products, np.eye(2)) + products.transpose(0, 3, 2, 1) + lame * products


def bilinear_matrix(element: Vector, cells: Vector) -> csr_array:
    """Assemble `element`, indexed [corner, component, corner, component], with a weight for each cell.

    The unknowns are at the nodes between the cells, with the components of a node side by side. The outermost
    nodes are held at zero. To leave an edge free instead, add a row of cells of weight zero beyond it.
    """
    rows, columns, components = cells.shape[0] - 1, cells.shape[1] - 1, element.shape[1]
    shape = (rows, columns, components)
    stencil: dict[Shape, Vector] = {}
    for a, p, b, q in np.ndindex(element.shape):
        (i, j), (far_i, far_j) = CORNERS[a], CORNERS[b]
        coefficient = stencil.setdefault((far_i - i, far_j - j, q - p), np.zeros(shape))
        coefficient[..., p] += element[a, p, b, q] * cells[1 - i : 1 - i + rows, 1 - j : 1 - j + columns]
    return stencil_matrix(shape, stencil)
