"""Loops over the secant pairs (s, y) of the limited-memory BFGS model. `linalg/lowrank.py` has the formulas.

Rows 2k and 2k + 1 of `rows` are the s and the y in slot k. The pairs in `slots` are the columns of S and Y, and U = [DS
Y]' with D = diag(base). A kernel with the arguments `start` and `stop` works on that range of the variables.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel

# The loops take this many entries at a time, so that a second pass over them finds them in the cache.
TILE = 512


@summing_kernel
def add_dots(start: int, stop: int, rows: Vector, slots: Indices, a: Vector, b: Vector, total: Vector) -> None:
    """Add S'a to the first m entries of `total`, and Y'b to the next m. `a` and `b` hold only `start:stop`."""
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
    """Return S'a followed by Y'b."""
    total = np.zeros(2 * slots.size)
    for first in range(start, stop, 4 * TILE):
        last = min(first + 4 * TILE, stop)
        add_dots(first, last, rows, slots, a[first:last], b[first:last], total)
    return total


@kernel
def expand(start: int, stop: int, rows: Vector, slots: Indices, base: Vector, c: Vector, out: Vector) -> None:
    """Set out = U'c."""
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
    """Set s to -(g + U'c) / diagonal, clipped to [low, high].

    `change` is set so that free + change is 1 where s lies strictly inside the box, and 0 elsewhere. Returns one vector
    that holds Us, g's, s' diag(diagonal) s and the number of nonzero changes.
    """
    total, scaled, moved = np.zeros(2 * slots.size + 3), np.empty(TILE), c.any()
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        part, d, slope = s[first:last], base[first:last], g[first:last]
        lowest, highest = low[first:last], high[first:last]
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
    """Add g's, s' diag(diagonal) s and the 1-norm of `change` to the last three entries of `total`."""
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
    """Return the columns of U diag(sqrt(weights)) whose weights are positive, or only their top half unless `both`."""
    columns = np.flatnonzero(weights[start:stop] > 0.0).astype(np.uint32)
    roots = np.sqrt(weights[start:stop][columns])
    scaled, out = roots * base[start:stop][columns], np.empty(((1 + both) * slots.size, columns.size))
    for k in range(len(out)):
        top = k < slots.size
        row = rows[2 * slots[k % slots.size] + (not top), start:stop]
        factors = scaled if top else roots
        target = out[k]
        if columns.size == row.size:
            for i in range(row.size):
                target[i] = factors[i] * row[i]
        else:
            for i in range(columns.size):
                target[i] = factors[i] * row[columns[i]]
    return out


@kernel
def symmetric_blocks(sy: Vector, asymmetry: float, dependence: float) -> Indices:
    """Divide the pairs into blocks of consecutive ones that could come from one symmetric Hessian, by sy = S'Y.

    Returns the block of each pair, counted from the newest. If Y = HS then S'Y is symmetric, so a new block starts when
    |s_i'y_j - s_j'y_i| exceeds `asymmetry` sqrt(s_i'y_i s_j'y_j). A pair gets -1 if s'y is not positive, or if it
    nearly depends on the newer pairs of its block. That is so if its Cholesky pivot in the symmetrised S'Y, scaled to a
    unit diagonal, is at most `dependence` or three times the block's asymmetry.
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
        if worst <= asymmetry:
            noise = max(noise, worst)
        else:
            label, count, noise = label + 1, 0, 0.0
        pivot = 1.0
        for k in range(count):
            j = members[k]
            entry = (sy[i, j] + sy[j, i]) / 2 / np.sqrt(sy[i, i]) / np.sqrt(sy[j, j])
            for earlier in range(k):
                entry -= factor[count, earlier] * factor[k, earlier]
            factor[count, k] = entry / factor[k, k]
            pivot -= factor[count, k] * factor[count, k]
        if pivot > max(dependence, 3 * noise):
            labels[i], members[count], factor[count, count] = label, i, np.sqrt(pivot)
            count += 1
    return labels


@kernel
def middle_matrix(ss: Vector, sy: Vector, labels: Indices) -> Vector:
    """Return the M of B = D + U' M^-1 U, from ss = S'DS, sy = S'Y and the blocks that `symmetric_blocks` found.

    M = [[-S'DS, -L], [-L', E]]. E is the block diagonal of the symmetrised S'Y, and L is the part of S'Y below those
    blocks. With blocks of one pair, this is the compact form of Byrd, Nocedal and Schnabel (1994).
    """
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
def zero_active(
    start: int, stop: int, x: Vector, g: Vector, lower: Vector, upper: Vector, base: Vector, s: Vector, y: Vector
) -> None:
    """Set y_i to zero where a bound holds variable i, since y_i then says nothing of that variable's own curvature.

    The test is a heuristic: the step |g_i| / base_i is at least 100 times the sum of |s_i| and the distance to the
    bound that -g_i points at.
    """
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
    """Return s'y, and then s'Ds and z'D^-1 z, first for D = diag(plain) and then for D = diag(learnt)."""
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
    """Update the diagonal matrix D = diag(old) by the pair (s, y), given ss = s'Ds and sy = s'y.

    D is first scaled by sy / ss, so that it has the observed curvature along s. `new` is the mean of that and the
    diagonal of its BFGS update. Returns s'Ds and y'D^-1 y for the new diagonal.
    """
    old, s, y, new = old[start:stop], s[start:stop], y[start:stop], new[start:stop]
    new_ss = yy = 0.0
    for i in range(s.size):
        new[i] = sy / ss * old[i] * (1.0 - s[i] * old[i] * s[i] / ss / 2) + y[i] / sy * y[i] / 2
        new_ss += s[i] * new[i] * s[i]
        yy += y[i] / new[i] * y[i]
    return new_ss, yy
