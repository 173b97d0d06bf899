"""Loops over the pairs (s, y) of the curvature memory. `linalg/lowrank.py` has the formulas.

Rows 2k and 2k + 1 of `rows` are the s and the y in slot k. With D the diagonal `base`, U stacks the Ds of the
pairs in `slots` on top of their y.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel

# Entries at a time, so that a second look at the rows finds them in the cache.
TILE = 512


@summing_kernel
def add_dots(start: int, stop: int, rows: Vector, slots: Indices, a: Vector, b: Vector, total: Vector) -> None:
    """Add each s'a and then each y'b to `total`. `a` and `b` hold only the entries `start:stop`."""
    for k in range(slots.size):
        s, y = rows[2 * slots[k], start:stop], rows[2 * slots[k] + 1, start:stop]
        first = second = 0.0
        for i in range(s.size):
            first += s[i] * a[i]
            second += y[i] * b[i]
        total[k] += first
        total[slots.size + k] += second


@kernel
def dots(start: int, stop: int, rows: Vector, slots: Indices, a: Vector, b: Vector) -> Vector:
    """Each s'a, and then each y'b."""
    total = np.zeros(2 * slots.size)
    for first in range(start, stop, 4 * TILE):
        last = min(first + 4 * TILE, stop)
        add_dots(first, last, rows, slots, a[first:last], b[first:last], total)
    return total


@kernel
def expand(start: int, stop: int, rows: Vector, slots: Indices, base: Vector, c: Vector, out: Vector) -> None:
    """out = U'c."""
    along = np.empty(TILE)
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        part, d = out[first:last], base[first:last]
        part[:], along[:] = 0.0, 0.0
        for k in range(slots.size):
            s, y, a, b = rows[2 * slots[k], first:last], rows[2 * slots[k] + 1, first:last], c[k], c[slots.size + k]
            for i in range(s.size):
                along[i] += a * s[i]
                part[i] += b * y[i]
        for i in range(part.size):
            part[i] += d[i] * along[i]


@kernel
def box_point(
    start: int,
    stop: int,
    rows: Vector,
    slots: Indices,
    base: Vector,
    diagonal: Vector,
    c: Vector,
    g: Vector,
    low: Vector,
    high: Vector,
    s: Vector,
    free: Vector,
    change: Vector,
) -> Vector:
    """Put -(g + U'c) / diagonal, clipped, in s. `change` takes `free` to 1 where it needed no clipping, and else to 0.

    Returns Us, g's, the sum of diagonal s^2 and the number of changes.
    """
    total, scaled, moved = np.zeros(2 * slots.size + 3), np.empty(TILE), c.any()
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        part, d, slope, lowest, highest = (
            s[first:last],
            base[first:last],
            g[first:last],
            low[first:last],
            high[first:last],
        )
        was, changed, whole = free[first:last], change[first:last], diagonal[first:last]
        expand(first, last, rows, slots[: slots.size * moved], base, c, s)
        for i in range(part.size):
            target = -(slope[i] + part[i]) / whole[i]
            inside = 1.0 if (lowest[i] < target) & (target < highest[i]) else 0.0
            part[i] = target if inside else (lowest[i] if target <= lowest[i] else highest[i])
            scaled[i], changed[i] = d[i] * part[i], inside - was[i]
        add_dots(first, last, rows, slots, scaled, part, total)
        _add_terms(slope, part, whole, changed, total)
    return total


@summing_kernel
def _add_terms(g: Vector, s: Vector, diagonal: Vector, change: Vector, total: Vector) -> None:
    slope = square = changes = 0.0
    for i in range(s.size):
        slope += g[i] * s[i]
        square += s[i] * diagonal[i] * s[i]
        changes += abs(change[i])
    total[-3] += slope
    total[-2] += square
    total[-1] += changes


@kernel
def gather(start: int, stop: int, rows: Vector, slots: Indices, base: Vector, weights: Vector, both: bool) -> Vector:
    """The columns of U, or of its top half, whose weights are positive, times the roots of those."""
    columns = np.flatnonzero(weights[start:stop] > 0.0).astype(np.uint32)
    roots = np.sqrt(weights[start:stop][columns])
    scaled, out = roots * base[start:stop][columns], np.empty(((1 + both) * slots.size, columns.size))
    for k in range(len(out)):
        top = k < slots.size
        row, factors, target = rows[2 * slots[k % slots.size] + (not top), start:stop], scaled if top else roots, out[k]
        if columns.size == row.size:
            for i in range(row.size):
                target[i] = factors[i] * row[i]
        else:
            for i in range(columns.size):
                target[i] = factors[i] * row[columns[i]]
    return out


