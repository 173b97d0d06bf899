"""The base of the objectives that call the user's code. It enforces the budgets, and restores a stateful model."""

from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.evaluation import Counts, Evaluation, Point
from sparsetr.inputs.vectors import require_finite
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.objectives.caller import Caller
from sparsetr.termination.status import Stop


class BadStart(ValueError):
    """f or its gradient is not finite at the first point."""

    def __init__(self, message: str, x: Vector | None = None, f: float = np.nan) -> None:
        super().__init__(message)
        self.x, self.f = x, f

    def after_move(self, given: Vector, moved: Vector) -> "BadStart":
        """Return this error, with the remark that the solver had moved the `given` start, if it had."""
        if np.array_equal(given, moved):
            return self
        i = int(np.argmax(np.abs(moved - given)))
        remark = f"That is after x0 was moved inside the bounds: entry {i} went from {given[i]:g} to {moved[i]:g}"
        return BadStart(f"{self}. {remark}", self.x, self.f)


@dataclass(frozen=True)
class CallContext:
    """What a call of the user's code needs besides its arguments. `stateful` and `maxfev` are the options."""

    free: FreeVariables
    space: Space
    caller: Caller
    stateful: bool = False
    maxfev: int | None = None
    counts: Counts = field(default_factory=Counts)


class CountedEvaluation(Evaluation):
    """An evaluation of a `CountedObjective`. `paired` is the gradient in all variables, if that came with f."""

    def __init__(self, objective: "CountedObjective", x: Vector, f: float, paired: Vector | None = None) -> None:
        super().__init__(x, f)
        self.objective = objective
        self.paired = paired

    def _differentiate(self) -> Point | None:
        caller, space = self.objective.caller, self.objective.space
        earlier_failure = caller.failure
        point = self.objective.differentiate(self)
        # A rank with no free variable has no entry of g in which to show its failure.
        failed = caller.failure is not earlier_failure or np.count_nonzero(np.isfinite(point.g)) < point.g.size
        return None if space.any(failed) else point


class CountedObjective:
    """An `Objective` whose calls are counted and held to the budgets. A subclass supplies `call` and `differentiate`.

    A simulation code often takes its derivatives from the state that its last forward run has left.
    This class is the only one that knows where that run was. `restore` and `return_to` repeat it where necessary.
    """

    def __init__(self, context: CallContext) -> None:
        self.free, self.space, self.caller, self.counts = context.free, context.space, context.caller, context.counts
        self.stateful = context.stateful
        self._maxfev = context.maxfev
        self._model_at: Vector | None = None

    def call(self, x: Vector) -> CountedEvaluation:
        """Call the user's function at x and count the call, whatever the budgets say."""
        raise NotImplementedError

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        """Return the point of an evaluation, with NaN in its gradient if that has failed."""
        raise NotImplementedError

    def evaluate(self, x: Vector) -> CountedEvaluation:
        if self._maxfev is not None and self.counts.nfev >= self._maxfev:
            raise Stop("EVALUATIONS")
        self.caller.check_time()
        self._model_at = x
        return self.call(x)

    def gradient(self, x: Vector) -> Vector:
        evaluation = self.evaluate(x)
        return np.full_like(x, np.nan) if evaluation.failed else self.differentiate(evaluation).g

    def accept(self, point: Point) -> None:
        pass

    def end_run(self) -> None:
        """Lift the budgets. Any later call is for the Hessian at the answer."""
        self._maxfev = None
        self.caller.drop_deadline()

    def expect(self, f: float) -> None:
        """Record that the run is about to move to a point with this value, which constraints may have made larger."""

    def refine_gradient(self, point: Point, error_matters: bool, failed: bool) -> Point | None:
        return None

    def start(self, x: Vector, saved: tuple[float, Vector] | None = None) -> Point:
        """Return the first point, or raise an error that names what has failed there.

        `saved` is the value and the gradient from a checkpoint. That gradient is used if f still has that value.
        """
        self._model_at = x
        evaluation, ranks = self.call(x), self.space.ranks
        f, failure = evaluation.f, self.caller.failure
        if evaluation.failed:
            reason = next(filter(None, ranks.gather(failure and str(failure))), f"it gives {f}")
            raise BadStart(f"fun is not finite at x0: {reason}", self.free.point(x), f) from failure
        if saved is not None and f == saved[0]:
            point = self.point_from(evaluation, saved[1])
        else:
            point = self.differentiate(evaluation)
        with ranks.together():
            if self.caller.failure is not None:
                raise ValueError(f"jac failed at x0: {self.caller.failure}") from self.caller.failure
            try:
                # A fixed variable may well sit where f has no derivative, so only the free ones are checked.
                require_finite(self.free.extend(point.g), "jac(x0)")
            except ValueError as error:
                raise BadStart(str(error), self.free.point(x), f) from None
        return point

    def point_from(self, evaluation: Evaluation, gradient: Vector | None) -> Point:
        """Join an evaluation to its gradient in all variables. None stands for a gradient that has failed."""
        if gradient is None:
            gradient = np.full(self.free.full_size, np.nan)
        return Point(evaluation.x, evaluation.f, self.free.restrict(gradient), gradient)

    def restore(self, x: Vector) -> None:
        """Repeat the forward run at x before its gradient is taken, unless it was the last run.

        This is done for any model, since users may have left out `stateful`.
        Only a model that is known to be stateful loses its gradient to a spent budget.
        """
        if self._model_at is x:
            return
        try:
            self.evaluate(x)
        except Stop:
            if self.stateful:
                raise

    def return_to(self, x: Vector) -> None:
        """Repeat the forward run and the adjoint of a stateful model at x, before its Hessian is used there."""
        self.caller.check_time()
        if self.stateful and self._model_at is not x:
            self.gradient(x)
            self.space.ranks.sum(0.0)  # This reduction passes a failure on to the other ranks.
