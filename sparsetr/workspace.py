"""`sparsetr.Workspace`, in which one solve leaves what it has learnt for the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import TYPE_CHECKING, Any, TypeVar

from sparsetr import checks

if TYPE_CHECKING:  # The command line reads the options before it loads NumPy.
    from scipy.sparse.linalg import LinearOperator

    from sparsetr.linalg.ranks import Ranks
    from sparsetr.sensitivity.analysis import Analysis

Record = TypeVar("Record")

# The default relative error of a product with the inverse of the Hessian.
TOLERANCE = 1e-7


class Kept:
    """At most one record of each class. It `lasts` if a workspace holds it, and otherwise ends with the solve.

    `analysis` answers for the last solve, or says why there is no answer.
    """

    def __init__(self, lasts: bool = False) -> None:
        self.lasts = lasts
        self.analysis: Analysis | str = "it holds no finished solve. Pass it as workspace= to one first"
        self._records: dict[type, Any] = {}

    def get(self, kind: type[Record]) -> Record | None:
        return self._records.get(kind)

    def take(self, kind: type[Record]) -> Record | None:
        """Remove the record, so that its memory is freed as soon as the solve has no use for it."""
        return self._records.pop(kind, None)

    def put(self, record: Record) -> Record:
        self._records[type(record)] = record
        return record

    def conclude(self, analysis: "Analysis | str") -> None:
        self.analysis = analysis


class Workspace:
    """Keeps what a solve has learnt, so that the next solve of a similar problem costs less.

    Pass the same one as ``workspace=`` to each solve of a sequence, and start each from the last answer.
    Anything but the number of variables may change between them. What is kept is only a guess, and a success means
    what it does without it. A workspace serves one solve at a time. A copy or a pickle of it is empty.

    After a solve it also gives the inverse of the Hessian at the answer, and the variances that follow from that.
    Those call the problem's functions again. Over MPI, all ranks must call them together.

    Examples
    --------
    >>> import sparsetr
    >>> workspace, x = sparsetr.Workspace(), [0.0, 0.0]
    >>> for load in (1, 2, 3):
    ...     x = sparsetr.solve_qp([[2, -1], [-1, 2]], [-load, 0], bounds=(0, 1), x0=x, workspace=workspace).x
    >>> x.round(6).tolist()
    [1.0, 0.5]
    """

    def __init__(self) -> None:
        self._lock, self._kept = Lock(), Kept(lasts=True)
        self._sizes: list[int] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def inverse_hessian(self, tol: float = TOLERANCE, *, gauss_newton: bool = False) -> "LinearOperator":
        """Return the inverse of the true Hessian at the last answer, on the variables that no bound holds.

        It is zero on the others. Under constraints it is Z (Z'HZ)^-1 Z', where H is the Hessian of the Lagrangian and
        Z spans the tangent space of the active ones. So if the gradient of f changes by b, the answer moves by minus
        this operator times b. A bound or constraint that is active with a multiplier of zero stays active, with a
        warning.

        Parameters
        ----------
        tol : float
            The relative error of each product, as CG estimates it. Small problems are solved exactly.
        gauss_newton : bool
            After a fit, or a `ReducedProblem` without second derivatives of c: use the Gauss-Newton matrix for H.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It acts on the flat vector, or over MPI on this rank's slice. It stays valid through later solves, for as
            long as the functions of its own problem do not change.

        Raises
        ------
        RuntimeError
            If there has been no solve, the last one did not converge, or f has changed since.
        numpy.linalg.LinAlgError
            If H is singular or indefinite. For a large H, it may be a product that shows this.

        Examples
        --------
        >>> import sparsetr
        >>> workspace = sparsetr.Workspace()
        >>> result = sparsetr.solve_qp([[4, 1], [1, 2]], [-1, 1], bounds=(0, 1), workspace=workspace)
        >>> (workspace.inverse_hessian() @ [1, 1]).round(6).tolist()
        [0.25, 0.0]
        """
        return analysis_of(self).inverse_hessian(_fraction(tol), checks.truth(gauss_newton, "gauss_newton"))

    def variances(self, tol: float = 0.05, *, gauss_newton: bool = False) -> Any:
        """Return the diagonal of `inverse_hessian`, in the shape of x.

        If f is a negative log-posterior, these are the variances of its Laplace approximation, given that the active
        bounds and constraints hold. They are exact for a small problem, and where `hess` gives a matrix. Otherwise
        `hess_approx` must be the Hessian of the prior, and the rest of H is approximated by its leading eigenpairs.

        Parameters
        ----------
        tol : float
            The relative error that this approximation may leave in a variance.
        gauss_newton : bool
            As for `inverse_hessian`, which also lists the errors.
        """
        return analysis_of(self).variances(_fraction(tol), checks.truth(gauss_newton, "gauss_newton"))

    def samples(self, count: int, seed: Any = None, tol: float = 0.05, *, gauss_newton: bool = False) -> Any:
        """Return draws from the Gaussian whose mean is the last answer, and whose variances are those above.

        They lie on the active bounds, but may cross the others. After `variances` they take no further product.

        Parameters
        ----------
        count : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Over MPI, that of rank 0 counts.
        tol, gauss_newton
            As for `variances`.

        Returns
        -------
        numpy.ndarray or list
            The draws along the first axis, or a list of them if x is an adapter's own type.
        """
        count, gauss_newton = checks.count(count, "count", least=1), checks.truth(gauss_newton, "gauss_newton")
        return analysis_of(self).samples(count, seed, _fraction(tol), gauss_newton)

    @property
    def rank(self) -> int | None:
        """The number of eigenpairs behind the latest variances or samples. It is None if there was no approximation."""
        analysis = self._kept.analysis
        return None if isinstance(analysis, str) else analysis.rank


def _fraction(tol: Any) -> float:
    if not checks.number(tol, "tol") < 1:
        raise ValueError(f"tol is a relative error, and must be below 1, not {tol}")
    return float(tol)


def analysis_of(workspace: Workspace) -> "Analysis":
    """Return the analysis of the last answer, or raise an error that says why there is none."""
    if isinstance(analysis := workspace._kept.analysis, str):
        raise RuntimeError(f"workspace: {analysis}")
    return analysis


def present(workspace: Workspace | None, **changes: Any) -> None:
    """Tell the analysis of the last answer, if there is one, how an adapter's user sees the problem."""
    if workspace is not None and not isinstance(analysis := workspace._kept.analysis, str):
        analysis.present(**changes)


def checked_workspace(value: Any, name: str) -> Workspace:
    if not isinstance(value, Workspace):
        given = "the class itself" if value is Workspace else type(value).__name__
        raise TypeError(f"{name}: expected sparsetr.Workspace(), got {given}")
    return value


def peek(workspace: Workspace, kind: type[Record]) -> Record | None:
    """Return a record that never changes, without holding the workspace."""
    return workspace._kept.get(kind)


def leave(workspace: Workspace, record: object) -> None:
    """Keep such a record. Whoever finds it must check that it suits their problem."""
    workspace._kept.put(record)


@contextmanager
def opened(workspace: Workspace | None, size: int, ranks: "Ranks") -> Iterator[Kept]:
    """Hold the workspace for one solve, with so many variables on this rank. An exception empties it."""
    if workspace is None:
        yield Kept()
        return
    sizes, held = ranks.gather(size), workspace._lock.acquire(blocking=False)
    try:
        with ranks.together():
            if not held:
                raise RuntimeError("workspace: another solve is using it. Give each thread or nested solve its own")
            if workspace._sizes not in (None, sizes):
                had, has = (" + ".join(map(str, each or ())) for each in (workspace._sizes, sizes))
                raise ValueError(f"workspace: it is for {had} variables, but this problem has {has}. Use a new one")
        kept, workspace._kept = workspace._kept, Kept(lasts=True)
        kept.conclude(workspace._kept.analysis)  # This frees the matrices of the last solve.
        yield kept
        workspace._kept, workspace._sizes = kept, sizes
    finally:
        if held:
            workspace._lock.release()