@kernel
def runs(sy: Vector, asymmetry: float, dependence: float) -> Indices:
    """Number the runs of pairs that one symmetric H could have given, from the latest. Entry (i, j) is s_i'y_j.

    A pair gets -1 if it has no positive curvature, or adds nothing to the later ones in its run.
    """
    m = len(sy)
    labels, members, factor = np.full(m, -1), np.empty(m, np.int64), np.zeros((m, m))
    label, count, noise = 0, 0, 0.0
    for i in range(m - 1, -1, -1):
        if not 0.0 < sy[i, i] < np.inf:
            continue
        worst = 0.0
        for k in range(count):
            j = members[k]
            worst = max(worst, abs(sy[i, j] - sy[j, i]) / np.sqrt(sy[i, i]) / np.sqrt(sy[j, j]))
        label, count, noise = (label, count, max(noise, worst)) if worst <= asymmetry else (label + 1, 0, 0.0)
        pivot = 1.0
        for k in range(count):
            j = members[k]
            entry = (sy[i, j] + sy[j, i]) / 2 / np.sqrt(sy[i, i]) / np.sqrt(sy[j, j])
            for earlier in range(k):
                entry -= factor[count, earlier] * factor[k, earlier]
            factor[count, k] = entry / factor[k, k]
            pivot -= factor[count, k] ** 2
        if pivot > max(dependence, 3 * noise):
            labels[i], members[count], factor[count, count] = label, i, np.sqrt(pivot)
            count += 1
    return labels


@kernel
def middle_matrix(ss: Vector, sy: Vector, labels: Indices) -> Vector:
    """The M of the compact form, from S'DS, S'Y and the runs."""
    m = len(sy)
    middle = np.zeros((2 * m, 2 * m))
    for i in range(m):
        for j in range(m):
            middle[i, j] = -ss[i, j]
            if labels[i] == labels[j]:
                middle[m + i, m + j] = (sy[i, j] + sy[j, i]) / 2
            elif i > j:
                middle[i, m + j] = middle[m + j, i] = -sy[i, j]
    return middle


@kernel
def unpinned(
    start: int, stop: int, x: Vector, g: Vector, lower: Vector, upper: Vector, base: Vector, s: Vector, y: Vector
) -> None:
    """Set y to zero where a bound holds a variable that has hardly moved, since it says nothing of that variable."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    base, s, y = base[start:stop], s[start:stop], y[start:stop]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        room = (below if g[i] > 0.0 else above) + abs(s[i])
        y[i] = y[i] if 100 * room * base[i] > abs(g[i]) else 0.0


@summing_kernel
def pair_terms(
    start: int, stop: int, plain: Vector, learnt: Vector, s: Vector, y: Vector, z: Vector
) -> tuple[float, float, float, float, float]:
    """s'y; and for each of the two diagonals D, s'Ds and z'D^-1 z."""
    plain, learnt, s, y, z = plain[start:stop], learnt[start:stop], s[start:stop], y[start:stop], z[start:stop]
    sy = plain_ss = plain_zz = ss = zz = 0.0
    for i in range(s.size):
        sy += s[i] * y[i]
        plain_ss += s[i] * plain[i] * s[i]
        plain_zz += z[i] / plain[i] * z[i]
        ss += s[i] * learnt[i] * s[i]
        zz += z[i] / learnt[i] * z[i]
    return sy, plain_ss, plain_zz, ss, zz


@kernel
def updated_diagonal(
    start: int, stop: int, old: Vector, s: Vector, y: Vector, ss: float, sy: float, new: Vector
) -> tuple[float, float]:
    """Scale `old` to the curvature along s, and go half way to the diagonal of its BFGS update.

    Return s'Ds and y'D^-1 y for the new diagonal.
    """
    old, s, y, new = old[start:stop], s[start:stop], y[start:stop], new[start:stop]
    new_ss = yy = 0.0
    for i in range(s.size):
        new[i] = sy / ss * old[i] * (1.0 - s[i] * old[i] * s[i] / ss / 2) + y[i] / sy * y[i] / 2
        new_ss += s[i] * new[i] * s[i]
        yy += y[i] / new[i] * y[i]
    return new_ss, yy
