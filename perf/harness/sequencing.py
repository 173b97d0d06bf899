"""Grid sequencing, in which each grid starts from the answer on the one below it. It needs only NumPy."""

import numpy as np

COARSEST_SIDE = 30


def sides(grid: int) -> list[int]:
    """The sides of the grids, coarsest first. Each is half of the next."""
    return [grid] if grid < 2 * COARSEST_SIDE else [*sides(grid // 2), grid]


def interpolated(x, lower, upper):
    """Interpolate bilinearly from the inner nodes of a square grid to those of a finer one, and clip to its bounds."""
    coarse, fine = round(x.size**0.5), round(lower.size**0.5)
    below, weight = np.divmod(np.arange(1, fine + 1) * ((coarse + 1) / (fine + 1)), 1.0)
    below, values = below.astype(int), np.pad(x.reshape(coarse, coarse), 1)
    values = values[:, below] * (1 - weight) + values[:, below + 1] * weight
    slopes = np.diff(values, axis=0)[below]
    slopes *= weight[:, None]
    slopes += values[below]
    return np.clip(slopes.ravel(), lower, upper, out=slopes.ravel())
