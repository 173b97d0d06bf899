"""What a `Workspace` answers after a converged solve, in the user's own variables."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from threading import RLock
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import EPS, Indices, Matrix, Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import BadHessian
from sparsetr.sensitivity.laplace import LowRankLaplace
from sparsetr.sensitivity.minimiser import Minimiser
from sparsetr.sensitivity.null_space import DenseInverse
from sparsetr.sensitivity.projected_cg import ProjectedCG
from sparsetr.sensitivity.reduced_hessian import ReducedHessian

# Up to so many free variables, forming H takes no more products than two or three solves by CG would.
FORMED_FOR_SOLVES = 30
# Up to so many, dense algebra takes a moment, and forming H about as many products as an update of low rank.
SMALL = 500
# Beyond so many, dense matrices take gigabytes.
LARGEST_DENSE = 5000
# The user is told if the errors of H may change its inverse by this fraction.
DOUBTFUL = 0.01

INACCURATE = (
    "The Hessian is known so roughly, for its condition, that its inverse may be wrong by {:.0%}. "
    "Give exact derivatives, in double precision."
)
KINK = (
    "{} active with a multiplier of zero, so the answer has a kink there. "
    "The side on which they stay active has been taken."
)


@dataclass(frozen=True)
class Presentation:
    """How the user sees the solver's variables.

    Attributes
    ----------
    basis
        The matrix T of a substitution x = Tz, if the solver has worked on z.
    shaped
        Gives a flat vector the shape or the structure of x0.
    surroundings
        Gives the context in which the user's functions can be called once the solve has returned.
    precision
        The machine epsilon of the type in which they work.
    """

    basis: Matrix | None = None
    shaped: Callable[[Vector], Any] = lambda flat: flat
    surroundings: Callable[[], AbstractContextManager[Any]] = nullcontext
    precision: float = EPS


class Analysis:
    """Nothing is computed until it is asked for. `Workspace` documents the methods."""

    def __init__(self, minimiser: Callable[[], Minimiser], presentation: Presentation) -> None:
        self._find_minimiser, self._presentation, self._lock = minimiser, presentation, RLock()
        self._reduced: dict[bool, ReducedHessian] = {}
        self._solvers: dict[bool, DenseInverse | ProjectedCG] = {}
        self._gaussian: tuple[tuple[float, bool], DenseInverse | LowRankLaplace] | None = None
        self.rank: int | None = None

    def present(self, **changes: Any) -> None:
        """Replace fields of the `Presentation`, as an adapter does."""
        self._presentation = replace(self._presentation, **changes)

    def inverse_hessian(self, tol: float, gauss_newton: bool) -> LinearOperator:
        with self._working(gauss_newton) as reduced:
            if gauss_newton not in self._solvers:
                limit = SMALL if isinstance(reduced.hessian, AssembledHessian) else FORMED_FOR_SOLVES
                self._solvers[gauss_newton] = (DenseInverse if reduced.size <= limit else ProjectedCG)(reduced)
        self._warn(reduced)
        solver, free, basis = self._solvers[gauss_newton], self._minimiser.free, self._presentation.basis

        def product(b: Vector) -> Vector:
            with reduced.space.ranks.together():
                if np.iscomplexobj(b) or not np.isfinite(b := np.ascontiguousarray(np.ravel(b), float)).all():
                    raise ValueError("inverse_hessian: the vector must be real and finite")
            b = free.restrict(b if basis is None else b @ basis)
            if isinstance(solver, DenseInverse):
                return self._outward(solver.solve(b))
            with self._working(gauss_newton):
                return self._outward(solver.solve(b, tol))

        return LinearOperator((free.full_size,) * 2, product, product, dtype=np.float64)

    def variances(self, tol: float, gauss_newton: bool) -> Any:
        gaussian, free, basis = self._laplace(tol, gauss_newton), self._minimiser.free, self._presentation.basis
        variances = free.extend(gaussian.variances())
        if basis is not None:  # A variable that the substitution has replaced is a linear function a'z of the others.
            for i in np.flatnonzero(np.diff(basis.indptr) > 1):
                a = free.restrict(basis[[i]].toarray()[0])
                variances[i] = self._minimiser.scaled.space.dot(a, gaussian.solve(a))
        return self._presentation.shaped(variances)

    def samples(self, count: int, seed: Any, tol: float, gauss_newton: bool) -> Any:
        entropy, gaussian = np.random.default_rng(seed).integers(2**63), self._laplace(tol, gauss_newton)
        minimiser, basis = self._minimiser, self._presentation.basis
        rng = np.random.default_rng(minimiser.scaled.space.ranks.gather(entropy)[0])
        x = minimiser.free.point(minimiser.point.x)
        x = x if basis is None else basis @ x
        draws = [self._presentation.shaped(x + self._outward(gaussian.sample(rng))) for _ in range(count)]
        return np.array(draws) if isinstance(draws[0], np.ndarray) else draws

    def sides(self) -> Indices:
        """Return -1 or 1 for each variable that stays on its lower or upper bound as the problem changes, or else 0.

        A fixed variable counts as at the bound that the negative gradient points to.
        """
        if False not in self._reduced:
            with self._working(gauss_newton=False):
                pass
        minimiser, side = self._minimiser, self._reduced[False].active.side.astype(int)
        return minimiser.free.extend(side, np.where(minimiser.point.full_gradient < 0, 1, -1))

    @cached_property
    def _minimiser(self) -> Minimiser:
        return replace(self._find_minimiser(), precision=self._presentation.precision)

    def _outward(self, vector: Vector) -> Vector:
        full, basis = self._minimiser.free.extend(vector), self._presentation.basis
        return full if basis is None else basis @ full

    def _laplace(self, tol: float, gauss_newton: bool) -> DenseInverse | LowRankLaplace:
        """Return the Gaussian whose covariance is the inverse of H. The latest is kept."""
        if self._gaussian is None or self._gaussian[0] != (tol, gauss_newton):
            self._gaussian = self.rank = None
            with self._working(gauss_newton) as reduced:
                self._gaussian = (tol, gauss_newton), self._new_gaussian(reduced, tol)
        self._warn(self._reduced[gauss_newton], stacklevel=5)
        return self._gaussian[1]

    def _new_gaussian(self, reduced: ReducedHessian, tol: float) -> DenseInverse | LowRankLaplace:
        hessian, affordable = reduced.hessian, reduced.size <= LARGEST_DENSE
        if reduced.size <= SMALL or (affordable and (not tol or reduced.jacobian.shape[0] > SMALL)):
            return DenseInverse(reduced)
        if isinstance(hessian, AssembledHessian):  # It serves as its own prior, so only a jitter needs an update.
            dense = affordable and reduced.jacobian.shape[0]
            return DenseInverse(reduced) if dense else LowRankLaplace(reduced, hessian, 1e-7)
        if (prior := self._minimiser.prior()) is not None:
            gaussian = LowRankLaplace(reduced, prior, tol)
            self.rank = gaussian.rank
            return gaussian
        if affordable:
            return DenseInverse(reduced)
        raise ValueError(
            f"variances and samples of {reduced.size} free variables need a matrix. "
            "Solve with the prior's Hessian as hess_approx, or with a matrix from hess"
        )

    @contextmanager
    def _working(self, gauss_newton: bool) -> Iterator[ReducedHessian]:
        """Yield H, with the user's model at the minimiser. Threads may run until the block ends."""
        with self._lock, np.errstate(all="ignore"), self._presentation.surroundings():
            minimiser, reduced = self._minimiser, self._reduced.get(gauss_newton)
            if gauss_newton and minimiser.gauss_newton is None:
                raise ValueError("gauss_newton: the last solve was no sum of squares, and had no such matrix")
            space, calls_user = minimiser.scaled.space, reduced is None or reduced.calls_user
            try:
                with space.pool.reopened():
                    if calls_user and not minimiser.unchanged():
                        raise RuntimeError(
                            "workspace: f no longer has the value that it had at the answer, so the problem has "
                            "changed since the solve. Solve it again"
                        )
                    if reduced is None:
                        routes = (minimiser.gauss_newton,) if gauss_newton and minimiser.gauss_newton else None
                        reduced = self._reduced[gauss_newton] = ReducedHessian(minimiser, routes or minimiser.routes)
                    yield reduced
                    if reduced.moves_model:
                        minimiser.unchanged()  # This takes a stateful model back to the minimiser.
            except BadHessian:
                raise LinAlgError("the Hessian at the answer is not finite") from None
            finally:
                space.release()

    def _warn(self, reduced: ReducedHessian, stacklevel: int = 4) -> None:
        if count := reduced.active.weakly_active:
            subject = "1 bound or constraint is" if count == 1 else f"{count} bounds or constraints are"
            warnings.warn(KINK.format(subject), OptimizeWarning, stacklevel=stacklevel)
        if reduced.uncertainty > DOUBTFUL:
            warnings.warn(INACCURATE.format(reduced.uncertainty), OptimizeWarning, stacklevel=stacklevel)
