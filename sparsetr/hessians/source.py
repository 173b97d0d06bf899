"""Chooses, at each iterate, the operator that stands for H and the units that go with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.colouring import Colouring
from sparsetr.hessians.curvature import BadHessian, Curvature
from sparsetr.hessians.differences import Differences
from sparsetr.hessians.equilibration import equilibrate, log_spread
from sparsetr.hessians.matrices import AssembledHessian, assembled
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.hessians.products import LowRankHessian, ProductHessian
from sparsetr.hessians.secants import Secants
from sparsetr.hessians.units import Units
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.linalg.spans import Spans

# The entries of a smooth field have logarithms with a deviation of about 1. A gradient beyond this hints at units.
SUSPICIOUS = 1.7
# Units from products are looked into again after this many calls, or ten times what the last look cost.
LEAST_INTERVAL = 40


@dataclass(frozen=True)
class Given:
    """What the user has given.

    Attributes
    ----------
    hessian, stand_in
        H, and a sparse matrix close to it, as functions of x.
    colouring
        Recovers H from a few products, if its pattern is known or it is tiny.
    calls
        The calls of the gradient and the Hessian so far.
    """

    gradient: Callable[[Vector], Vector]
    hessian: Callable[[Vector], Curvature] | None
    stand_in: Callable[[Vector], AssembledHessian | None] | None
    colouring: Colouring | None
    calls: Callable[[], int]


class HessianSource:
    """The user's Hessian if there is one, and otherwise curvature from gradients.

    From gradients alone, limited-memory updates lead while they make progress, since a step then costs one
    gradient. Differenced products take over to finish and to certify the minimum.
    """

    def __init__(
        self,
        space: Space,
        box: Box,
        spans: Spans,
        given: Given,
        memory: CurvatureMemory | None,
        secants: Secants | None,
    ) -> None:
        self.units = Units(space, box, spans)
        self._box, self._spans, self._given, self._memory, self._secants = box, spans, given, memory, secants
        self._differences = Differences(box, spans, given.gradient)
        self._due = 0  # The calls at which the units are next checked.

    @property
    def space(self) -> Space:
        return self.units.space

    def at(self, x: Vector, g: Vector, differenced: bool = False) -> Curvature:
        """H at x, where the gradient is g. `differenced` passes over the user's Hessian."""
        if self._secants is not None and self._secants.overdue:
            self._secants = None
        if self._secants is not None and (estimate := self._estimate(self._secants, x, g)) is not None:
            return estimate
        hessian, own = self._true(x, g, differenced), self._given.hessian is not None and not differenced
        if isinstance(hessian, AssembledHessian):
            if self.units.follow(x, g, hessian.diagonal) and self._memory is not None:
                self._memory.adapt(self.space)
            if self._memory is None or not self._memory.always:
                return hessian
            hessian = ProductHessian(self.space, hessian.product)
        elif self._given.calls() >= self._due and self._check_units(x, g, hessian) and not own:
            hessian = self._true(x, g, differenced)
        assert isinstance(hessian, ProductHessian)
        return hessian.aided(self._memory, self._given.stand_in and self._given.stand_in(x))

    def learn(self, step: Vector, curvature: float, old_gradient: Vector, new_gradient: Vector) -> None:
        """Keep what an accepted step has shown. `curvature` is the model's s'Hs."""
        self.units.observe(step, curvature)
        if self._secants is not None:
            self._secants.record(step, new_gradient - old_gradient)
        elif self._memory is not None and self._memory.in_use:
            self._memory.record(step, new_gradient - old_gradient)

    def leap(self, move: Vector) -> None:
        """x has gone where the curvature is quite different."""
        self.units.observe(move, self.units.stiffness * self.space.norm(move) ** 2)
        self._due = 0

    def hear_of_noise(self, x: Vector, line: Vector) -> None:
        """The model is deaf to moves from x that are shorter than this line."""
        self._differences.lengthen(self.space, x, line)

    def sharpen(self, x: Vector, g: Vector, hessian: Curvature) -> bool:
        """Before a run ends: move on to true curvature, or to truer units. False if there is nothing better."""
        if self._secants is not None:
            self._secants, self._due = None, 0 if self.units.stale else self._due
            return True
        return not hessian.free and self.units.stale and self._check_units(x, g, hessian.unrecorded())

    def _estimate(self, secants: Secants, x: Vector, g: Vector) -> Curvature | None:
        if self._given.calls() >= self._due:
            self._check_units(x, g, None)
        if (model := secants.model()) is None:
            # One product gives the first model its scale.
            room = np.where(g > 0, x - self._box.lower, self._box.upper - x)
            downhill = -g / self.space.weights * (room > 1e-8 * self._spans.probe_lengths(self.space, x))
            secants.record(downhill, self._differences.at(self.space, x, g).product(downhill))
            model = secants.model()
        return None if model is None else LowRankHessian(model)

    def _true(self, x: Vector, g: Vector, differenced: bool) -> Curvature:
        """H itself, as a matrix if that can be had."""
        colouring, given = self._given.colouring, None if differenced else self._given.hessian
        if given is None:
            self._differences.calibrate(self.space, x, g)
        hessian = self._differences.at(self.space, x, g) if given is None else given(x)
        if colouring is None or not isinstance(hessian, ProductHessian):
            return hessian
        probe = self._differences.inward(self.space, x) if given is None else self.space.weights**-0.5
        matrix = colouring.recover(hessian.product, probe)
        recovered = assembled(self.space, matrix.toarray() if colouring.full else matrix)
        recovered.error = hessian.error
        return recovered

    def _check_units(self, x: Vector, g: Vector, hessian: Curvature | None) -> bool:
        """Look into the units by products. True if they have changed."""
        current, start, first = self.space, self._given.calls(), self.units.unchecked and not self._due
        guess = self.units.from_sizes(g) if first else current
        self._due = start + LEAST_INTERVAL
        if first and guess is current and not log_spread(current, g * current.weights**-0.5) > SUSPICIOUS:
            return False
        if guess is not current and self._given.hessian is None:
            guess = self._differences.cautious(guess, x, g)
        try:
            weights = self._measured_weights(x, g, hessian, guess, first)
        except BadHessian:
            weights = None
        if weights is None and guess is not current:
            weights = guess.weights
        self._due = start + max(LEAST_INTERVAL, 10 * (self._given.calls() - start), start)
        self.units.checked(weights)
        if weights is not None:
            self._differences.forget()
            for pairs in (self._memory, self._secants):
                if pairs is not None:
                    pairs.restart(self.space)
        return weights is not None

    def _measured_weights(
        self, x: Vector, g: Vector, hessian: Curvature | None, guess: Space, first: bool
    ) -> Vector | None:
        """Weights that are clearly better than those of `guess`, if there are any."""

        def product_in(space: Space) -> Callable[[Vector], Vector]:
            if hessian is not None and self._given.hessian is not None:
                return hessian.product
            return self._differences.at(space, x, g).product

        if self._given.colouring is None:
            return equilibrate(guess, product_in, g)
        diagonal = self._given.colouring.recover(product_in(guess), self._differences.inward(guess, x)).diagonal()
        weights = self.units.from_diagonal(x, g, diagonal)
        return weights if first or log_spread(guess, weights / guess.weights) >= 1.0 else None

    def save(self) -> Arrays:
        return {"due": self._due} | sections(
            units=self.units.save(),
            differences=self._differences.save(),
            memory=self._memory.save() if self._memory else {},
            secants=self._secants.save() if self._secants else {},
        )

    def restore(self, saved: Arrays) -> None:
        self._due = int(saved["due"])
        self.units.restore(section(saved, "units"))
        self._differences.restore(section(saved, "differences"))
        if self._memory is not None:
            self._memory.restart(self.space)
            if memory := section(saved, "memory"):
                self._memory.restore(memory)
        if self._secants is not None and (secants := section(saved, "secants")):
            self._secants.restart(self.space)
            self._secants.restore(secants)
        else:
            self._secants = None
