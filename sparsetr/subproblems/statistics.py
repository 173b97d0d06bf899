"""The record of which solvers a run has used, and of how much work they took."""

from dataclasses import dataclass


@dataclass(slots=True)
class SolveStatistics:
    """The names of the method and the preconditioner last used, and CG's iterations in all and in its longest solve."""

    method: str = "subspace"
    preconditioner: str = "none"
    iterations: int = 0
    longest: int = 0

    def note_exact(self) -> None:
        """Record an exact solution of (4.5). The dogleg step is built on those, and keeps its own name."""
        if self.method != "dogleg":
            self.method = "exact"

    def note_preconditioner(self, name: str) -> None:
        self.preconditioner = name

    def count(self, iterations: int, newton_solve: int = 0) -> None:
        """Add these iterations, of which `newton_solve` went into the solve that gave a Newton step."""
        self.iterations += iterations
        self.longest = max(self.longest, newton_solve)
