"""Saves a state as a checkpoint and restores it, with the checks that it belongs to the problem being resumed."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.evaluation import Counts, Point
from sparsetr.files import Location
from sparsetr.preconditioners.automatic import Selection
from sparsetr.runs import checkpoint, lasting
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.migration import migrated
from sparsetr.runs.records import Reader, flattened
from sparsetr.scaling.typical import TypicalX
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.state import HISTORY, State

# A run resumes after these endings, since the user may have fixed their cause, such as the Hessian or a simulation.
WORTH_ANOTHER_TRY = (Ending.NO_PROGRESS, Ending.FAILED_TRIALS, Ending.FAILED_HESSIAN)


@dataclass(frozen=True)
class Terms:
    """The tolerances of the run that wrote a file, and its `route`: the derivatives and the options for using them."""

    tol: float = 0.0
    ftol: float = 0.0
    gtol: float | None = None
    route: str = ""
    fatol: float = 0.0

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
            options.fatol,
        )


def save(assembly: Assembly, state: State) -> None:
    """Write the state to the file of the option `checkpoint`, if there is one."""
    if (path := assembly.options.checkpoint) is None:
        return
    point = state.point
    arrays = {
        "x": assembly.free.point(point.x),
        "fun": point.user_f,
        "jac": point.full_gradient,
        "history": np.array(state.history, dtype=HISTORY),
        "bounds": checkpoint.fingerprint(assembly.problem.box),
    }
    if assembly.problem.restore is not None:  # The presolve may have changed the variables.
        shown = assembly.problem.restore(assembly.snapshot(state))
        arrays |= {"presolved.x": arrays["x"], "presolved.jac": arrays["jac"], "x": shown.x, "jac": shown.jac}
    arrays |= flattened(Terms.of(assembly), "terms") | assembly.lasting_entries(state)
    arrays |= lasting.split(state, assembly.free.order)
    checkpoint.write(path, arrays, assembly.space.ranks)


def resumed_state(assembly: Assembly) -> State:
    """Return the saved state, at a point that is evaluated again: that restores a stateful model, and checks f."""
    state, terms, gradient = checked_state(assembly, goes_on=True)
    assembly.objective.accept(state.point)
    return _adapted(state, assembly, terms, assembly.space.any(state.point.g != assembly.free.restrict(gradient)))


def checked_state(assembly: Assembly, goes_on: bool) -> tuple[State, Terms, Vector]:
    """Return the saved state, terms and gradient, or raise `ValueError` if they are another problem's.

    Unless the run `goes_on` from there, only f is evaluated.
    """
    path, space = assembly.options.resume, assembly.space
    assert path is not None
    with space.ranks.together():
        arrays = checkpoint.read(path, space.ranks)
        arrays |= {name: arrays[f"presolved.{name}"] for name in ("x", "jac") if f"presolved.{name}" in arrays}
        x = _saved_point(assembly, arrays)
        order = assembly.free.order
        in_users_order = (x, space.weights) if order is None else map(assembly.free.extend, (x, space.weights))
        arrays = lasting.permuted(migrated(arrays, *in_users_order), order)
        if (constrained := "constr" in arrays) != bool(assembly.problem.constraints):
            raise ValueError(f"resume: {path} is from a problem {'with' if constrained else 'without'} constraints")
        saved = Reader(arrays)
        f, gradient = saved.value(float, "fun"), saved.entry("jac")
        terms = Reader(flattened(Terms(), "terms") | arrays).record(Terms, "terms")
        state, cached = _state(assembly, arrays, Point(x, f, assembly.free.restrict(gradient), gradient))
    state = replace(state, persistent=assembly.with_differences(state.persistent, state.typical.size))
    reuse = not goes_on or state.persistent.gradient_steps is not None
    before = asdict(state.counts)
    point = assembly.restart(state, saved, x, (f, gradient) if reuse else None)
    if Location.of(path).replayed:
        state.counts.add(*(before[name] - count for name, count in asdict(state.counts).items()))
    # The one check that the function is the same. A change of f in the last digits is no mismatch.
    if abs(point.f - f) > 1e-6 * max(abs(f), min(state.total_decrease, 1.0)):
        raise ValueError(
            f"resume: {path} is from another problem: f at its point is {point.f}, not {f}. "
            "To start from its point, pass that as x0"
        )
    state = replace(state, point=point, least_f=state.least_f + (point.f - f))
    if not cached:
        state.complete(space, assembly.free.box)
    return state, terms, gradient


def _state(assembly: Assembly, arrays: Arrays, point: Point) -> tuple[State, bool]:
    """Return the saved state at this point, and whether its cache could be used. This needs no reduction."""
    cached = lasting.has_cache_for(assembly.state_kind, arrays, assembly.free.order)
    if cached:
        fields = Reader(lasting.joined(arrays))
    else:
        typical = TypicalX(Reader(arrays).entry("typical.size"), Reader(arrays).entry("typical.path_length"))
        fields = Reader(lasting.rebuilt(arrays, assembly.state_at(point, typical, assembly.first_persistent_state())))
    counts, history = assembly.objective.counts, Reader(arrays).entry("history").tolist()
    counts.add(*asdict(Reader(arrays).record(Counts, "counts")).values())
    return fields.record(assembly.state_kind, point=point, counts=counts, history=history), cached


def _saved_point(assembly: Assembly, arrays: Arrays) -> Vector:
    """Return the free variables of the saved x, or raise `ValueError` if its size or its bounds differ."""
    path, free, saved = assembly.options.resume, assembly.free, Reader(arrays)
    if (x := saved.entry("x")).size != free.full_size:
        raise ValueError(f"resume: {path} holds {x.size} variables, but x0 has {free.full_size}")
    if saved.entry("bounds") != checkpoint.fingerprint(assembly.problem.box):
        raise ValueError(f"resume: {path} is from a problem with other bounds")
    return free.box.clip(free.restrict(x))


def _adapted(state: State, assembly: Assembly, old: Terms, new_gradient: bool) -> State:
    """Return the state without what no longer holds under the new run's options, or with a changed gradient."""
    new = Terms.of(assembly)
    if new.route != old.route:
        statistics = assembly.first_statistics()
        statistics.count(state.statistics.iterations, state.statistics.longest)
        persistent = replace(state.persistent, preconditioner=Selection())
        state = replace(state, retry=None, persistent=persistent, statistics=statistics)
    if state.ending is None or (not new_gradient and _stands(state, state.ending, old, new)):
        return state
    state.restart()
    state.hessian.leave_point()
    return state


def _stands(state: State, ending: Ending, old: Terms, new: Terms) -> bool:
    """Return whether the saved ending still holds, so that the resumed run need take no step.

    A success holds under tolerances that are no tighter, and a failure under the very same terms.
    """
    if ending is Ending.GRADIENT:
        return new.gtol is not None and state.optimality <= new.gtol
    if ending is Ending.TARGET:
        return False  # The loop tests that again before it does anything else.
    if ending in (Ending.VALUE, Ending.VALUE_BY_DELAY):
        return new.ftol >= old.ftol and new.fatol >= old.fatol
    if ending.status is Status.CONVERGED:
        return new.tol >= old.tol
    return new == old and ending not in WORTH_ANOTHER_TRY
