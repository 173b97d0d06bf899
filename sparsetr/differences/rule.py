"""The one rule for the step of a finite difference (Moré and Wild, 2012).

Let e be the noise in a function F, and L a length over which F is nonlinear in one variable. The errors from noise and
from truncation balance at

    h = 2 sqrt(e / |F''|)  for a one-sided difference,      h = (3 e L / |F''|)^(1/3)  for a central one.
"""

from typing import NamedTuple

import numpy as np

from sparsetr.arrays import EPS, Indices, Vector

# A change is lost in the noise unless it is this many standard deviations of that.
SIGNIFICANT = 10.0
# No step is longer than this fraction of its variable's size, unless nothing shorter has any effect.
LONGEST = 0.25
# A step changes by at most this factor from one trial to the next.
LARGEST_CHANGE = 1e3


class Columns(NamedTuple):
    """For each variable: the norms of F', of F'', of the noise and of the magnitude of F, and the variable's size.

    `longest_central` is the limit that a measured third derivative puts on a central step.
    """

    slope: Vector
    curvature: Vector
    noise: Vector
    magnitude: Vector
    size: Vector
    longest_central: Vector

    def best_step(self, central: bool) -> Vector:
        """Apply the rule. L is the variable's size, or less if F changes by its own magnitude sooner."""
        # F may be zero by chance, so its magnitude counts as at least its change on the way to the vertex.
        to_vertex = np.minimum(self.slope / self.curvature, self.size)
        magnitude = np.maximum(self.magnitude, np.where(self.curvature > 0, self.slope * to_vertex, 0.0))
        noise = np.maximum(self.noise, np.nan_to_num(EPS / 2 * magnitude, posinf=0.0))
        length = np.fmin(self.size, np.fmin(magnitude / self.slope, np.sqrt(magnitude / self.curvature)))
        # Where F'' is not resolved, it is taken to change the slope, or at least F by its noise, over that length.
        curvature = np.maximum(np.maximum(self.curvature, self.slope / length), noise / length**2)
        step = np.cbrt(3 * noise / curvature * length) if central else 2 * np.sqrt(noise / curvature)
        return np.fmin(step, np.minimum(LONGEST * self.size, self.longest_central))

    def is_lost(self, step: Vector) -> Indices:
        """Return the mask of the variables whose step changes F by no more than noise does."""
        return (self.slope * step <= SIGNIFICANT * self.noise) & (self.curvature == 0)

    def suits(self, step: Vector, best: Vector) -> Indices:
        """Return the mask of the steps that are near enough to the best. The fewer digits F has, the nearer that is."""
        factor = np.clip((self.magnitude / self.noise) ** 0.1, 2.0, 30.0)
        return (step < factor * best) & (best < factor * step)


class Bracket:
    """The steps that have proved too short and too long. If F is far from a parabola, the rule alone oscillates."""

    def __init__(self, n: int) -> None:
        self._short, self._long = np.zeros(n), np.full(n, np.inf)

    @property
    def is_wide(self) -> Indices:
        return self._long > 4 * self._short

    def safeguarded(self, step: Vector, proposal: Vector) -> Vector:
        """Record which way the proposal points from the step. Return it, or the midpoint if it leaves the bracket."""
        self._short = np.where(proposal > step, step, self._short)
        self._long = np.where(proposal < step, step, self._long)
        closed = (self._short > 0) & (self._long < np.inf)
        inside = (2 * self._short < proposal) & (proposal < self._long / 2)
        return np.where(closed & ~inside, np.sqrt(self._short * self._long), proposal)
