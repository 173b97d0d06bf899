"""Forward differentiation to second order, for many copies of one small formula at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Union

import numpy as np

from sparsetr.problems.problem import Vector

Operand = Union["Jet", Vector, float]

SERIES_RADIUS = 1.0  # SqpStep it, the closed forms of the derivatives of sinh(t) / t lose digits.
SERIES_DEGREE = 22  # 1 / 23! is far below round-off.


@dataclass(frozen=True, eq=False)
class Jet:
    """Values, with their first and second derivatives by a formula's few arguments.

    The last axis of each array runs over the copies of the formula, or has length one where they agree.
    Derivatives that are not wanted have leading axes of length zero, and so cost nothing.
    """

    value: Vector
    gradient: Vector
    hessian: Vector

    __array_ufunc__ = None  # Makes ``array * jet`` come here.

    @staticmethod
    def arguments(values: Vector, order: int) -> list["Jet"]:
        """Return one independent variable for each row of `values`, carrying derivatives up to `order`."""
        count = len(values)
        first, second = count * (order >= 1), count * (order >= 2)
        units, flat = np.eye(count)[:, :first, None], np.zeros((second, second, 1))
        return [Jet(row, unit, flat) for row, unit in zip(values, units, strict=True)]

    def __add__(self, other: Operand) -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)
        return Jet(self.value + other, self.gradient, self.hessian)

    def __mul__(self, other: Operand) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.gradient * other, self.hessian * other)
        return Jet(
            self.value * other.value,
            self.gradient * other.value + other.gradient * self.value,
            self.hessian * other.value + other.hessian * self.value + (self._outer(other) + other._outer(self)),
        )

    def __radd__(self, other: Operand) -> "Jet":
        return self + other

    def __rmul__(self, other: Operand) -> "Jet":
        return self * other

    def __sub__(self, other: Operand) -> "Jet":
        return self + other * -1.0

    def __rsub__(self, other: Operand) -> "Jet":
        return self * -1.0 + other

    def __pow__(self, power: int) -> "Jet":
        t, lowered = self.value, self.value ** (power - 2)
        return self.chain(lowered * t * t, power * lowered * t, power * (power - 1) * lowered)

    def chain(self, value: Vector, slope: Vector, curvature: Vector) -> "Jet":
        """Apply a function of one variable, given by its value and derivatives at `self.value`."""
        return Jet(value, slope * self.gradient, slope * self.hessian + curvature * self._outer(self))

    def _outer(self, other: "Jet") -> Vector:
        wanted = len(self.hessian)
        return self.gradient[:wanted, None] * other.gradient[None, :wanted]


Formula = Callable[..., Jet]


def exp(jet: Jet) -> Jet:
    value = np.exp(jet.value)
    return jet.chain(value, value, value)


def log(jet: Jet) -> Jet:
    return jet.chain(np.log(jet.value), 1 / jet.value, -1 / jet.value**2)


def tan(jet: Jet) -> Jet:
    value = np.tan(jet.value)
    return jet.chain(value, 1 + value**2, 2 * value * (1 + value**2))


def abs_power(jet: Jet, power: float) -> Jet:
    """Return |t|**power, for a power of at least 2."""
    t, lowered = jet.value, np.abs(jet.value) ** (power - 2)
    return jet.chain(lowered * t * t, power * lowered * t, power * (power - 1) * lowered)


def sinhc(jet: Jet) -> Jet:
    """Return sinh(t) / t, which is smooth at zero."""
    near = np.abs(jet.value) < SERIES_RADIUS
    small, large = np.where(near, jet.value, 0.0), np.where(near, SERIES_RADIUS, jet.value)
    degrees = np.arange(SERIES_DEGREE + 1)
    series = np.polynomial.Polynomial((degrees % 2 == 0) / np.cumprod(degrees + 1.0))
    value = np.sinh(large) / large
    slope = (np.cosh(large) - value) / large
    closed = (value, slope, value - 2 * slope / large)
    return jet.chain(*(np.where(near, series.deriv(order)(small), closed[order]) for order in range(3)))
