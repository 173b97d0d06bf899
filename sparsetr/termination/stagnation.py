"""The stagnation counter: how long a run has gone without progress."""

from dataclasses import dataclass

import numpy as np

from sparsetr.termination.criteria import NEGLIGIBLE

# After this many accepted steps of negligible gain, a poor step is searched for a kink.
CRAWL = 6


@dataclass(slots=True)
class Stagnation:
    """A step makes progress if f has clearly fallen since the last one that did, or if it halves the least residual.

    Attributes
    ----------
    reference_f, decrease
        The value of f at the last progress, and the sum of the accepted reductions since then.
    least_residual
        The least norm of the first-order conditions (4.2) so far.
    iterations, patience
        The iterations since the last progress, and how many of them call for a probe of the noise.
    restricted
        Whether the radius has restricted the step in every one of those iterations.
    crawl, crawl_patience, crawl_start, crawl_residual
        The accepted steps since the residual last halved or f fell by a real part of the total decrease;
        how many of them call for a search for kinks; and the total decrease and the residual before them.
    kink
        Whether a search has found one.
    poor_steps
        The number of consecutive steps whose ratio was poor.
    failures
        The trial points at which the user's functions have failed, since something else last limited a step.
    """

    reference_f: float
    decrease: float = 0.0
    least_residual: float = np.inf
    iterations: int = 0
    patience: int = 2
    restricted: bool = True
    crawl: int = 0
    crawl_patience: int = CRAWL
    crawl_start: float = 0.0
    crawl_residual: float = np.inf
    kink: bool = False
    poor_steps: int = 0
    failures: int = 0

    def note_radius(self, restricted: bool) -> None:
        self.restricted &= bool(restricted)

    def count_trial(self, poor: bool, failed: bool, full: bool) -> None:
        """Count an iteration as one without progress, until `count_move` shows otherwise."""
        self.iterations += 1
        self.poor_steps = self.poor_steps + 1 if poor else 0
        if failed:
            self.failures += 1
        elif poor or full:
            self.failures = 0

    def count_move(self, f: float, reduction: float, noise_level: float, spurious: float, halved: bool) -> None:
        """Record an accepted step, which is progress anyway if it has `halved` the least residual.

        Otherwise the values of f and the accepted reductions must both show a decrease above the noise level.
        It must also exceed the `spurious` reduction that noise in the gradient could predict.
        """
        self.decrease += reduction
        if halved or (min(self.reference_f - f, self.decrease) > noise_level and self.decrease > spurious):
            self.iterations, self.restricted = 0, True
            self.reference_f, self.decrease = min(self.reference_f, f), 0.0

    def count_gain(self, f: float, total_decrease: float, residual: float) -> None:
        """Count an accepted step. The crawl ends if the residual has halved, or f has really fallen since it began."""
        self.crawl += 1
        real = total_decrease - self.crawl_start > NEGLIGIBLE * min(abs(f), total_decrease)
        if real or residual < self.crawl_residual / 2:
            self.crawl, self.crawl_start, self.crawl_residual = 0, total_decrease, residual

    def note_search(self, found_kink: bool) -> None:
        """Record the result of a search for a kink. A vain one doubles the patience."""
        self.kink = found_kink
        self.crawl_patience = CRAWL if found_kink else 2 * max(self.crawl, self.crawl_patience)

    def halves_residual(self, before: float, after: float) -> bool:
        """Record the residual before a step, and return whether the one after it is half of the least so far."""
        self.least_residual = np.fmin(self.least_residual, before)
        return bool(after < self.least_residual / 2)

    def wait_longer(self) -> None:
        """Double the patience, because a probe has found that f can still fall."""
        self.patience = 2 * max(self.iterations, self.patience)

    def restart(self) -> None:
        self.iterations = self.poor_steps = 0
        self.restricted = False
