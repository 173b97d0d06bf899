"""The search for a kink of f along a step, from values alone.

The second difference over an interval, divided by half its length, is the change of the slope there.
For a smooth f that shrinks with the interval. Around a kink it stays as large as the jump of the slope.
"""

from collections.abc import Callable

import numpy as np

# A kink matters if the slope jumps by at least this fraction of the slope at the start.
LEAST_JUMP = 0.1
# The jump must keep its size over the last so many halvings.
STEADY_HALVINGS = 6
MOST_HALVINGS = 50


def has_kink(f: Callable[[float], float], slope: float, noise_level: float, round_off: float) -> bool:
    """Return whether f(t), whose slope at 0 is given, has a kink for 0 < t < 1.

    Each round keeps the half of the interval that has the largest second difference, down to the round-off of f.
    The tangent continues f to the left, so that a kink just beside the start shows. One at 0 is only a wrong slope.
    """
    first = f(0.0)

    def continued(t: float) -> float:
        return f(t) if t > 0 else first + slope * t

    t, values, jumps, resolved = -1.0, [continued(-1.0), first, continued(1.0)], [], 0
    for halvings in range(1, MOST_HALVINGS + 1):
        spacing = 0.5**halvings
        five = [values[0], continued(t + spacing), values[1], continued(t + 3 * spacing), values[2]]
        bends = np.diff(five, 2)
        k = int(np.argmax(bends))
        jumps.append(bends[k] / spacing)
        if not jumps[-1] >= LEAST_JUMP * abs(slope):
            return False
        if bends[k] > 100 * noise_level:
            resolved = len(jumps) - 1
        # A tight bend shows only at the end, so the search goes on below the noise level.
        if bends[k] <= 100 * round_off:
            break
        t, values = t + k * spacing, five[k : k + 3]
    # Over these halvings a smooth f would shrink the jump greatly, and noise would enlarge it as much.
    steady = resolved >= STEADY_HALVINGS and 1 / 3 < jumps[resolved] / jumps[resolved - STEADY_HALVINGS] < 3
    return bool(steady and jumps[-1] > jumps[resolved] / 3 and t > 0)
