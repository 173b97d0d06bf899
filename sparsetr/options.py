"""The solver's options. The public functions and the command line take names, types, defaults and help from here."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypeVar

from sparsetr.checks import count, file_name, function, is_operator, number, one_of, real_number, truth
from sparsetr.workspace import Workspace, checked_workspace

SUBPROBLEMS = ("auto", "subspace", "steihaug", "exact", "dogleg")
DENSE_SUBPROBLEMS = ("exact", "dogleg")
PRECONDITIONERS = ("auto", "amg", "direct", "jacobi", "lowrank", "none")
NEED_ENTRIES = ("amg", "direct", "jacobi")
# The names that SciPy's L-BFGS-B and TNC have for an option, with the factor from theirs to ours.
ALIASES = {"maxfun": ("maxfev", 1), "maxcor": ("memory", 2), "xtol": ("tol", 1)}
# Their options that have no meaning here.
IGNORED = "iprint maxls scale offset mesg_num maxCGit eta stepmx accuracy minfev rescale"

Entry = TypeVar("Entry", bound=Callable[..., Any])


@dataclass(frozen=True)
class Flag:
    """How the command line offers an option."""

    kind: type
    metavar: str
    help: str


def _option(default: Any, check: Callable[[Any, str], Any], flag: Flag | None = None, per_rank: bool = False) -> Any:
    """Declare an option, with its check and its command-line flag. `per_rank` says that MPI ranks may differ in it."""
    return field(default=default, metadata={"check": check, "flag": flag, "per_rank": per_rank})


def _fraction(value: Any, name: str) -> float:
    if (fraction := number(value, name)) >= 1:
        raise ValueError(f"{name} is a relative accuracy, so it must be below 1, not {fraction}")
    return fraction


def _length(value: Any, name: str) -> float:
    if not 0 < (length := number(value, name)) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return length


def _as_given(value: Any, name: str) -> Any:
    """Return the value unchecked. This is for a vector, which is checked once its length is known."""
    return value


def _level(value: Any, name: str) -> int:
    return count(int(value) if isinstance(value, bool) else value or 0, name, least=0)


def _preconditioner(value: Any, name: str) -> str | Callable[..., Any]:
    if is_operator(value):
        raise TypeError(f"{name}: pass a function of (x, shift) that returns the LinearOperator")
    return value if callable(value) else one_of(value, name, PRECONDITIONERS)


@dataclass(frozen=True)
class Options:
    """Checked options. None stands for the default.

    Parameters
    ----------
    tol : float, optional
        Stop after a Newton step that is at most this fraction of x. The default is 1e-8, or 0 if `gtol` is
        given. With 0, the run goes on until round-off or something else stops it.
    ftol : float, optional
        Also stop once the estimated further decrease of f is at most this fraction of both |f| and the decrease so far.
    fatol : float, optional
        Also stop once that further decrease is at most this, in the units of f. It serves where the least f is 0.
    ftarget : float, optional
        Also stop once f is at most this.
    gtol : float, optional
        Also stop when ``max |x - P(x - g)|`` is at most this, with P the projection onto the box.
    maxiter, maxfev : int, optional
        The most iterations, rejected ones included (15,000 by default), and the most calls of `fun`.
    max_time : float, optional
        Seconds after which no further evaluation is started.
    subproblem : {"auto", "subspace", "steihaug", "exact", "dogleg"}
        How the trust-region subproblem is solved. "auto" is "exact" for up to 300 variables with an
        assembled Hessian and no choice of preconditioner, and otherwise "subspace". With `hessp`, only "auto" lets
        quasi-Newton steps lead. "dogleg" is the paper's own method as published, for small dense problems.
    preconditioner : {"auto", "amg", "direct", "jacobi", "lowrank", "none"} or callable
        A callable ``preconditioner(x, shift)`` returns a function or a ``LinearOperator`` that is close to
        the inverse of ``H + diag(shift)``.
    memory : int, optional
        The most vectors of length n that the curvature memory may hold. It needs four.
    initial_radius : float, optional
        The first trust radius, in the norm of x. By default it is taken from the first Newton step.
    threads : int, optional
        Threads for the solver's own loops. The default is ``OMP_NUM_THREADS``, or the cores up to 8.
    checkpoint, resume : path, optional
        The file to keep the state in after each iteration, and the file to go on from. With `hessp`, a run that
        can be resumed does not hurry to end within `maxiter` or `maxfev`.
    workspace : Workspace, optional
        It keeps what this solve learns, and offers what the last one did.
    eps, finite_diff_rel_step : float or array_like, optional
        Without `jac`: the first step of the differences, outright or relative to x. Later ones follow from f.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, called after each iteration. To stop the run, it
        returns True or raises ``StopIteration``.
    stateful : bool
        If true, derivatives are asked for only at the point last given to `fun`.
    verbose, disp : int or bool
        If either is set, print a line for each iteration and a summary.
    """

    # The last Newton step is taken after it has met this, so the error is usually far smaller.
    tol: float = _option(1e-8, _fraction, Flag(float, "TOL", "relative accuracy; 0 runs to the limit of round-off"))
    ftol: float = _option(
        0.0, number, Flag(float, "FTOL", "also stop when f is within this fraction of its least value")
    )
    fatol: float = _option(0.0, number, Flag(float, "FATOL", "also stop when f is within this of its least value"))
    ftarget: float | None = _option(None, real_number, Flag(float, "F", "also stop when f is at most this"))
    gtol: float | None = _option(
        None, number, Flag(float, "GTOL", "also stop when no projected gradient entry is larger")
    )
    # As for L-BFGS-B, whose iteration counts a run from gradients alone resembles.
    maxiter: int = _option(15_000, partial(count, least=0), Flag(int, "N", "most iterations"))
    maxfev: int | None = _option(None, partial(count, least=1), Flag(int, "N", "most evaluations of the objective"))
    max_time: float | None = _option(None, number, Flag(float, "SECONDS", "most time to spend solving"), per_rank=True)
    subproblem: str = _option("auto", partial(one_of, names=SUBPROBLEMS), Flag(str, "NAME", ", ".join(SUBPROBLEMS)))
    preconditioner: str | Callable[..., Any] = _option(
        "auto", _preconditioner, Flag(str, "NAME", ", ".join(PRECONDITIONERS))
    )
    memory: int | None = _option(None, partial(count, least=2), Flag(int, "N", "vectors in the curvature memory"))
    initial_radius: float | None = _option(None, _length, Flag(float, "R", "first trust-region radius"))
    threads: int | None = _option(
        None, partial(count, least=1), Flag(int, "N", "threads for the solver's own work"), per_rank=True
    )
    checkpoint: str | os.PathLike[str] | None = _option(
        None, file_name, Flag(str, "FILE", "keep the solver's state in FILE as it runs")
    )
    resume: str | os.PathLike[str] | None = _option(
        None, file_name, Flag(str, "FILE", "go on from the checkpoint in FILE")
    )
    workspace: Workspace | None = _option(None, checked_workspace)
    eps: object = _option(None, _as_given, per_rank=True)
    finite_diff_rel_step: object = _option(None, _as_given, per_rank=True)
    callback: Callable[..., Any] | None = _option(None, function, per_rank=True)
    stateful: bool = _option(False, truth)
    verbose: int = _option(0, _level, per_rank=True)
    disp: bool = _option(False, lambda value, name: bool(value), per_rank=True)

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Options":
        """Return the checked options among the entries of `given`. An alias overrides the name that it stands for."""
        # TNC asks for its default by a tolerance of -1.
        given = {name: value for name, value in given.items() if not (name in ("ftol", "xtol", "gtol") and value == -1)}
        for alias, (name, factor) in ALIASES.items():
            if given.get(alias) is not None:
                given[name] = factor * (_fraction if name == "tol" else number)(given[alias], alias)
        values = {
            option.name: option.metadata["check"](given[option.name], option.name)
            for option in fields(cls)
            if given.get(option.name) is not None
        }
        if "gtol" in values:  # Whoever sets gtol alone wants it met.
            values.setdefault("tol", 0.0)
        return cls(**values)

    def common_to_ranks(self) -> dict[str, Any]:
        """Return what must be the same on all MPI ranks. Of an object, that is only whether there is one."""
        values = {option.name: getattr(self, option.name) for option in fields(self) if not option.metadata["per_rank"]}
        files = {name: values[name] is None for name in ("checkpoint", "resume", "workspace")}
        return {name: callable(value) or value for name, value in values.items()} | files


OPTION_NAMES = (*(option.name for option in fields(Options)), *ALIASES, *IGNORED.split())
FLAGS: dict[str, Flag] = {option.name: option.metadata["flag"] for option in fields(Options) if option.metadata["flag"]}


def with_fixed_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with the paths of `checkpoint` and `resume` tied to the current folder.

    This is for a caller that runs the user's code, which may change folder, before `minimize` reads the options.
    """
    files = (name for name in ("checkpoint", "resume") if options.get(name) is not None)
    return {**options, **{name: file_name(options[name], name) for name in files}}


def showing_options(entry: Entry) -> Entry:
    """Spell out the options that `entry` takes as ``**options``, in its signature and in its docstring."""
    signature = inspect.signature(entry)
    *own, rest = signature.parameters.values()
    shown = [
        inspect.Parameter(option.name, rest.KEYWORD_ONLY, default=option.default, annotation=option.type)
        for option in fields(Options)
    ]
    # The default of tol depends on gtol, so a caller that fills in the defaults must leave it open.
    shown = [option.replace(default=None) if option.name == "tol" else option for option in shown]
    vars(entry)["__signature__"] = signature.replace(parameters=[*own, *shown, rest])
    if entry.__doc__:
        described = inspect.cleandoc(Options.__doc__ or "").partition("----------\n")[2]
        entry.__doc__ = inspect.cleandoc(entry.__doc__).replace("**options\n", f"{described}\n**options\n")
    return entry
