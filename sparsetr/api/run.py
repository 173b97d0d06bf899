"""Assembles a solver from checked settings, and sees the run through to a result."""

from contextlib import closing, suppress
from dataclasses import asdict

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.api.calls import Caller
from sparsetr.api.curvature import CHEAP, UserCurvature
from sparsetr.api.objective import UserObjective
from sparsetr.api.reporting import listener, print_iteration, print_summary
from sparsetr.api.settings import Settings
from sparsetr.arrays import Arrays, Saved, Vector, section, sections
from sparsetr.hessians.colouring import Colouring
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.hessians.source import Given, HessianSource
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.ranks import Ranks
from sparsetr.linalg.space import Space
from sparsetr.linalg.spans import Spans
from sparsetr.linalg.team import Team
from sparsetr.preconditioners.choice import Choice
from sparsetr.solver import checkpoint
from sparsetr.solver.loop import Solver
from sparsetr.solver.migration import migrated
from sparsetr.solver.referee import Referee
from sparsetr.solver.result import final_result, snapshot
from sparsetr.solver.state import HISTORY, Counts, Options, State
from sparsetr.solver.status import Ending
from sparsetr.solver.stopping import Stopping
from sparsetr.steps.planner import Planner
from sparsetr.steps.stepper import Stepper

# The curvature memory's default size in vectors: as many as fit in 512 MB, within these limits.
LEAST_MEMORY, MOST_MEMORY, MEMORY_ENTRIES = 40, 400, 2**26
# Iterations that are kept from secant steps, as enough for Newton's method.
NEWTON_STEPS = 200
# Up to this size, the products that give the whole matrix are about as many as one solve by CG takes.
FEW = 10


def run(settings: Settings, ranks: Ranks) -> OptimizeResult:
    with np.errstate(all="ignore"), ranks.together():
        settings.check(ranks)
        if settings.checkpoint is not None:
            checkpoint.refuse_foreign(settings.checkpoint)
    _require_same_options(settings, ranks)
    caller = Caller(ranks, settings.max_time)
    with np.errstate(all="ignore"), closing(Team(settings.threads)) as team:
        return Run(settings, caller, team).finish()


def _require_same_options(settings: Settings, ranks: Ranks) -> None:
    """Ranks with different options would take different decisions, and wait for each other for ever."""
    values = ("tol", "gtol", "maxiter", "maxfev", "memory", "subproblem", "stateful", "initial_radius")
    present = ("jac", "hess", "hessp", "hess_approx", "x_scale", "checkpoint", "resume")
    own = {name: getattr(settings, name) for name in values}
    own |= {name: (getattr(settings, name) is None, callable(getattr(settings, name))) for name in present}
    own["preconditioner"] = callable(settings.preconditioner) or settings.preconditioner
    first, *others = ranks.gather(own)
    for rank, other in enumerate(others, start=1):
        for name in own:
            if other[name] != first[name]:
                raise ValueError(f"{name} differs between MPI ranks 0 and {rank}; it must be the same on all")


