"""Chooses, at each iterate, the operator that stands for H and the units that go with it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sparsetr.arrays import Matrix, Vector
from sparsetr.curvature.quasi_newton import Secants
from sparsetr.differences.colouring import Colouring
from sparsetr.differences.hessian import Differences, cautious
from sparsetr.hessians.matrices import AssembledHessian, assembled
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.memory import CurvatureMemory
from sparsetr.quasi_newton.model import HessianApproximation, LbfgsModel
from sparsetr.scaling.diagonal import DiagonalScaling, guessed_from_sizes, weights_from_diagonal
from sparsetr.scaling.equilibration import equilibrate, log_spread
from sparsetr.scaling.point import Gradient, ScaledPoint
from sparsetr.scaling.typical import TypicalX

# The entries of a smooth field have logarithms with a deviation of about 1. A gradient beyond this hints at units.
SUSPICIOUS = 1.7
# Units from products are looked into again after this much effort, or ten times the calls of the last look.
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
    capacity, always_memory
        The pairs that the memory may hold, or zero for no memory; and whether it serves an assembled H too.
    lead
        The most iterations that secant steps may take.
    of_fit
        Whether H is the J'J of a sum of squares.
    """

    gradient: Gradient
    hessian: Callable[[Vector], Hessian] | None
    stand_in: Callable[[Vector], AssembledHessian | None] | None
    colouring: Colouring | None
    calls: Callable[[], int]
    capacity: int
    always_memory: bool
    lead: float
    of_fit: bool


@dataclass(slots=True)
class HessianState:
    """All that a run has learnt about H.

    Attributes
    ----------
    due
        The effort at which units from products are next checked.
    recovered
        The matrix that colouring gave at the current point.
    failed
        Whether the user's H has failed at the current point, so that differences stand in for it.
    """

    units: DiagonalScaling
    secants: Secants
    memory: CurvatureMemory | None = None
    differences: Differences = field(default_factory=Differences)
    due: int = 0
    recovered: Matrix | None = None
    failed: bool = False

    @classmethod
    def at_start(cls, weights: Vector, given: Given) -> "HessianState":
        return cls(DiagonalScaling(weights), Secants(leading=given.lead > 0, partial=given.lead > 0))

    def suit(self, given: Given) -> None:
        """Give the memory the size that is asked for. A resumed run may ask for another, or for none."""
        if not given.capacity:
            self.memory = None
        elif self.memory is None:
            self.memory = CurvatureMemory.empty(self.units.weights, given.capacity)
        else:
            self.memory.resize(given.capacity)
        if not given.lead:
            self.secants.stop()


