"""The loops of an active-set method for c'x + x'Hx/2 in a box, which visit only the rows of a working set.

The first `count` entries of `members` list that set, and `status` says for each variable whether it is in it.
Any other variable is held on a bound by its multiplier, and none of its neighbours has moved since that was checked.
"""

from sparsetr.arrays import EPS, Indices, Vector
from sparsetr.kernels.jit import ONE, kernel, unsigned
from sparsetr.kernels.sparse import Rows

# A variable is `SURROUNDED` if its neighbours are members too, as they must be before it moves.
OUT, MEMBER, SURROUNDED = 0, 1, 2
# A multiplier below this fraction of the terms of its sum may be round-off, and does not hold its variable.
LEAST_MULTIPLIER = 64 * EPS
# Nor does one that comes from the least distance to a bound of zero, which this exceeds by that fraction and more.
ALL_BUT_ZERO = 1e-80


@kernel
def _row(H: Rows, c: Vector, x: Vector, i: int) -> tuple[float, float]:
    """Return g_i, and the sum of the sizes of its terms."""
    slope, terms = c[i], abs(c[i])
    for k in range(H.pointers[i], H.pointers[i + ONE]):
        entry, other = H.values[k], x[H.columns[k]]
        slope, terms = slope + entry * other, terms + abs(entry) * (abs(other) + ALL_BUT_ZERO)
    return slope, terms


@kernel
def _is_held(x: float, lower: float, upper: float, slope: float, terms: float) -> bool:
    least = LEAST_MULTIPLIER * terms
    return ((x <= lower) & (slope > least)) | ((x >= upper) & (slope < -least)) | (lower == upper)


@kernel
def _surround(H: Rows, i: int, status: Indices, members: Indices, count: int) -> int:
    for k in range(H.pointers[i], H.pointers[i + ONE]):
        j = H.columns[k]
        if status[j] == OUT:
            status[j], members[count] = MEMBER, j
            count += 1
    status[i] = SURROUNDED
    return count


@kernel
def mark_unheld(H: Rows, c: Vector, lower: Vector, upper: Vector, x: Vector, g: Vector, status: Indices) -> None:
    """Compute g, and make every variable that is not held a member."""
    for i in range(unsigned(x.size)):
        g[i], terms = _row(H, c, x, unsigned(i))
        status[i] = OUT if _is_held(x[i], lower[i], upper[i], g[i], terms) else MEMBER


@kernel
def relax(
    H: Rows,
    c: Vector,
    lower: Vector,
    upper: Vector,
    x: Vector,
    status: Indices,
    members: Indices,
    count: int,
    sweeps: int,
    omega: float,
) -> int:
    """Do sweeps of projected SOR, and return the new count. A sweep goes on into the members that it adds."""
    for _ in range(sweeps):
        position = 0
        while position < count:
            i, position = unsigned(members[position]), position + 1
            slope, diagonal = c[i], 0.0
            for k in range(H.pointers[i], H.pointers[i + ONE]):
                slope += H.values[k] * x[H.columns[k]]
                diagonal = H.values[k] if H.columns[k] == i else diagonal
            moved = min(max(x[i] - omega / diagonal * slope, lower[i]), upper[i])
            if diagonal > 0.0 and moved != x[i]:
                x[i] = moved
                if status[i] != SURROUNDED:
                    count = _surround(H, i, status, members, count)
    return count


@kernel
def select(
    H: Rows,
    c: Vector,
    lower: Vector,
    upper: Vector,
    x: Vector,
    g: Vector,
    status: Indices,
    members: Indices,
    count: int,
) -> int:
    """Bring g up to date, drop the members that are held, and return how many are left."""
    left = 0
    for i in members[:count]:
        g[i], terms = _row(H, c, x, unsigned(i))
        held = _is_held(x[i], lower[i], upper[i], g[i], terms)
        status[i], members[left] = OUT if held else MEMBER, i
        left += not held
    return left


@kernel
def move(
    H: Rows, lower: Vector, upper: Vector, x: Vector, status: Indices, members: Indices, step: Vector
) -> tuple[int, float, float, float]:
    """Subtract the step from the first members, and project. Return the new count, and three squares in diag(H).

    Those are of the step, of the part that the bounds have cut off, and of x with each entry capped at its range.
    """
    count, whole, cut, size = step.size, 0.0, 0.0, 0.0
    for position in range(step.size):
        i, diagonal = unsigned(members[position]), 0.0
        for k in range(H.pointers[i], H.pointers[i + ONE]):
            diagonal = H.values[k] if H.columns[k] == i else diagonal
        count = _surround(H, i, status, members, count)
        target = x[i] - step[position]
        x[i] = min(max(target, lower[i]), upper[i])
        excess, capped = target - x[i], min(abs(x[i]), upper[i] - lower[i])
        whole += diagonal * step[position] * step[position]
        cut += diagonal * excess * excess
        size += diagonal * capped * capped
    return count, whole, cut, size


@kernel
def summarise(
    x: Vector, g: Vector, c: Vector, lower: Vector, upper: Vector, mask: Indices, multipliers: Vector
) -> tuple[float, float, float]:
    """Fill the active mask and the multipliers. Return f, the size of its terms, and max |x - P(x - g)|."""
    f = terms = optimality = 0.0
    for i in range(x.size):
        room, side = (x[i] - lower[i], -1) if g[i] >= 0.0 else (upper[i] - x[i], 1)
        mask[i], multipliers[i] = (side, g[i]) if room == 0.0 else (0, 0.0)
        term = x[i] * (g[i] + c[i]) / 2
        f, terms, optimality = f + term, terms + abs(term), max(optimality, min(abs(g[i]), room))
    return f, terms, optimality


@kernel
def put_on_bounds(x: Vector, mask: Indices, lower: Vector, upper: Vector, least: float) -> bool:
    """Move each active variable on to its bound, and any that is only one float or `least` away from one.

    Return whether a move was longer than that.
    """
    far = False
    for i in range(x.size):
        near = max(2 * EPS * abs(x[i]), least)
        low, high = x[i] - lower[i] <= near, upper[i] - x[i] <= near
        far |= ((mask[i] < 0) & (not low)) | ((mask[i] > 0) & (not high))
        x[i] = lower[i] if (mask[i] < 0) | (low & (mask[i] == 0)) else upper[i] if (mask[i] > 0) | high else x[i]
    return far
