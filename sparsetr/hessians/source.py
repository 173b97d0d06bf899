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
from sparsetr.hessians.products import ProductHessian
from sparsetr.hessians.secants import Sample, Secants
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
    lead
        The most iterations that secant steps may take.
    always_memory
        Whether the memory serves an assembled H too.
    """

    gradient: Callable[[Vector], Vector]
    hessian: Callable[[Vector], Curvature] | None
    stand_in: Callable[[Vector], AssembledHessian | None] | None
    colouring: Colouring | None
    calls: Callable[[], int]
    lead: float = 0
    always_memory: bool = False


class HessianSource:
    """The user's matrix if there is one. Otherwise secants, and then the user's products or differences."""

    def __init__(self, space: Space, box: Box, spans: Spans, given: Given, memory: CurvatureMemory | None) -> None:
        self.units = Units(space, box, spans)
        self._box, self._spans, self._given, self._memory = box, spans, given, memory
        self._secants = Secants(space, box, memory, given.lead, given.hessian is not None) if memory else None
        self._differences = Differences(box, spans, given.gradient)
        self._due = 0  # The calls at which the units are next checked.

    @property
    def space(self) -> Space:
        return self.units.space

    @property
    def secant_steps(self) -> int:
        return self._secants.steps if self._secants else 0

    def at(self, x: Vector, g: Vector, nit: int, differenced: bool = False) -> Curvature:
        """H at x, where the gradient is g. `differenced` passes over the user's Hessian."""
        given, memory, secants = self._given, self._memory, self._secants
        if secants and secants.leading and (estimate := self._estimate(secants, x, g, nit, differenced)):
            return estimate
        hessian, own = self._true(x, g, differenced), given.hessian is not None and not differenced
        if isinstance(hessian, AssembledHessian):
            changed = self.units.follow(x, g, hessian.diagonal)
            if memory is None or not given.always_memory:
                return hessian
            if changed:
                memory.rebase(self.space.weights)
            hessian = ProductHessian(self.space, hessian.product)
        elif given.calls() >= self._due and self._check_units(x, g, hessian, differenced) and not own:
            hessian = self._true(x, g, differenced)
        assert isinstance(hessian, ProductHessian)
        stand_in = given.stand_in and given.stand_in(x)
        if secants:
            secants.arrive(x, nit, stand_in)
        return hessian.aided(memory, stand_in)

    def learn(self, step: Vector, curvature: float, old: Sample, new: Sample) -> None:
        """Keep what an accepted step has shown. `curvature` is the model's s'Hs."""
        self.units.observe(step, curvature)
        if self._secants:
            self._secants.learn(step, old, new)

    def correct(self, step: Vector, old: Sample, trial: Sample) -> bool:
        """Hear of a rejected step. True if that changes the model."""
        return self._secants is not None and self._secants.correct(step, old, trial)

    def leap(self, move: Vector) -> None:
        """x has gone where the curvature is quite different."""
        self.units.observe(move, 0.0)
        self._due = 0

    def hear_of_noise(self, x: Vector, line: Vector) -> None:
        """The model is deaf to moves from x that are shorter than this line."""
        self._differences.lengthen(self.space, x, line)

    def sharpen(self, x: Vector, g: Vector, hessian: Curvature) -> bool:
        """Before a run ends: move on to true curvature, or to truer units. False if there is nothing better."""
        if self._secants and self._secants.stop():
            self._due = 0 if self.units.stale else self._due
            return True
        return not hessian.free and self.units.stale and self._check_units(x, g, hessian.unrecorded(), False)

    def _estimate(self, secants: Secants, x: Vector, g: Vector, nit: int, differenced: bool) -> Curvature | None:
        if self._given.calls() >= self._due and not secants.steps:
            self._check_units(x, g, None, differenced)
        secants.seek_entropy(self.space, (x, g), self._given.gradient)
        secants.arrive(x, nit, self._given.stand_in and self._given.stand_in(x))

        def downhill() -> Vector:
            room = np.where(g > 0, x - self._box.lower, self._box.upper - x)
            return -g / self.space.weights * (room > 1e-8 * self._spans.probe_lengths(self.space, x))

        def product(v: Vector) -> Vector:
            return self._products(self.space, x, g, differenced).product(v)

        return secants.model((x, g), downhill, product) if secants.leading else None

    def _products(self, space: Space, x: Vector, g: Vector, differenced: bool) -> Curvature:
        given = self._given.hessian
        return self._differences.at(space, x, g) if given is None or differenced else given(x)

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

    def _check_units(self, x: Vector, g: Vector, hessian: Curvature | None, differenced: bool) -> bool:
        """Look into the units by products. True if they have changed."""
        current, start, first = self.space, self._given.calls(), self.units.unchecked and not self._due
        memory, guess = self._memory, self.units.from_sizes(g) if first else current
        self._due = start + LEAST_INTERVAL
        if first and guess is current and not log_spread(current, g * current.weights**-0.5) > SUSPICIOUS:
            return False
        if guess is not current and self._given.hessian is None:
            guess = self._differences.cautious(guess, x, g)
        if learnt := memory is not None and memory.scaled and self.secant_steps > 0:
            guess = current.weighted(
                memory.diagonal if memory.part is None else memory.diagonal + np.abs(memory.part.diagonal)
            )

        def product_in(space: Space) -> Callable[[Vector], Vector]:
            own = hessian if self._given.hessian is not None else None
            return (own or self._products(space, x, g, differenced)).product

        try:
            measured = self._measured_weights(x, g, product_in, guess, first)
        except BadHessian:
            measured = None
        weights = guess.weights if measured is None and guess is not current else measured
        if learnt and measured is None and log_spread(current, guess.weights / current.weights) < 1.0:
            weights = None
        self._due = start + max(LEAST_INTERVAL, 10 * (self._given.calls() - start), start)
        self.units.checked(weights)
        if weights is not None:
            self._differences.forget()
            if memory is not None and memory.known is None and (measured is not None or not learnt):
                memory.rebase(weights)
        return weights is not None

    def _measured_weights(
        self, x: Vector, g: Vector, product_in: Callable[[Space], Callable[[Vector], Vector]], guess: Space, first: bool
    ) -> Vector | None:
        """Weights that are clearly better than those of `guess`, if there are any."""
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
        if self._memory and self._secants:
            self._memory.rebase(self.space.weights)
            if memory := section(saved, "memory"):
                self._memory.restore(memory)
                self._secants.restore(section(saved, "secants"))