@dataclass(frozen=True)
class HessianSource:
    """The user's matrix if there is one. Otherwise secants, and then the user's products or differences.

    `effort` gives the iterations and CG steps so far.
    """

    effort: Callable[[], int]
    metric: Space
    box: Box
    spans: TypicalX
    given: Given
    knowledge: HessianState

    @property
    def space(self) -> Space:
        """The inner product of the current units."""
        return self.metric.weighted(self.knowledge.units.weights)

    def site(self, x: Vector, g: Vector) -> ScaledPoint:
        return ScaledPoint(self.space, self.box, self.spans, x, g)

    def at(self, x: Vector, g: Vector, nit: int, retry: bool) -> tuple[Hessian, HessianApproximation]:
        """H at x, where the gradient is g. A `retry` asks again for the H of the last call, in the same units."""
        given, knowledge, memory = self.given, self.knowledge, self.knowledge.memory
        if not retry and (nit >= given.lead or memory is None or not memory.useful):
            knowledge.secants.stop()
        if knowledge.secants.leading and (estimate := self._estimate(x, g)):
            return estimate
        hessian = self._true(self.site(x, g), retry)
        if isinstance(hessian, AssembledHessian):
            changed = not retry and knowledge.units.follow(site := self.site(x, g), hessian.diagonal, given.of_fit)
            if changed and self._own is None:
                knowledge.differences.follow(site.space, knowledge.units.weights)
            if memory is None or not given.always_memory:
                return hessian, HessianApproximation((given.stand_in and given.stand_in(x)) or hessian)
            if changed:
                memory.rebase(knowledge.units.weights)
            hessian = ProductHessian(self.space, hessian.product)
        elif not retry and self.effort() >= knowledge.due and self._check_units(self.site(x, g)):
            hessian = self._true(self.site(x, g), retry)
        assert isinstance(hessian, ProductHessian)
        aids = self._aids(x)
        # After a rejection true products rank the candidates, since the memory's model may have misled the step.
        return hessian.aided(self.space, aids, ranking=not retry), aids

    def learn(self, aids: HessianApproximation, step: Vector, old: ScaledPoint, new: ScaledPoint) -> None:
        """Keep what an accepted step has shown."""
        knowledge = self.knowledge
        knowledge.recovered, knowledge.failed = None, False
        knowledge.units.observe(new, step, old.g)
        if aids.recall is not None:
            knowledge.secants.learn(aids.recall, step, old, new)

    def correct(self, aids: HessianApproximation, step: Vector, old: ScaledPoint, trial: ScaledPoint) -> bool:
        """Hear of a rejected step. True if that changes the model."""
        return aids.recall is not None and self.knowledge.secants.correct(aids.recall, step, old, trial)

    def leap(self, move: Vector, new: ScaledPoint) -> None:
        """x has gone where the curvature is quite different."""
        knowledge = self.knowledge
        knowledge.units.observe(new, move, new.g)
        knowledge.due, knowledge.failed = 0, False
        if knowledge.memory is not None:
            knowledge.memory.forget()
            knowledge.memory.rebase(knowledge.units.weights)

    def hear_of_stairs(self, x: Vector, g: Vector, line: Vector) -> None:
        """The model ignores moves from x that are shorter than this line."""
        self.knowledge.differences.lengthen(self.site(x, g), line)

    def fall_back(self) -> bool:
        """H has failed, so use differences at this point. False if those have failed too."""
        failed, self.knowledge.failed = self.knowledge.failed, True
        return not failed

    def truer(self, x: Vector, g: Vector) -> bool:
        """Before a run ends: move on to true curvature, or to truer units. False if there is nothing better."""
        knowledge = self.knowledge
        if knowledge.secants.stop():
            knowledge.due = 0 if knowledge.units.stale else knowledge.due
            return True
        return knowledge.units.stale and self._check_units(self.site(x, g))

    def warier(self, x: Vector, g: Vector) -> bool:
        """Before a run ends on failed steps: shorten units that are vast for want of curvature, if there are any."""
        knowledge = self.knowledge
        if wary := knowledge.units.reconsider(self.site(x, g)):
            knowledge.differences.forget()
            if knowledge.memory:
                knowledge.memory.rebase(knowledge.units.weights)
        return wary

    @property
    def _own(self) -> Callable[[Vector], Hessian] | None:
        return None if self.knowledge.failed else self.given.hessian

    def _aids(self, x: Vector) -> HessianApproximation:
        memory, stand_in = self.knowledge.memory, self.given.stand_in and self.given.stand_in(x)
        known = self.knowledge.secants.known(x, stand_in)
        return HessianApproximation(stand_in, None if memory is None else LbfgsModel(self.metric, memory, known))

    def _estimate(self, x: Vector, g: Vector) -> tuple[Hessian, HessianApproximation] | None:
        """The secant model, unless it has no scale or gives way to products."""
        given, secants = self.given, self.knowledge.secants
        if self.effort() >= self.knowledge.due and not secants.steps:
            self._check_units(self.site(x, g))
        site = self.site(x, g)
        if given.stand_in is None:
            secants.seek_entropy(site, self.metric.weights, given.gradient)
        aids = self._aids(x)
        assert aids.recall is not None
        metric = self.metric if given.hessian else None
        model = secants.model(site, aids.recall, lambda v: self._products(site).product(v), metric)
        return None if model is None else (model, aids)

    def _products(self, site: ScaledPoint) -> Hessian:
        return self._own(site.x) if self._own else self.knowledge.differences.at(site, self.given.gradient)

    def _true(self, site: ScaledPoint, retry: bool) -> Hessian:
        """H itself, as a matrix if that can be had."""
        knowledge, colouring = self.knowledge, self.given.colouring
        if not retry or knowledge.recovered is None:
            if self._own is None:
                knowledge.differences.calibrate(site, self.given.gradient)
            hessian, knowledge.recovered = self._products(site), None
            if colouring is None or not isinstance(hessian, ProductHessian):
                return hessian
            probe = site.space.weights**-0.5 if self._own else site.inward()
            knowledge.recovered = colouring.recover(hessian.product, probe)
        return assembled(site.space, knowledge.recovered, 0.0 if self._own else knowledge.differences.error)

    def _check_units(self, site: ScaledPoint) -> bool:
        """Look into the units by products. True if they have changed."""
        knowledge, space, start, calls = self.knowledge, site.space, self.effort(), self.given.calls()
        first = knowledge.units.unchecked and not knowledge.due
        guess = guessed_from_sizes(site) if first else site
        knowledge.due = start + LEAST_INTERVAL
        if first and guess is site and not log_spread(space, site.g * space.weights**-0.5) > SUSPICIOUS:
            return False
        if guess is not site and self._own is None:
            guess = cautious(guess, self.given.gradient)
        if (learnt := self._learnt_weights(site.x)) is not None:
            guess = site.weighted(learnt)
        weights = measured = self._measured_weights(guess, first)
        if measured is None and guess is not site and (learnt is None or _differ(space, learnt)):
            weights = guess.space.weights
        knowledge.due = start + max(LEAST_INTERVAL, 10 * (self.given.calls() - calls), start)
        knowledge.units.checked(site, weights)
        if weights is None:
            return False
        knowledge.differences.forget()
        if (step := knowledge.units.step) is not None:
            with suppress(BadHessian):
                knowledge.units.gauge(self.space, self._products(self.site(site.x, site.g)).product(step))
        if knowledge.memory and knowledge.secants.entropy is None and (measured is not None or learnt is None):
            knowledge.memory.rebase(weights)
        return True

    def _learnt_weights(self, x: Vector) -> Vector | None:
        """The diagonal that secant steps have fitted, if there were any. It is the best guess of the units."""
        recall = self._aids(x).recall if self.knowledge.secants.steps else None
        return recall.diagonal() if recall is not None and recall.memory.scaled else None

    def _measured_weights(self, guess: ScaledPoint, first: bool) -> Vector | None:
        """Weights that are clearly better than those of `guess`, if there are any."""
        space, colouring = guess.space, self.given.colouring
        try:
            if colouring is None:
                return equilibrate(space, lambda other: self._products(replace(guess, space=other)).product, guess.g)
            diagonal = colouring.recover(self._products(guess).product, guess.inward()).diagonal().copy()
        except BadHessian:
            return None
        weights, _ = weights_from_diagonal(guess, diagonal)
        return weights if first or _differ(space, weights) else None


def _differ(space: Space, weights: Vector) -> bool:
    """Whether these weights differ from those of `space` by more than a common factor and some scatter."""
    return bool(log_spread(space, weights / space.weights) >= 1.0)
