"""Small fits in the units that their users would choose. The data are exact, so the answer is `truth`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds

import sparsetr

ROUTES = ("hess", "hessp", "gradient", "jacobian", "differences")


@dataclass(frozen=True)
class Fit:
    """`model` accepts complex parameters. `widths` is the change of each parameter that matters."""

    name: str
    model: Callable
    truth: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    widths: np.ndarray
    is_fit = True

    def residuals(self, x):
        return self.model(x) - self.model(self.truth)

    def jacobian(self, x):
        return np.column_stack([self.model(x + 1j * h).imag / h.sum() for h in np.diag(1e-20 * self.widths)])

    def fun(self, x):
        return self.residuals(x) @ self.residuals(x) / 2

    def jac(self, x):
        return self.residuals(x) @ self.jacobian(x)

    def hess(self, x):
        return self.jacobian(x).T @ self.jacobian(x)

    def solve(self, route, **options):
        with np.errstate(all="ignore"):
            if route in ("jacobian", "differences"):
                jac = self.jacobian if route == "jacobian" else "2-point"
                return sparsetr.least_squares(self.residuals, self.x0, jac, (self.lower, self.upper), **options)
            options |= {"hess": {"hess": self.hess}, "hessp": {"hessp": lambda x, v: self.hess(x) @ v}}.get(route, {})
            return sparsetr.minimize(self.fun, self.x0, jac=self.jac, bounds=Bounds(self.lower, self.upper), **options)

    def error(self, x):
        return np.abs((x - self.truth) / self.widths).max()


def fit(name, model, truth, x0, lower=0.0, upper=np.inf, widths=None):
    truth = np.array(truth, dtype=float)
    vectors = x0, lower, upper, np.abs(truth) if widths is None else widths
    return Fit(name, model, truth, *(np.full(truth.size, vector, dtype=float) for vector in vectors))


METRES = np.linspace(4.9e-7, 5.2e-7, 60)
UNIX_SECONDS = 1.7e9 + np.linspace(0, 3e4, 40)
MOLAR = np.logspace(-11, -4, 30)
STRAIN = np.linspace(0, 0.05, 50)
CAESIUM = 9_192_631_770.0
HERTZ = CAESIUM + np.linspace(-40, 40, 80)
SYMMETRIC = np.linspace(-3, 3, 31)

FITS = [
    fit(
        "peak in metres",
        lambda p: p[0] * np.exp(-(((METRES - p[1]) / p[2]) ** 2)) + p[3],
        [3000, 5.05e-7, 4e-9, 200],
        [2000, 5.03e-7, 6e-9, 0],
        widths=[3000, 4e-9, 4e-9, 3000],
    ),
    fit("line through Unix times", lambda p: p[0] + p[1] * UNIX_SECONDS, [-3.4e5, 2e-4], [0, 0], -np.inf),
    fit(
        "dose and response",
        lambda p: p[0] + p[1] / (1 + (p[2] / MOLAR) ** p[3]),
        [120, 4e4, 3e-8, 1.3],
        [0, 1e4, 1e-6, 1],
        upper=[np.inf, np.inf, np.inf, 5],
    ),
    fit(
        "hardening in pascals",
        lambda p: p[0] + p[1] * (1 - np.exp(-p[2] * STRAIN)) + p[3] * STRAIN,
        [2.5e8, 1.2e8, 90, 8e8],
        [1e8, 1e8, 30, 0],
    ),
    fit(
        "narrow line at a high frequency",
        lambda p: p[0] / (1 + ((HERTZ - p[1]) / p[2]) ** 2),
        [3e-12, CAESIUM + 3, 7],
        [1e-12, CAESIUM, 15],
        widths=[3e-12, 7, 7],
    ),
    fit(
        "centre whose slope is round-off",
        lambda p: p[0] * np.exp(-p[1] * (SYMMETRIC - 1e5 * p[2]) ** 2),
        [4e5, 1.0, 0.0],
        [3e5, 1e-1, 0.0],
        -np.inf,
        widths=[4e5, 1.0, 1e-5],
    ),
]
