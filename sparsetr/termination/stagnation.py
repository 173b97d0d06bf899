"""What counts as progress, and how long a run has gone without any."""

from dataclasses import dataclass

import numpy as np

# Iterations without progress after which the noise is first measured.
SUSPECT = 2
# Beyond this size a bound is commonly taken to be no bound.
HUGE = 1e19


@dataclass(slots=True)
class Stagnation:
    """A step makes progress if f has clearly fallen since the last that did, or if it halves the least residual.

    Attributes
    ----------
    marked_f, unmarked_fall
        f at the last progress, and the fall since then as the steps were judged.
    least_residual
        The least norm of (4.2) so far.
    idle, patience
        Iterations since the last progress, and how many of them call for a survey of the noise.
    unhindered
        Whether any of those had all the radius that it could use.
    setbacks, failures
        The latest poor steps in a row; and the trial points at which the callbacks have failed, since something else
        last limited a step.
    left
        What the last survey found still to gain. Only one along Newton's direction sets a limit.
    since_saddle
        The fall since negative curvature was last found.
    huge
        The |x_i| from which the problem counts as unbounded.
    """

    marked_f: float
    unmarked_fall: float = 0.0
    least_residual: float = np.inf
    idle: int = 0
    patience: int = SUSPECT
    unhindered: bool = False
    setbacks: int = 0
    failures: int = 0
    left: float = 0.0
    since_saddle: float = np.inf
    huge: float = HUGE

    def note_step(self, unhindered: bool) -> None:
        self.unhindered |= bool(unhindered)

    def note_trial(self, poor: bool, failed: bool, whole: bool) -> None:
        """A step counts as idle until `note_move` shows otherwise."""
        self.idle += 1
        self.setbacks = self.setbacks + 1 if poor else 0
        self.failures = self.failures + 1 if failed else 0 if poor or whole else self.failures

    def note_move(self, f: float, change: float, least_change: float, blur: float, sure: bool) -> None:
        """Hear of an accepted step, after which f has this value. `sure` says that it is progress by another test.

        Both f and the judged changes must show a fall, beyond `least_change` and beyond `blur`: the fall that
        noise in the gradient could feign.
        """
        self.unmarked_fall -= change
        self.since_saddle -= change
        fall = self.unmarked_fall
        if sure or (min(self.marked_f - f, fall) > least_change and (fall > blur or blur == np.inf)):
            self.idle, self.unhindered = 0, False
            self.marked_f, self.unmarked_fall = min(self.marked_f, f), 0.0

    def halves(self, before: float, after: float) -> bool:
        """Whether a step between these residuals has halved the least one so far."""
        self.least_residual = np.fmin(self.least_residual, before)
        return bool(after < self.least_residual / 2)

    def note_size(self, size: float) -> None:
        """x is known to reach this size."""
        self.huge = max(self.huge, 1e6 * size)

    def note_left(self, gain: float) -> None:
        self.left = gain

    def note_saddle(self) -> None:
        self.since_saddle = 0.0

    def wait_longer(self) -> None:
        """A survey has found more to gain."""
        self.patience = 2 * max(self.idle, self.patience)

    def start_from(self, f: float) -> None:
        """The objective has changed, so values and residuals from before say nothing."""
        self.marked_f, self.unmarked_fall, self.least_residual = f, 0.0, np.inf

    def reopen(self) -> None:
        """There is something else to try, with a fresh radius."""
        self.idle = self.setbacks = 0
        self.unhindered = True
