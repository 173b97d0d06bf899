"""A state as the arrays of a checkpoint, and back, with the checks that it fits the run that takes it up."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.objectives.evaluation import Counts
from sparsetr.preconditioners.automatic import Selection
from sparsetr.runs import checkpoint
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.migration import migrated
from sparsetr.runs.records import Reader, flattened
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.state import HISTORY, State

# The endings whose cause may have been mended where no checkpoint can see it, as in the Hessian or a simulation.
WORTH_ANOTHER_TRY = (Ending.NO_PROGRESS, Ending.FAILED_TRIALS, Ending.FAILED_HESSIAN)


@dataclass(frozen=True)
class Terms:
    """Of the run that wrote a file: its tolerances, and where its curvature came from and how that was used."""

    tol: float = 0.0
    ftol: float = 0.0
    gtol: float | None = None
    route: str = ""

    @classmethod
    def of(cls, assembly: Assembly) -> "Terms":
        problem, options = assembly.problem, assembly.options
        given = [
            name for name in ("hess", "hessp", "hess_sparsity", "hess_approx") if getattr(problem, name) is not None
        ]
        preconditioner = "user" if callable(options.preconditioner) else options.preconditioner
        return cls(
            options.tol,
            options.ftol,
            options.gtol,
            " ".join([*given, options.subproblem, preconditioner, str(options.memory)]),
        )


def save(assembly: Assembly, state: State) -> None:
    if (path := assembly.options.checkpoint) is None:
        return
    arrays = flattened(replace(state, point=None, history=None)) | flattened(Terms.of(assembly), "terms")  # type: ignore[arg-type]
    arrays |= {"x": assembly.free.point(state.point.x), "fun": state.point.own.f, "jac": state.point.full_gradient}
    arrays |= {
        "history": np.array(state.history, dtype=HISTORY),
        "bounds": checkpoint.fingerprint(assembly.problem.box),
    }
    checkpoint.write(path, arrays | assembly.marks(state), assembly.space.ranks)


def resumed_state(assembly: Assembly) -> State:
    """The saved state, at a point that is evaluated again: that restores a stateful model, and checks f."""
    state, terms, gradient = checked_state(assembly, goes_on=True)
    assembly.objective.keep(state.point.x)
    state = replace(state, fit=assembly.squares.fit if assembly.squares else None)
    return _adapted(state, assembly, terms, assembly.space.any(state.point.g != assembly.free.restrict(gradient)))


def checked_state(assembly: Assembly, goes_on: bool) -> tuple[State, Terms, Vector]:
    """The saved state, terms and gradient, or `ValueError` if they are another problem's.

    Unless the run `goes_on` from there, only f is evaluated, and a fit is left to start afresh.
    """
    path, space, objective = assembly.options.resume, assembly.space, assembly.objective
    assert path is not None
    with space.ranks.together():
        arrays = checkpoint.read(path, space.ranks)
        x = _saved_point(assembly, arrays)
        saved = Reader(migrated(arrays, x, space.weights), lenient=arrays["version"] < checkpoint.VERSION)
        if (constrained := "constr" in arrays) != bool(assembly.problem.constraints):
            raise ValueError(f"resume: {path} is from a problem {'with' if constrained else 'without'} constraints")
        history = saved.entry("history").tolist()
        state = saved.record(assembly.state_kind, point=None, counts=objective.counts, history=history)
        f, gradient, terms = saved.value(float, "fun"), saved.entry("jac"), saved.record(Terms, "terms")
        objective.counts.add(*asdict(saved.record(Counts, "counts")).values())
    if goes_on and assembly.squares is not None and state.fit is not None:
        assembly.squares.resume(state.fit)
    state = replace(state, slope_steps=assembly.begin_differences(state.slope_steps, state.spans.size))
    point = assembly.restart(state, saved, x, gradient if state.slope_steps or not goes_on else None, f)
    # The one check that the function is the same. A change of f in the last digits is no mismatch.
    if abs(point.f - f) > 1e-6 * max(abs(f), min(state.fall, 1.0)):
        raise ValueError(
            f"resume: {path} is from another problem: f at its point is {point.f}, not {f}. "
            "To start from its point, pass that as x0"
        )
    return replace(state, point=point, least_fun=state.least_fun + (point.f - f)), terms, gradient


def _saved_point(assembly: Assembly, arrays: Arrays) -> Vector:
    path, free, saved = assembly.options.resume, assembly.free, Reader(arrays)
    if (x := saved.entry("x")).size != free.full_size:
        raise ValueError(f"resume: {path} holds {x.size} variables, but x0 has {free.full_size}")
    if saved.entry("bounds") != checkpoint.fingerprint(assembly.problem.box):
        raise ValueError(f"resume: {path} is from a problem with other bounds")
    return free.box.clip(free.restrict(x))


def _adapted(state: State, assembly: Assembly, old: Terms, new_gradient: bool) -> State:
    """The state, without what no longer holds under the new run's terms."""
    new = Terms.of(assembly)
    if new.route != old.route:
        work = replace(assembly.fresh_work(), iterations=state.work.iterations, longest=state.work.longest)
        state = replace(state, retry=None, selection=Selection(), work=work)
    if state.ending is None or (not new_gradient and _stands(state, state.ending, old, new)):
        return state
    state.headway.reopen()
    return replace(state, ending=None, radius=np.inf, knowledge=replace(state.knowledge, failed=False))


def _stands(state: State, ending: Ending, old: Terms, new: Terms) -> bool:
    """A success stands under tolerances that it meets, and a failure under the very same terms."""
    if ending is Ending.GRADIENT:
        return new.gtol is not None and state.optimality <= new.gtol
    if ending is Ending.VALUE:
        return new.ftol >= old.ftol
    if ending.status is Status.CONVERGED:
        return new.tol >= old.tol
    return new == old and ending not in WORTH_ANOTHER_TRY
