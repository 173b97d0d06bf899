"""Chooses, at each iterate, the operator that stands for H and the units that go with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.colouring import Colouring
from sparsetr.hessians.curvature import BadHessian, Curvature
from sparsetr.hessians.differences import Differences
from sparsetr.hessians.entropy import entropy_weights
from sparsetr.hessians.equilibration import equilibrate, log_spread
from sparsetr.hessians.matrices import AssembledHessian, assembled
from sparsetr.hessians.memory import EVIDENCE, WINDOW, CurvatureMemory
from sparsetr.hessians.products import LowRankHessian, ProductHessian
from sparsetr.hessians.units import Units
from sparsetr.linalg.box import LEAST_DISTANCE, Box
from sparsetr.linalg.space import Space
from sparsetr.linalg.spans import Spans

# A point and its gradient.
Sample: TypeAlias = tuple[Vector, Vector]

# The entries of a smooth field have logarithms with a deviation of about 1. A gradient beyond this hints at units.
SUSPICIOUS = 1.7
# Units from products are looked into again after this many calls, or ten times what the last look cost.
LEAST_INTERVAL = 40
# From this size the memory's algebra is slow beside a sparse product, so it leads only where it saves many.
LARGE = 50_000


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
    """The user's matrix if there is one, and otherwise the curvature memory and products.

    A secant step costs one call and learns as much as a product does, besides moving. So secant steps lead while
    they make progress. Products, the user's or from differences, take over to finish and to certify the minimum.
    """

    def __init__(self, space: Space, box: Box, spans: Spans, given: Given, memory: CurvatureMemory | None) -> None:
        self.units = Units(space, box, spans)
        self._box, self._spans, self._given, self._memory = box, spans, given, memory
        self._differences = Differences(box, spans, given.gradient)
        self._due = 0  # The calls at which the units are next checked.
        self._leading, self._steps, self._metric = given.lead > 0, 0, space.weights
        self._entropy: Vector | None = None

    @property
    def space(self) -> Space:
        return self.units.space

    def at(self, x: Vector, g: Vector, nit: int, differenced: bool = False) -> Curvature:
        """H at x, where the gradient is g. `differenced` passes over the user's Hessian."""
        memory, self._leading = self._memory, self._leading and nit < self._given.lead
        if memory is not None and self._entropy is not None:
            memory.known = self._entropy / np.maximum(x, LEAST_DISTANCE)
        if self._leading and memory is not None and (estimate := self._estimate(memory, x, g, differenced)):
            return estimate
        hessian, own = self._true(x, g, differenced), self._given.hessian is not None and not differenced
        if isinstance(hessian, AssembledHessian):
            changed = self.units.follow(x, g, hessian.diagonal)
            if memory is None or not self._given.always_memory:
                return hessian
            if changed:
                memory.rebase(self.space.weights)
            hessian = ProductHessian(self.space, hessian.product)
        elif self._given.calls() >= self._due and self._check_units(x, g, hessian, differenced) and not own:
            hessian = self._true(x, g, differenced)
        assert isinstance(hessian, ProductHessian)
        return hessian.aided(memory, self._given.stand_in and self._given.stand_in(x))

    def learn(self, step: Vector, curvature: float, old: Sample, new: Sample) -> None:
        """Keep what an accepted step has shown. `curvature` is the model's s'Hs."""
        self.units.observe(step, curvature)
        if (memory := self._memory) is None:
            return
        change = self._change(old, new)
        if not self._leading:
            if memory.scaled:
                memory.record(step, change)
            return
        memory.learn(step, change, *new, self._box)
        self._steps += 1
        large = self._given.hessian is not None and self.space.global_size >= LARGE
        if large and self._steps == EVIDENCE:
            memory.give_up_if_spread()
            self._leading = memory.useful

    def correct(self, step: Vector, old: Sample, trial: Sample) -> bool:
        """Hear of a rejected step. True if that changes the model."""
        if not self._leading or self._memory is None:
            return False
        self._memory.record(step, self._change(old, trial))
        return True

    def _change(self, old: Sample, new: Sample) -> Vector:
        """That of the gradient, without the entropy's part."""
        if self._entropy is None:
            return new[1] - old[1]
        return new[1] - old[1] - np.where(self._entropy > 0, self._entropy * np.log(new[0] / old[0]), 0.0)

    def leap(self, move: Vector) -> None:
        """x has gone where the curvature is quite different."""
        self.units.observe(move, self.units.stiffness * self.space.norm(move) ** 2)
        self._due = 0

    @property
    def secant_steps(self) -> int:
        return self._steps

    def hear_of_noise(self, x: Vector, line: Vector) -> None:
        """The model is deaf to moves from x that are shorter than this line."""
        self._differences.lengthen(self.space, x, line)

    def sharpen(self, x: Vector, g: Vector, hessian: Curvature) -> bool:
        """Before a run ends: move on to true curvature, or to truer units. False if there is nothing better."""
        if self._leading:
            self._leading, self._due = False, 0 if self.units.stale else self._due
            return True
        return not hessian.free and self.units.stale and self._check_units(x, g, hessian.unrecorded(), False)

    def _estimate(self, memory: CurvatureMemory, x: Vector, g: Vector, differenced: bool) -> Curvature | None:
        if self._given.calls() >= self._due and not self._steps:
            self._check_units(x, g, None, differenced)
        if self._steps == WINDOW:
            self._steps += 1
            self._entropy = entropy_weights(self.space, self._metric, self._box, x, g, self._given.gradient)
            if self._entropy is not None:
                memory.known = self._entropy / np.maximum(x, LEAST_DISTANCE)
        if (model := memory.model(secant=True)) is None:
            # One product gives the first model its scale.
            room = np.where(g > 0, x - self._box.lower, self._box.upper - x)
            downhill = -g / self.space.weights * (room > 1e-8 * self._spans.probe_lengths(self.space, x))
            memory.learn(downhill, self._products(self.space, x, g, differenced).product(downhill), x, g, self._box)
            model = memory.model(secant=True)
        return None if model is None else LowRankHessian(model)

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
        if learnt := memory is not None and memory.scaled and self._steps > 0:
            guess = current.weighted(memory.base + memory.known)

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
            if memory is not None and self._entropy is None and (measured is not None or not learnt):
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
        entropy = {} if self._entropy is None else {"entropy": self._entropy}
        return {"due": self._due, "leading": self._leading, "steps": self._steps, **entropy} | sections(
            units=self.units.save(),
            differences=self._differences.save(),
            memory=self._memory.save() if self._memory else {},
        )

    def restore(self, saved: Arrays) -> None:
        self._due, self._steps = int(saved["due"]), int(saved["steps"])
        self._leading, self._entropy = self._leading and bool(saved["leading"]), saved.get("entropy")
        self.units.restore(section(saved, "units"))
        self._differences.restore(section(saved, "differences"))
        if self._memory is not None:
            self._memory.rebase(self.space.weights)
            if memory := section(saved, "memory"):
                self._memory.restore(memory)
