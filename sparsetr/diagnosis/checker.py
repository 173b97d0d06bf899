"""The calls that test a gradient and its Hessians."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.checks import is_operator
from sparsetr.diagnosis.excuses import Traverse, reconsidered
from sparsetr.diagnosis.findings import Finding, slope_finding, symmetry_finding
from sparsetr.diagnosis.integrals import PIECE_LENGTH, PIECES
from sparsetr.diagnosis.probes import Ray, plan_probes
from sparsetr.diagnosis.taylor import FEWEST_STEPS, RESOLVED, Comparison, compare_slope
from sparsetr.inputs.matrices import as_matrix, require_square
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.objectives.base import CountedObjective
from sparsetr.objectives.caller import Caller

# While f changes by less than this many roundings, the longest step was too short, and a longer one is tried.
VISIBLE = 1e3
# At most this many, each ten times the last: enough for an x of zeros whose unit is 1e10.
MOST_LONGER_STEPS = 10
# The shortest step is too long for a variable far smaller than the rest, if f then misses a change that would
# be far above round-off. This many shorter ones cover units from 1e-10 to 1e10 in one x.
MOST_SHORTER_STEPS = 14


class Checker:
    """The calls of one check, in an order that suits a stateful model: all of those at x, then the probes."""

    def __init__(
        self,
        objective: CountedObjective,
        args: tuple[Any, ...],
        free: FreeVariables,
        space: Space,
        caller: Caller,
        x: Vector,
    ) -> None:
        self._objective, self._args, self._free = objective, args, free
        self._space, self._caller = space, caller
        self._probes = plan_probes(x, free.box, space)
        self._x = self._probes.x
        evaluation = objective.evaluate(self._x)
        self._f = evaluation.f
        if not np.isfinite(self._f):
            raise self._not_finite("fun")
        point = evaluation.point()
        if point is None:
            raise self._not_finite("jac")
        self._g = point.g
        self._f_rounding = self._rounding(abs(self._f), self._g)

    def run(self, hessians: dict[str, Callable[..., Any]]) -> list[Finding]:
        rays, products = self._probes.rays, {}
        for name, function in hessians.items():
            product = self._operator(name, function, self._x)
            products[name] = [(product(ray.direction), product(ray.across)) for ray in rays]
        changes = [self._walk(ray, gradients=bool(hessians)) for ray in rays]
        slopes = [
            self._compare(self._g, ray.direction, steps, of_f, self._f_rounding)
            for ray, (steps, of_f, _) in zip(rays, changes, strict=True)
        ]
        findings = [slope_finding("jac", "fun", slopes)]
        for name, pairs in products.items():
            slopes, asymmetries = [], []
            for ray, (steps, _, of_g), (along, across) in zip(rays, changes, pairs, strict=True):
                rounding = self._rounding(self._space.norm(self._g * ray.across), across)
                slopes.append(self._compare(along, ray.across, steps, of_g, rounding))
                one, other = self._space.dots((along, ray.across), (across, ray.direction))
                terms = self._space.norm(along * ray.across) + self._space.norm(across * ray.direction)
                asymmetries.append(float(abs(one - other) / terms) if terms else 0.0)
            findings += [slope_finding(name, "jac", slopes), symmetry_finding(name, max(asymmetries), EPS)]
        if all(finding.verdict != "wrong" for finding in findings):
            return findings
        lines = [self._traverse(ray, aside, hessians) for ray, aside in zip(rays, rays[::-1], strict=True)]
        return reconsidered(findings, [line for line in lines if line], self._space.global_size)

    def _traverse(self, ray: Ray, aside: Ray, hessians: dict[str, Callable[..., Any]]) -> Traverse | None:
        """Sample f and its derivatives along a long line, or return None if a call fails.

        The line passes beside x, since an iterative solve is smooth along a line through zero.
        """
        space, line, d, across = self._space, Traverse(), ray.direction, ray.across
        for k in range(PIECES + 1):
            x = self._free.box.clip(self._x + PIECE_LENGTH * (k * d + aside.direction))
            if (point := self._objective.evaluate(x).point()) is None:
                return None
            line.claims["jac"].append((point.f, space.dot(point.g, d), space.norm(point.g * d)))
            for name, function in hessians.items():
                product = self._operator(name, function, x)
                image = product(d)
                line.claims[name].append((*space.dots((point.g, across), (image, across)), space.norm(image * across)))
                line.curvatures[name].append(space.dot(image, d))
                if not k:
                    missing = product(d + across) - product(across) - image
                    line.nonlinearity[name] = space.norm(missing * across) / line.claims[name][0][2]
        return line

    def _operator(self, name: str, function: Callable[..., Any], x: Vector) -> Callable[[Vector], Vector]:
        """H at x, the latest point. Unlike the solver, this accepts an unsymmetric matrix."""
        free, size = self._free, self._free.full_size

        def as_map(value: Any) -> Callable[[Vector], Any]:
            if is_operator(value):
                require_square(value.shape, name, size)
                return value.matvec
            if self._space.ranks.count > 1:
                raise ValueError("hess: across MPI ranks it must return a LinearOperator; or pass hessp")
            matrix = free.restrict_matrix(as_matrix(value, name, size))
            return lambda v: free.extend(matrix @ free.restrict(v))

        def by_hessp(v: Vector) -> Any:
            return function(free.point(x), v, *self._args)

        apply = by_hessp if name == "hessp" else self._caller.call(function, (free.point(x), *self._args), as_map)
        if self._space.any(apply is None) or apply is None:
            raise self._not_finite(name)

        def product(v: Vector) -> Vector:
            answer = self._caller.call(apply, (free.extend(v),), lambda w: free.restrict(as_vector(w, name, size)))
            if self._space.any(answer is None or not np.isfinite(answer).all()) or answer is None:
                raise self._not_finite(name)
            return answer

        return product

    def _walk(self, ray: Ray, gradients: bool) -> Vector:
        """Three rows: decreasing steps, and over each the change of f and of the gradient across the ray.

        Steps at which a callback fails are left out.
        """
        rows = [self._probe(ray, step, gradients) for step in self._probes.steps]
        for _ in range(MOST_LONGER_STEPS):
            longest, change, _ = rows[0]
            if not abs(change) < VISIBLE * self._f_rounding or 10 * longest >= ray.max_step:
                break
            rows.insert(0, self._probe(ray, 10 * longest, gradients))
        slope = self._space.dot(self._g, ray.direction)
        for _ in range(MOST_SHORTER_STEPS):
            shortest, change, _ = rows[-1]
            claimed = abs(slope * shortest)
            if claimed < VISIBLE**2 * self._f_rounding or abs(change - slope * shortest) < RESOLVED * claimed:
                break
            rows.append(self._probe(ray, shortest / 10, gradients))
        rows = [row for row in rows if np.isfinite(row).all()]
        if len(rows) < FEWEST_STEPS:
            raise ValueError(
                "fun or jac fails at nearly every point around x. Pass the bounds of where the model works, "
                "or test at another x"
            ) from self._caller.failure
        return np.transpose(rows)

    def _probe(self, ray: Ray, step: float, gradients: bool) -> tuple[float, float, float]:
        x = self._free.box.clip(self._x + step * ray.direction)
        evaluation = self._objective.evaluate(x)
        f = evaluation.f
        if not (gradients and np.isfinite(f)):
            return step, f - self._f, 0.0
        point = evaluation.point()
        return step, f - self._f, np.nan if point is None else self._space.dot(point.g - self._g, ray.across)

    def _compare(self, a: Vector, b: Vector, steps: Vector, changes: Vector, rounding: float) -> Comparison:
        """Judge the claim that a'b is the slope of a function with these changes."""
        return compare_slope(self._space.dot(a, b), self._space.norm(a * b), steps, changes, rounding)

    def _rounding(self, size: float, gradient: Vector) -> float:
        """Return the round-off in a function of this size and gradient: that of its value, and that of x."""
        return EPS * (size + self._space.dot(np.abs(gradient), np.abs(self._x)))

    def _not_finite(self, name: str) -> ValueError:
        """Return the error for a function that has failed at x. All ranks give the reason of the first that failed."""
        failure = self._caller.failure
        reasons = [text for text in self._space.ranks.gather(failure and str(failure)) if text]
        return ValueError(f"{name} failed at x: {reasons[0]}" if reasons else f"{name} is not finite at x")
