"""How a run can end."""

from enum import Enum, IntEnum


class Status(IntEnum):
    """Why the solver stopped. Only `CONVERGED` is success.

    Attributes
    ----------
    CONVERGED
        The point is a minimiser to within `tol` or the noise, or it meets `ftol`, `fatol`, `ftarget` or `gtol`.
    MAX_ITERATIONS, MAX_EVALUATIONS, MAX_TIME
        A budget ran out.
    UNBOUNDED
        f falls without limit.
    STALLED
        f no longer falls although the point is not stationary: noise hides a real part of the descent,
        a derivative is wrong, or f has a kink.
    EVALUATION_FAILED
        The callbacks fail at every point that the solver tries next.
    INTERRUPTED
        An exception ended the run. This is the status of the result that is attached to the exception.
    INFEASIBLE
        The constraints cannot be met, here or nearby. x is a point of least violation.
    CALLBACK_STOP
        The callback returned True or raised `StopIteration`. The number is SciPy's.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    MAX_TIME = 3
    UNBOUNDED = 4
    STALLED = 5
    EVALUATION_FAILED = 6
    INTERRUPTED = 7
    INFEASIBLE = 8
    CALLBACK_STOP = 99


class Ending(Enum):
    """Each way to end, with its status and a message that says what happened and what to do."""

    TOLERANCE = Status.CONVERGED, "Converged: the Newton step is within tol."
    VALUE = Status.CONVERGED, "Converged: by Newton's estimate, the fall of f still to come is within ftol or fatol."
    VALUE_BY_DELAY = (
        Status.CONVERGED,
        "Converged: by an estimate from the recent steps, the fall of f still to come is within ftol or fatol.",
    )
    TARGET = Status.CONVERGED, "Converged: f has reached ftarget."
    GRADIENT = Status.CONVERGED, "Converged: the projected gradient is within gtol."
    ROUND_OFF = Status.CONVERGED, "Converged: the point is stationary to within round-off and noise."
    INEXACT_GRADIENT = (
        Status.CONVERGED,
        "Converged as far as the gradient allows: jac is inexact, and no longer says where f falls. "
        "Run sparsetr.check_derivatives.",
    )
    AT_START = Status.CONVERGED, "Converged: by an estimate from three Hessian products, the start is within tol."
    ALL_FIXED = Status.CONVERGED, "Converged: the bounds fix every variable."
    ITERATIONS = Status.MAX_ITERATIONS, "Reached maxiter before converging. Raise it, or go on from x."
    EVALUATIONS = Status.MAX_EVALUATIONS, "Reached maxfev before converging. Raise it, or go on from x."
    TIME = Status.MAX_TIME, "Reached max_time before converging. Raise it, or go on from x."
    UNBOUNDED = Status.UNBOUNDED, "The problem looks unbounded below. Check the sign of f, or add bounds."
    WRONG_GRADIENT = (
        Status.STALLED,
        "Stalled: even over short steps, f does not fall as jac predicts. The gradient is probably wrong, "
        "or f is not smooth here. Run sparsetr.check_derivatives.",
    )
    NOISE = (
        Status.STALLED,
        "Stalled: noise hides a real part of the descent. Compute f and the gradient more accurately, or "
        "loosen tol. If they are exact, run sparsetr.check_derivatives.",
    )
    NO_PROGRESS = (
        Status.STALLED,
        "Stalled: neither f nor the gradient is falling, yet the point is not stationary. The likely causes "
        "are noise in the gradient, a wrong Hessian, or an f that is not smooth. Run sparsetr.check_derivatives.",
    )
    KINK = (
        Status.STALLED,
        "Stalled: f has a kink here, as abs or max has, and the steps gain next to nothing. "
        "Smooth the kink, or give each such term a variable of its own with bounds.",
    )
    DRIFTED = (
        Status.STALLED,
        "Stalled: x has grown so large that round-off hides the slope of f. The problem may be unbounded below, or "
        "flat in some direction. Add bounds.",
    )
    FAILED_TRIALS = (
        Status.EVALUATION_FAILED,
        "fun or jac failed (NaN, infinity or EvaluationError) at every trial point, however close to x. "
        "Tighten the bounds to where the model works.",
    )
    FAILED_HESSIAN = (
        Status.EVALUATION_FAILED,
        "The Hessian is not finite at x, and neither are differences of the gradient. Check hess or hessp.",
    )
    INFEASIBLE = (
        Status.INFEASIBLE,
        "The constraints cannot be met: x is a point of least violation. "
        "If they are not convex, another start may help.",
    )
    UNMET = (
        Status.STALLED,
        "Stalled: the constraints are not met, and their violation has stopped falling. Their Jacobian may be wrong, "
        "or they may not be smooth. Run sparsetr.check_derivatives.",
    )
    INTERRUPTED = Status.INTERRUPTED, "Interrupted. x is the best point so far."
    CALLBACK = Status.CALLBACK_STOP, "The callback returned True or raised StopIteration."

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


# The endings that the user's own requests bring about.
REQUESTED = (Ending.VALUE, Ending.VALUE_BY_DELAY, Ending.TARGET, Ending.GRADIENT)


class Stop(Exception):
    """Ends the run from within an iteration, as when a budget runs out between two callbacks."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.ending = Ending[name]
