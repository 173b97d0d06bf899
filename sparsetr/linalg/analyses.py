"""The work that depends on a sparsity pattern alone, and so serves every matrix that has it."""

from dataclasses import dataclass, field

from sparsetr.linalg.numbering import Reordering
from sparsetr.linalg.supernodal import SymbolicCholesky


@dataclass(frozen=True)
class Analyses:
    """Each list holds at most one item, which is replaced when a matrix does not fit it.

    Attributes
    ----------
    hessian, hess_approx
        The orderings of these two for the cache.
    cholesky, saddle
        The symbolic factorisations of the preconditioning matrix, and of the Newton system under constraints.
    """

    hessian: list[Reordering] = field(default_factory=list)
    hess_approx: list[Reordering] = field(default_factory=list)
    cholesky: list[SymbolicCholesky] = field(default_factory=list)
    saddle: list[SymbolicCholesky] = field(default_factory=list)
