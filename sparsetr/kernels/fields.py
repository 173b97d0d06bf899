"""Loops that tell apart the fields of a system, in a CSR matrix with sorted, unsigned indices."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

AFTER = np.uint64(1)


@kernel
def likeness(start: int, stop: int, pointers: Indices, columns: Indices, out: Vector) -> None:
    """The share of the columns of each row and the next that both have."""
    for i in range(np.uint64(start), np.uint64(stop)):
        k, middle, end = np.uint64(pointers[i]), np.uint64(pointers[i + AFTER]), np.uint64(pointers[i + AFTER + AFTER])
        m, shared = middle, 0.0
        while k < middle and m < end:
            first, second = columns[k], columns[m]
            shared += first == second
            k, m = k + np.uint64(first <= second), m + np.uint64(second <= first)
        out[i] = shared / (end - np.uint64(pointers[i]) - shared)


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
    least: float,
    partners: Indices,
    doubts: Vector,
) -> None:
    """For these groups of rows, the other group that pulls on each most clearly, or else itself.

    A pull is minus the sum of the entries between two groups. It must be over the share `least` of their sizes.
    A group's doubt is its clearest push over that pull: ties between fields are as often positive as negative.
    """
    pulls, sizes, reached = np.zeros(partners.size), np.zeros(partners.size), np.empty(partners.size, np.uint64)
    for group in range(first, last):
        found, best, push, partners[group] = 0, 0.0, 0.0, group
        for member in range(starts[group], starts[group + 1]):
            i = np.uint64(members[member])
            for k in range(pointers[i], pointers[i + AFTER]):
                other = np.uint64(groups[columns[k]])
                if other != np.uint64(group) and values[k] != 0.0:
                    if sizes[other] == 0.0:
                        reached[found], found = other, found + 1
                    pulls[other] -= values[k]
                    sizes[other] += abs(values[k])
        for position in range(found):
            other = reached[position]
            pull, share = pulls[other], pulls[other] / sizes[other]
            if share > least and pull * share > best:
                best, partners[group] = pull * share, other
            push = max(push, pull * share if pull < 0.0 else 0.0)
            pulls[other] = sizes[other] = 0.0
        doubts[group] = push / best if best else 0.0


@kernel
def join_strongest(
    pointers: Indices, columns: Indices, values: Vector, rows: Indices, pulls: Vector, fields: Indices
) -> None:
    """Put each of these rows into the field that pulls on it most. `pulls` has room for one more field: none."""
    for i in rows:
        for field in range(pulls.size):
            pulls[field] = 0.0
        for k in range(pointers[i], pointers[i + 1]):
            pulls[fields[columns[k]]] -= values[k] * (columns[k] != i)
        best = 0
        for field in range(1, pulls.size - 1):
            best = field if pulls[field] > pulls[best] else best
        fields[i] = best
