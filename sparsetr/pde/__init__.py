"""Problems constrained by a discretised PDE, reduced to bound-constrained problems in the control."""

from sparsetr.pde.reduced import ReducedProblem
from sparsetr.pde.transient import TransientProblem

__all__ = ["ReducedProblem", "TransientProblem"]
