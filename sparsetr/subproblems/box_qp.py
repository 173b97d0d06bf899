"""The step of a model that can be minimised over the box at no cost in calls."""

from sparsetr.arrays import Vector
from sparsetr.subproblems.model import Direction, Kind, ScaledModel, Step, Subproblem


class BoxQP(Subproblem):
    """s is that minimum, with its g's and s'Hs. A quasi-Newton model is best along s, so a shorter step stays on it."""

    def __init__(self, model: ScaledModel, s: Vector, slope: float, curvature: float) -> None:
        self.model, self.first = model, Direction(s, -2 * slope - curvature, newton=True)
        self._step = Step(s, slope, curvature, Kind.RELAXED, self.size, whole=True)

    def ready(self) -> Step:
        return self._step

    def worth_keeping(self) -> None:
        return None
