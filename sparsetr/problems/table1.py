"""The 17 functions behind Table 1 of Li's report (Cornell TR 93-1385).

They are those of Conn, Gould and Toint, Math. Comp. 50 (1988), as far as they can be rebuilt from later
collections. Some starts, bounds and constants, and the default sizes, are not confirmed by that paper, so
counts on these problems compare with published ones only roughly.

Each function returns a `Family`, from which variants.py makes the problems U and C. Indices here start at 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from sparsetr.problems.checks import require_at_least, require_multiple
from sparsetr.problems.elements import Elements
from sparsetr.problems.jets import Formula, Jet, abs_power, exp, log, sinhc, tan
from sparsetr.problems.problem import Vector

LOOSE_BOUND = 100.0  # The published bound, where a problem states no other.
BROYDEN_POWER = 7 / 3  # Of the A variants: twice differentiable, with a singular Hessian at the solution.
LOG_GUARD = 1e-100  # Keeps log(x^2) and its derivatives finite at zero, and changes f by less than itself.
NEWTON_STEPS = 20  # Ample for each reference solution to reach round-off, at any n.


@dataclass(frozen=True)
class Family:
    """f = constant + the sum of the elements + (the sum of x - solution over `summed`)^2."""

    elements: list[Elements]
    start: Vector
    solution: Callable[[], Vector]  # A minimiser, found without the solver under test.
    constant: float = 0.0
    lower: ArrayLike = -LOOSE_BOUND
    upper: ArrayLike = LOOSE_BOUND
    summed: slice | None = None


def genrose(n: int = 8) -> Family:
    """Rosenbrock's valley, chained"""
    require_at_least("n", n, 2)
    valley = Elements(n, lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, range(n - 1), (0, 1))
    return Family([valley], _repeat([1], n, head=[-1.2, 1, -1.2]), lambda: np.ones(n), constant=1)


def gensing(n: int = 20) -> Family:
    """Powell's singular function, in blocks"""
    return _singular(n, stride=4)


def chainsing(n: int = 20) -> Family:
    """Powell's singular function, chained"""
    return _singular(n, stride=2)


def degensing(n: int = 20) -> Family:
    """Powell's singular function, chained, with degenerate bounds"""
    family = chainsing(n)
    position = np.arange(1, n + 1)
    bounded, from_above = position % 3 == 0, position % 4 == 2
    lower, upper = np.where(bounded & ~from_above, 0, -LOOSE_BOUND), np.where(bounded & from_above, 0, LOOSE_BOUND)
    return Family(family.elements, family.start, family.solution, lower=lower, upper=upper)


def genwood(n: int = 8) -> Family:
    """Wood's function, in blocks"""
    return _wood(n, stride=4)


def chainwood(n: int = 8) -> Family:
    """Wood's function, chained"""
    return _wood(n, stride=2)


def broyden1a(n: int = 30) -> Family:
    """Broyden's tridiagonal equations, to the power 7/3"""
    return _equations(n, _tridiagonal, range(-1, 2), BROYDEN_POWER)


def broyden1b(n: int = 30) -> Family:
    """Broyden's tridiagonal equations, squared"""
    return _equations(n, _tridiagonal, range(-1, 2), 2)


def broyden2a(n: int = 30) -> Family:
    """Broyden's banded equations, to the power 7/3"""
    return _equations(n, _banded, range(-5, 2), BROYDEN_POWER)


def broyden2b(n: int = 30) -> Family:
    """Broyden's banded equations, squared"""
    return _equations(n, _banded, range(-5, 2), 2)


