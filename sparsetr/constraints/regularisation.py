"""How much the Newton system of the interior-point method is regularised, in the units of its program."""

from dataclasses import dataclass

# Ill-conditioned rows, such as second differences, are met only once the proximal term is below round-off.
LEAST_PROXIMAL = 1e-17
# A failure that so large a proximal term has not mended is put down to negative curvature.
MOST_PROXIMAL = 1e-6
LEAST_SHIFT = 1e-5


@dataclass(slots=True)
class Regularisation:
    """The `proximal` term falls at each iteration, and rises whenever the system cannot be solved accurately.

    If H is not convex, it also gets a `shift`, as in the inertia correction of Wächter and Biegler (2006).

    Attributes
    ----------
    floor
        The least that the proximal term may be. It remembers the last failure, and fades.
    last_shift, convex
        The shift of the previous iteration, and whether there has never been one.
    """

    proximal: float
    floor: float = 0.0
    shift: float = 0.0
    last_shift: float = 0.0
    convex: bool = True

    @classmethod
    def first(cls, cold: bool) -> "Regularisation":
        return cls(1e-8 if cold else 1e-12)

    def relax(self, quickly: bool) -> None:
        """Begin an iteration with no shift, and a smaller proximal term."""
        self.proximal = max(self.proximal / (100 if quickly else 5), self.floor, LEAST_PROXIMAL)
        self.floor /= 2
        self.last_shift, self.shift = self.shift, 0.0

    def stiffen(self) -> bool:
        """Answer a system that is indefinite or inaccurate. Return False if nothing more can be done."""
        shifted = self.shift or self.last_shift
        if not shifted and self.proximal < MOST_PROXIMAL:
            self.proximal = self.floor = 30 * self.proximal
            return True
        if not shifted:
            self.proximal, self.floor = 1e-12, 0.0
        elif self.shift > 1e4:  # So large a shift suggests that dependent rows are to blame after all.
            self.proximal = min(10 * self.proximal, MOST_PROXIMAL)
        self.shift, self.convex = max(8 * self.shift, self.last_shift / 4, LEAST_SHIFT), False
        return self.shift < 1e30
