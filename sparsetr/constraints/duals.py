"""What a constrained run carries from one iteration to the next, beyond the state of every run."""

from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.forming import FEW_PRODUCTS
from sparsetr.constraints.scales import Scales
from sparsetr.differences.jacobian import JacobianSteps

# Multipliers that are this many times the size of f show that it is the violation that is being minimised.
DOMINANT = 1e3
# A run may be cycling if its error has not fallen for so many iterations.
CYCLE = 30


@dataclass(slots=True)
class Duals:
    """The multipliers, and the parameters of the subproblem, the merit function and the stopping test.

    Attributes
    ----------
    noise, noise_measured
        The noise level of each row, and whether it has been measured.
    penalty
        The weight of the violation in the merit function.
    damping
        The multiple of 1 / size^2 that is added to the Hessian, to keep the step near the trust region.
    elastic
        Whether the linear rows have been found inconsistent, so that they give way as the others do.
    least_error, unimproved
        The least error in the optimality conditions, and the iterations since that has fallen.
    stagnant, restarts
        The iterations since the last progress of any kind, and the number of restarts.
    ray
        The latest direction along which a subproblem was unbounded.
    products
        The most products that a subproblem has taken.
    columns
        The steps of the differences, for each constraint that has no `jac`.
    """

    multipliers: Vector
    noise: Vector
    scales: Scales
    noise_measured: bool = False
    penalty: float = 0.0
    damping: float = 0.0
    elastic: bool = False
    least_error: float = np.inf
    unimproved: int = 0
    stagnant: int = 0
    restarts: int = 0
    ray: Vector | None = None
    products: int = FEW_PRODUCTS
    columns: list[JacobianSteps] = field(default_factory=list)

    def set_multipliers(self, y: Vector) -> None:
        self.multipliers = y

    def set_penalty(self, penalty: float) -> None:
        self.penalty = penalty

    def set_damping(self, damping: float) -> None:
        self.damping = damping

    def make_elastic(self) -> None:
        self.elastic = True

    def note_noise(self, noise: Vector) -> None:
        self.noise, self.noise_measured = noise, True

    def note_ray(self, ray: Vector) -> None:
        self.ray = ray

    def note_products(self, products: int) -> None:
        self.products = max(self.products, products)

    def note_columns(self, columns: list[JacobianSteps]) -> None:
        self.columns = columns

    @property
    def force(self) -> float:
        """The root mean square of the multipliers, as a change of f."""
        return np.linalg.norm(self.multipliers * self.scales.rows) / np.sqrt(self.multipliers.size)

    @property
    def may_cycle(self) -> bool:
        return self.unimproved > CYCLE

    @property
    def steady(self) -> bool:
        """Whether the merit function must stay as it is, so that the run cannot cycle.

        Its penalty and its scales otherwise follow the iterates down as well as up, which takes fewer steps.
        """
        return self.may_cycle or self.force > DOMINANT * self.scales.f

    def count_iteration(self, error: float, descended: bool, counts: bool) -> None:
        """An iteration makes progress if it lowers the least error or has `descended`. Otherwise, it may count."""
        # Beside a singular bound the error is large, and falls slowly.
        improved = error < self.least_error * (0.98 if error > 1e-4 else 0.5)
        self.least_error, self.unimproved = (error, 0) if improved else (self.least_error, self.unimproved + 1)
        self.stagnant = 0 if improved or descended else self.stagnant + counts

    def restart(self) -> None:
        self.stagnant, self.damping, self.restarts = 0, 0.0, self.restarts + 1
