"""Step 5 of Fig. 4: the rules for the radius, as pure functions of scalars."""

import numpy as np

from sparsetr.correctors.search import VERY_SUCCESSFUL
from sparsetr.trust_region.acceptance import POOR


def published_radius(radius: float, length: float, ratio: float) -> float:
    """Update the radius after a step of this length as Fig. 4 does, with gamma_1 = 1/4 and gamma_2 = 2."""
    if not ratio > POOR:
        return min(radius, length) / 4
    return max(radius, 2 * length) if ratio >= VERY_SUCCESSFUL else radius


def interpolated_radius(radius: float, length: float, ratio: float, slope: float, reduction: float) -> float:
    """Update the radius as Fig. 4 does, but shrink it by interpolation (Conn, Gould and Toint, section 17.1).

    The parabola through f(x), the `slope` g's and f(x + s) has its minimum at t = slope / 2(slope + reduction).
    That t is the factor, within [0.1, 0.5]. A `reduction` of NaN stands for a failed evaluation.
    """
    if ratio >= POOR:
        return max(radius, 2 * length) if ratio >= VERY_SUCCESSFUL else radius
    t = np.divide(slope, 2 * (slope + reduction))
    return min(radius, length) * (min(t, 0.5) if t > 0.1 else 0.1)
