"""When an interior solve takes the place of Newton's step, and how far its step may go."""

from dataclasses import dataclass

from sparsetr.correctors.search import VERY_SUCCESSFUL
from sparsetr.trust_region.acceptance import POOR

# An interior solve is due after this many cut steps. Each failure doubles the number.
FIRST_PATIENCE = 3
# The reach of the first step among curved rows.
FIRST_SPAN = 0.3
# The damping starts from the first of these, changes by at most the second a step, and ends below the third.
FIRST_DAMPING, DAMPING_FACTOR, NO_DAMPING = 1e-4, 10.0, 1e-9


@dataclass(slots=True)
class SqpControl:
    """A span is the root mean square of a step, in typical moves.

    Attributes
    ----------
    reach
        The greatest span. It takes the place of the radius, whose norm would forbid leaving a bound.
    damping
        The curvature that is added to the model, in changes of f over a typical move.
    cuts, patience
        The steps that have been cut short of late, and how many call for an interior solve.
    """

    reach: float = FIRST_SPAN
    damping: float = 0.0
    cuts: int = 0
    patience: int = FIRST_PATIENCE

    @property
    def due(self) -> bool:
        return self.cuts >= self.patience

    def count(self, cuts: int) -> None:
        self.cuts = self.cuts + cuts if cuts else max(self.cuts - 1, 0)

    def trust(self, straight: bool) -> None:
        """Hear whether a Newton step has shown the rows to be straight, which needs no limit on the span."""
        if straight:
            self.reach, self.damping = float("inf"), 0.0
        elif self.reach == float("inf"):
            self.reach = FIRST_SPAN

    def fail(self) -> None:
        self.cuts, self.patience = 0, 2 * self.patience

    def judge(self, span: float, damping: float, ratio: float, again: bool) -> None:
        """Hear how the step of a solve fared, and whether the next may be another. `span` is before any cut."""
        taken = min(span, self.reach)
        if not ratio >= POOR:
            self.reach = taken / (2 if ratio > 0 else 4)
        elif ratio >= VERY_SUCCESSFUL:
            self.reach = max(self.reach, 2 * taken)
        factor = min(max(span / self.reach, 1 / DAMPING_FACTOR), DAMPING_FACTOR)
        wanted = factor * damping if damping else FIRST_DAMPING * (factor > 1)
        self.damping = wanted if wanted > NO_DAMPING else 0.0
        self.cuts = self.patience if again and (damping > 0 or taken < span or not ratio >= POOR) else 0
