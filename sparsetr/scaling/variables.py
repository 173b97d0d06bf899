"""The free variables under the scaling that a run has at present."""

from dataclasses import dataclass

from sparsetr.evaluation import Point
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.scaling.diagonal import DiagonalScaling
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.typical import TypicalX


@dataclass(frozen=True)
class ScaledVariables:
    """`metric` is the space with the user's own inner product."""

    metric: Space
    box: Box
    typical: TypicalX
    scaling: DiagonalScaling

    @property
    def space(self) -> Space:
        """The space whose inner product is the present scaling."""
        return self.metric.weighted(self.scaling.weights)

    def at(self, point: Point) -> ScaledPoint:
        return ScaledPoint(self.space, self.box, self.typical, point.x, point.g)
