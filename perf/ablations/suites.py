"""The runs by which a part is judged: the benchmarks' problems, at sizes that take seconds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle

import energies
import hard_quadratics
import numpy as np
from inputs import cutest_sets, fields, fields_held
from inputs.disguises import FIT_ROUTES, KINDS, ROUTES, Disguise, judged, second_opinion
from inputs.sif import Sif

from sparsetr import problems

MOST_TERMS = 50  # In a CUTEst problem. The others would take most of the time.
MOST_ITERATIONS, MOST_CALLS = 200, 3000
RACE = {
    "few_views": partial(fields.few_views, 32, 10),
    "lasso": partial(fields.lasso, 120, 800),
    "factorisation": partial(fields.factorisation, 50, 40, 4),
    "logistic": partial(fields.logistic, 1000, 600),
    "entropy": partial(fields.entropy, 600, 10),
    "radiotherapy": partial(fields.radiotherapy, 24, 7),
    "contact": partial(fields.contact, 32),
    "classifier": partial(fields.classifier, 300),
    "traffic": partial(fields_held.traffic, 300, 160),
    "gravity": partial(fields_held.gravity, 24, 30),
    "ratings": partial(fields_held.ratings, 600, 6000),
    "emission_tomography": partial(problems.get, "emission_tomography", grid=24, views=24),
    "poisson_control": partial(problems.get, "poisson_control", grid=23),
    "coefficient_inversion": partial(problems.get, "coefficient_inversion", grid=15),
    "deblurring": partial(problems.get, "deblurring", grid=20),
}
MEMBRANES = "torsion", "obstacle", "bearing", "minimal_surface"


@dataclass(frozen=True)
class Outcome:
    solved: bool
    false_success: bool
    cost: int
    f: float


def runs() -> dict[tuple[str, str], Callable[[], Outcome]]:
    """Each run, under the names of its suite and of itself."""
    return _cutest() | _race() | _meshes()


def _cutest() -> dict:
    """Each problem by two routes as it stands, and in each disguise by one. The routes take turns."""
    found = {}
    small = [problem for problem in map(Sif, cutest_sets.bounded_and_fits()) if problem.terms <= MOST_TERMS]
    for turn, problem in enumerate(small):
        routes = cycle(np.roll(ROUTES + FIT_ROUTES * problem.is_fit, turn))
        minima: list[float] = []
        for kind, route in zip(("plain", *KINDS), routes, strict=False):
            suite = "CUTEst" if kind == "plain" else "disguised"
            found[suite, f"{problem.name} {kind} {route}"] = partial(_disguised, Disguise(problem, kind), route, minima)
    return found


def _disguised(disguise: Disguise, route: str, minima: list[float]) -> Outcome:
    """`minima` keeps the values that the slow second opinion has already confirmed."""
    result = disguise.solve(route, maxiter=MOST_ITERATIONS)
    if not result.success:
        return Outcome(False, False, 0, np.nan)
    for least in minima:
        row = judged(disguise, result, lambda problem, x, least=least: least)
        if abs(row["gain"]) <= row["allowed"]:
            break
    else:
        row = judged(disguise, result, second_opinion)
        if row["minimum"]:
            minima.append(row["f"] - row["gain"])
    return Outcome(row["minimum"], not row["minimum"], row["calls"], row["f"])


def _race() -> dict:
    def run(build, **route):
        problem = build()
        result = problem.solve(hess=None, hess_approx=None, jac=problem.jac, maxiter=MOST_CALLS, **route)
        return Outcome(result.success, False, result.njev + result.nhev, result.fun)

    routes = {"gradient": {"hessp": None}, "products": {"subproblem": "subspace"}}
    return {("race", f"{name} {way}"): partial(run, RACE[name], **routes[way]) for name in RACE for way in routes}


def _meshes() -> dict:
    def run(problem):
        result = problem.solve(maxiter=MOST_ITERATIONS)
        return Outcome(result.success, False, result.nit, result.fun)

    grids = {name: grid // 2 for name, grid in hard_quadratics.GRIDS.items() if name != "deblurring"}
    quadratics = {name: hard_quadratics.build(name, grid) for name, grid in grids.items()}
    quadratics |= {name: problems.get(name, grid=150) for name in MEMBRANES}
    nonlinear = energies.energies(80) | {"total_variation": problems.get("total_variation", grid=64)}
    return {
        (suite, name): partial(run, problem)
        for suite, group in (("quadratics", quadratics), ("energies", nonlinear))
        for name, problem in group.items()
    }