def tointbroy(n: int = 30) -> Family:
    """Toint's seven-diagonal variant of Broyden's function"""
    require_multiple("n", n, 2)
    family = broyden1a(n)
    (near,) = family.elements
    far = Elements(n, lambda a, b: abs_power(a + b, BROYDEN_POWER), range(n // 2), (0, n // 2))

    def solution() -> Vector:  # The local minimiser nearest the start. There are lower ones.
        return _root(
            lambda x: near.gradient(x) + far.gradient(x),
            lambda x: near.hessian(x) + far.hessian(x),
            family.start,
        )

    return Family([near, far], family.start, solution, constant=1)


def cragglevy(n: int = 8) -> Family:
    """Cragg and Levy's function, in blocks"""

    def block(a: Jet, b: Jet, c: Jet, d: Jet) -> Jet:
        return (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + tan(c - d) ** 4 + a**8 + (d - 1) ** 2

    return Family([_blocks(n, block, 4, 4)], _repeat([2], n, head=[1]), lambda: _repeat([0, 1, 1, 1], n))


def augmlagn(n: int = 15) -> Family:
    """An augmented Lagrangian of Powell's five-variable problem, in blocks"""

    def block(a: Jet, b: Jet, c: Jet, d: Jet, e: Jet) -> Jet:
        sphere = a**2 + b**2 + c**2 + d**2 + e**2 - 10 + 0.002008
        penalty = sphere**2 + (b * c - 5 * d * e + 0.0019) ** 2 + (a**3 + b**3 + 1 + 0.000261) ** 2
        return exp(a * b * c * d * e) + 10 * penalty

    def solution() -> Vector:
        one = _blocks(5, block, 5, 5)
        return _repeat(_root(one.gradient, one.hessian, np.array([-1.717, 1.596, 1.827, -0.764, -0.764])), n)

    blocks = _blocks(n, block, 5, 5)
    start = _repeat([-1, -1, 2, -1, -1], n, head=[-2, 2, 2, -1, -1])
    return Family([blocks], start, solution, constant=1, lower=-2.3, upper=2.3)


def brown1(n: int = 20) -> Family:
    """Brown's first function, whose Hessian is dense"""
    pairs = _blocks(n, lambda a, b: 0.001 * (a - 3) ** 2 - (a - b) + exp(20 * (a - b)), 2, 2)
    solution = _repeat([3, 3 + np.log(20) / 20], n)
    return Family([pairs], _repeat([0, -1], n), lambda: solution, lower=-1, upper=4, summed=slice(0, n, 2))


def brown3(n: int = 20) -> Family:
    """Brown's third function, which overflows inside the box"""

    def power(base: Jet, exponent: Jet) -> Jet:
        return base**2 * exp(exponent**2 * log(base**2 + LOG_GUARD))

    pairs = _blocks(n, lambda a, b: power(a, b) + power(b, a), 2, 1)
    return Family([pairs], _repeat([-1, 1], n), lambda: np.zeros(n))


def bvp(n: int = 10) -> Family:
    """A discrete boundary value problem, as least squares"""
    require_at_least("n", n, 1)
    h = 1 / (n + 1)
    t = h * np.arange(1.0, n + 1)

    def residual(before: Jet, here: Jet, after: Jet) -> Jet:
        return (here - before) + (here - after) + h**2 / 2 * (here + t + 1) ** 3

    equations = Elements(n, residual, range(n), range(-1, 2))
    squares = Elements(n, lambda *x: residual(*x) ** 2, range(n), range(-1, 2))
    start = t * (t - 1)
    return Family(
        [squares],
        start,
        lambda: _root(equations.values, equations.jacobian, start),
        lower=-n / 5,
        upper=n / 5,
    )


def var(n: int = 20) -> Family:
    """A discrete variational problem with an exponential source"""
    require_at_least("n", n, 5)  # Below that, the bounds cut off the minimiser.
    h = 1 / (n + 1)
    t = h * np.arange(1.0, n + 1)

    def interval(a: Jet, b: Jet) -> Jet:
        mean_exponential = exp(0.5 * (a + b)) * sinhc(0.5 * (b - a))  # (e^b - e^a) / (b - a)
        return (n + 1) * (b - a) ** 2 - 6.8 * h * mean_exponential

    energy = Elements(n, interval, range(-1, n), (0, 1))
    start = 0.1 * t * (1 - t)
    return Family([energy], start, lambda: _root(energy.gradient, energy.hessian, start), lower=-n / 5, upper=n / 5)


FAMILIES: tuple[Callable[[int], Family], ...] = (
    *(genrose, gensing, chainsing, degensing, genwood, chainwood, broyden1a, broyden1b, broyden2a, broyden2b),
    *(tointbroy, cragglevy, augmlagn, brown1, brown3, bvp, var),
)


def _singular(n: int, stride: int) -> Family:
    def block(a: Jet, b: Jet, c: Jet, d: Jet) -> Jet:
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    return Family([_blocks(n, block, 4, stride)], _repeat([3, -1, 0, 1], n), lambda: np.zeros(n))


def _wood(n: int, stride: int) -> Family:
    def block(a: Jet, b: Jet, c: Jet, d: Jet) -> Jet:
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2

    blocks = _blocks(n, block, 4, stride)
    return Family([blocks], _repeat([-2, 0], n, head=[-3, -1, -3, -1]), lambda: np.ones(n), constant=1)


def _tridiagonal(before: Jet, here: Jet, after: Jet) -> Jet:
    return (3 - 2 * here) * here - before - 2 * after + 1


def _banded(*band: Jet) -> Jet:
    here = band[-2]
    return (2 + 5 * here**2) * here + 1 - sum(x * (1 + x) for x in band)


def _equations(n: int, residual: Formula, band: range, power: float) -> Family:
    require_at_least("n", n, 2)
    equations = Elements(n, residual, range(n), band)
    powers = Elements(n, lambda *x: abs_power(residual(*x), power), range(n), band)
    start = _repeat([-1], n)
    return Family([powers], start, lambda: _root(equations.values, equations.jacobian, start), constant=1)


def _blocks(n: int, formula: Formula, width: int, stride: int) -> Elements:
    require_at_least("n", n, width)
    require_multiple("n", n, stride)
    return Elements(n, formula, range(0, n - width + 1, stride), range(width))


def _repeat(pattern: ArrayLike, n: int, head: ArrayLike = ()) -> Vector:
    """Return the first n entries of `head` followed by `pattern` over and over."""
    return np.concatenate([head, np.resize(pattern, n)], dtype=np.float64)[:n]


def _root(equations: Callable[[Vector], Vector], jacobian: Callable[[Vector], csr_array], x: Vector) -> Vector:
    """Plain Newton, from a start at which it is known to converge."""
    for _ in range(NEWTON_STEPS):
        x = x - spsolve(jacobian(x), equations(x))
    return x
