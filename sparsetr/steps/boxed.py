"""The step of a model that can be minimised over the box at no cost in calls."""

from sparsetr.arrays import Arrays, Vector
from sparsetr.steps.model import Direction, Kind, ScaledModel, Step, Subproblem


class Boxed(Subproblem):
    """s is that minimum, with its g's and s'Hs. A quasi-Newton model is best along s, so a shorter step stays on it."""

    def __init__(self, model: ScaledModel, s: Vector, slope: float, curvature: float) -> None:
        self.model, self.first = model, Direction(s, -2 * slope - curvature, newton=True)
        self._slope, self._curvature, self._length = slope, curvature, model.space.norm(s)

    def ready(self, radius: float) -> tuple[Step, bool]:
        s, t = self.first.vector, radius / self._length if self._length > radius else 1.0
        step = Step(s if t == 1 else t * s, t * self._slope, t * t * self._curvature, Kind.RELAXED, t * self._length)
        return step, t == 1

    def save(self) -> Arrays:
        return {"boxed": self.first.vector, "slope": self._slope, "curvature": self._curvature}
