"""The loops of `preconditioners/components.py`, on a CSR matrix with sorted, unsigned indices."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import ONE, kernel, unsigned


@kernel
def pattern_similarity(start: int, stop: int, pointers: Indices, columns: Indices, out: Vector) -> None:
    """Set out[i] to the Jaccard index of the patterns of rows i and i + 1: their intersection over their union."""
    for i in range(unsigned(start), unsigned(stop)):
        k, middle, end = unsigned(pointers[i]), unsigned(pointers[i + ONE]), unsigned(pointers[i + ONE + ONE])
        m, shared = middle, 0.0
        while k < middle and m < end:
            first, second = columns[k], columns[m]
            shared += first == second
            k, m = k + unsigned(first <= second), m + unsigned(second <= first)
        out[i] = shared / (end - unsigned(pointers[i]) - shared)


@kernel
def choose_partners(
    first: int,
    last: int,
    starts: Indices,
    members: Indices,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    groups: Indices,
    cancellation: float,
    partners: Indices,
    doubts: Vector,
) -> None:
    """Choose for each of the groups `first:last` the group that attracts it most, or itself if none does.

    Group g has the rows `members[starts[g]:starts[g + 1]]`, and `groups` gives the group of each row. Over the entries
    between two groups, let a = -sum(a_ij) be the attraction and t = sum(|a_ij|). The partner maximises a^2 / t among
    the groups with a > cancellation t.

    A group's doubt is the largest a^2 / t with a < 0, divided by that of its partner. Couplings between components are
    as often positive as negative, so a strong repulsion suggests that the attraction may be such a coupling too.
    """
    attractions, absolute_sums, reached = (
        np.zeros(partners.size),
        np.zeros(partners.size),
        np.empty(partners.size, np.uint64),
    )
    for group in range(first, last):
        found = 0
        best = repulsion = 0.0
        partners[group] = group
        for member in range(starts[group], starts[group + 1]):
            i = unsigned(members[member])
            for k in range(pointers[i], pointers[i + ONE]):
                other = unsigned(groups[columns[k]])
                if other != unsigned(group) and values[k] != 0.0:
                    if absolute_sums[other] == 0.0:
                        reached[found], found = other, found + 1
                    attractions[other] -= values[k]
                    absolute_sums[other] += abs(values[k])
        for position in range(found):
            other = reached[position]
            attraction, fraction = attractions[other], attractions[other] / absolute_sums[other]
            if fraction > cancellation and attraction * fraction > best:
                best, partners[group] = attraction * fraction, other
            repulsion = max(repulsion, attraction * fraction if attraction < 0.0 else 0.0)
            attractions[other] = absolute_sums[other] = 0.0
        doubts[group] = repulsion / best if best else 0.0


@kernel
def assign_by_attraction(
    pointers: Indices, columns: Indices, values: Vector, rows: Indices, attractions: Vector, components: Indices
) -> None:
    """Assign each of these rows i in turn to the component with the largest sum of -a_ij over its unknowns j != i.

    `attractions` is a work array with an entry for each component, and a last one for the unknowns that have none.
    """
    for i in rows:
        for component in range(attractions.size):
            attractions[component] = 0.0
        for k in range(pointers[i], pointers[i + 1]):
            attractions[components[columns[k]]] -= values[k] * (columns[k] != i)
        best = 0
        for component in range(1, attractions.size - 1):
            best = component if attractions[component] > attractions[best] else best
        components[i] = best