class Run:
    def __init__(self, settings: Settings, caller: Caller, team: Team) -> None:
        self._settings, self._caller, self._ranks = settings, caller, caller.ranks
        self._free = free = FreeVariables(settings.bounds)
        if not self._ranks.sum(free.full_size):
            raise ValueError("x0 is empty: there is nothing to minimise over")
        weights = settings.metric if settings.x_scale is None else settings.metric / settings.x_scale**2
        self._space = Space(free.restrict(weights), self._ranks, team)
        self._objective = UserObjective(
            settings.fun,
            settings.jac,
            settings.args,
            free,
            self._space,
            caller,
            settings.stateful,
            settings.maxfev,
        )
        self._listen = None if settings.callback is None else listener(settings.callback)
        self._printed = False
        self._solver = self._fresh() if settings.resume is None else self._resumed()

    def finish(self) -> OptimizeResult:
        try:
            if self._settings.resume is None:
                self._save()
            ending = self._solver.run(self._report)
        except BaseException as error:
            with suppress(AttributeError):
                error.sparsetr_result = final_result(self._solver, self._free, Ending.INTERRUPTED)  # type: ignore[attr-defined]
                error.add_note("The best point so far is in this exception's attribute sparsetr_result.")
            raise
        result = final_result(self._solver, self._free, ending)
        if self._settings.verbose and self._ranks.rank == 0:
            print_summary(result)
        return result

    def _fresh(self) -> Solver:
        settings, space, free = self._settings, self._space, self._free
        x0, settings.x0 = free.restrict(settings.x0), None
        spans = Spans.at_start(free.box, x0, None if settings.x_scale is None else free.restrict(settings.x_scale))
        point = self._objective.start(free.box.moved_inside(x0, spans.cautious_sizes(space)))
        return self._assemble(State(point, spans, point.f, radius=settings.initial_radius or np.inf))

    def _assemble(self, state: State) -> Solver:
        settings, space, free, objective = self._settings, self._space, self._free, self._objective
        user = UserCurvature(objective, settings.args, free, space, self._caller, settings.needs_entries)
        hessian = None
        if settings.hess is not None:
            hessian = user.from_hess(settings.hess)
        elif settings.hessp is not None:
            hessian = user.from_hessp(settings.hessp)
        option, pattern = settings.preconditioner, settings.hess_sparsity
        stand_in = None if settings.hess_approx is None else user.stand_in(settings.hess_approx)
        automatic = option == "auto" and stand_in is None
        colouring = None
        if pattern is not None and space.size:
            colouring = Colouring(free.restrict_matrix(pattern))
        elif automatic and 0 < space.size <= FEW and self._ranks.count == 1:
            colouring = Colouring(np.ones((space.size, space.size)))
        memory = None
        if option in ("auto", "lowrank") or callable(option):
            fits = MEMORY_ENTRIES // max(space.global_size, 1)
            memory = CurvatureMemory(space, settings.memory or min(max(LEAST_MEMORY, fits), MOST_MEMORY))
        choice = Choice(user.preconditioner(option) if callable(option) else option, memory, stand_in)

        def calls() -> int:
            return objective.counts.njev + objective.counts.nhev

        lead = 0.0 if memory is None else self._lead(colouring is not None)
        given = Given(objective.gradient, hessian, stand_in, colouring, calls, lead, option == "lowrank")
        source = HessianSource(space, free.box, state.spans, given, memory)
        referee = Referee(objective, state, source.hear_of_noise)
        stopping = Stopping(space, free.box, Options(settings.tol, settings.gtol, settings.maxiter), state, referee)
        stepper = Stepper(Planner(settings.subproblem, automatic, choice))
        return Solver(free.box, objective, source, stepper, referee, stopping, state)

    def _lead(self, coloured: bool) -> float:
        """The most iterations that secant steps may take."""
        settings, most = self._settings, 50 + 5 * self._space.global_size  # They would pay for several whole Hessians.
        if settings.hess is not None or settings.hess_sparsity is not None or callable(settings.preconditioner):
            return 0
        if settings.hessp is None:
            return most
        if coloured or settings.subproblem != "auto" or settings.preconditioner != "auto":
            return 0
        if getattr(settings.hessp, CHEAP, False) and settings.hess_approx is None:
            return 0
        # Neither budget counts products, so each keeps room for Newton steps, unless the run can be resumed.
        budget = min(settings.maxiter, settings.maxfev or np.inf) if settings.checkpoint is None else np.inf
        return min(most, max(budget // 4, budget - NEWTON_STEPS) if budget < np.inf else most)

    def _report(self) -> None:
        self._save()
        row = dict(zip(HISTORY.names or (), self._solver.state.history[-1], strict=True))
        with self._ranks.together():
            if self._settings.verbose and self._ranks.rank == 0:
                print_iteration(row, first=not self._printed)
                self._printed = True
            if self._listen is not None:
                result = snapshot(self._solver, self._free)
                result.update(radius=float(row["radius"]), accepted=row["accepted"])
                self._caller.call(self._listen, (result,), lambda answer: answer)

    def _save(self) -> None:
        if self._settings.checkpoint is None:
            return
        state = self._solver.state
        arrays = {
            "x": self._free.point(state.point.x),
            "fun": state.point.f,
            "jac": state.point.full_gradient,
            "radius": state.radius,
            "fall": state.fall,
            "least_fun": state.least_f,
            **sections(spans=vars(state.spans)),
            "history": np.array(state.history, dtype=HISTORY),
            "bounds": checkpoint.fingerprint(self._settings.bounds),
            **sections(counts=asdict(self._objective.counts), solver=self._solver.save()),
        }
        checkpoint.write(self._settings.checkpoint, arrays, self._ranks)

    def _resumed(self) -> Solver:
        path = self._settings.resume
        with self._ranks.together():
            saved: Arrays = Saved(checkpoint.read(path, self._ranks))
            x = self._saved_point(saved)
            saved = migrated(saved, x, self._space.weights)
        self._objective.counts = Counts(**{name: int(value) for name, value in section(saved, "counts").items()})
        point = self._objective.start(x)
        # The one check that the function is the same. A change of f in the last digits is no mismatch.
        f, fall = float(saved["fun"]), float(saved["fall"])
        if abs(point.f - f) > 1e-6 * max(abs(f), min(fall, 1.0)):
            raise ValueError(
                f"resume: {path} is from another problem: f at its point is {point.f}, not {f}. "
                "To start from its point, pass that as x0"
            )
        if self._space.any(point.g != self._free.restrict(saved["jac"])):
            saved["solver.stopping.tolerance_met"] = np.inf  # The saved verdict was on another gradient.
        spans, least = Spans(saved["spans.size"], saved["spans.travel"]), float(saved["least_fun"]) + (point.f - f)
        state = State(point, spans, least, fall, float(saved["radius"]), history=saved["history"].tolist())
        solver = self._assemble(state)
        solver.restore(section(saved, "solver"))
        return solver

    def _saved_point(self, saved: Arrays) -> Vector:
        path, n = self._settings.resume, self._free.full_size
        if saved["x"].size != n:
            raise ValueError(f"resume: {path} holds {saved['x'].size} variables, but x0 has {n}")
        if saved["bounds"] != checkpoint.fingerprint(self._settings.bounds):
            raise ValueError(f"resume: {path} is from a problem with other bounds")
        return self._free.box.clip(self._free.restrict(saved["x"]))
