"""The runs by which a part is judged: the benchmarks' problems, at sizes that take seconds."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import cycle

import energies
import hard_quadratics
import numpy as np
import scipy.sparse as sp
from inputs import cutest_sets, fields, fields_held
from inputs.disguises import DECADES, FIT_ROUTES, KINDS, ROUTES, Disguise, judged, second_opinion
from inputs.nist import regressions
from inputs.sif import Sif

from sparsetr import least_squares, problems
from sparsetr.problems.problem import box, quadratic_problem

MOST_TERMS = 50  # In a CUTEst problem. The others would take most of the time.
MOST_ITERATIONS, MOST_CALLS = 200, 3000
TIME_CAP = 3  # Processor seconds. A run with every part in it takes under half of that.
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


@contextmanager
def time_cap() -> Iterator[None]:
    """Raises TimeoutError in a run that has lost its way."""

    def expire(*_):
        raise TimeoutError

    signal.signal(signal.SIGVTALRM, expire)
    signal.setitimer(signal.ITIMER_VIRTUAL, TIME_CAP)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def runs() -> dict[tuple[str, str], Callable[[], Outcome]]:
    """Each run, under the names of its suite and of itself."""
    return _cutest() | _fits() | _race() | _meshes()


def load_kernels() -> None:
    """Run the suites that compile the most, so that no time cap counts the compiler."""
    for run in (_race() | _meshes()).values():
        run()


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
        return Outcome(False, False, 0)
    for least in minima:
        row = judged(disguise, result, lambda problem, x, least=least: least)
        if abs(row["gain"]) <= row["allowed"]:
            break
    else:
        row = judged(disguise, result, second_opinion)
        if row["minimum"]:
            minima.append(row["f"] - row["gain"])
    return Outcome(row["minimum"], not row["minimum"], row["calls"])


def _fits() -> dict:
    def run(regression, start, jac):
        result = least_squares(regression.residuals, start, jac)
        right = regression.digits(result.x) >= 4
        return Outcome(result.success and right, False, result.nfev + result.njev)

    return {
        ("NIST", f"{name} {k + 1} {route}"): partial(run, regression, start, jac)
        for name, regression in regressions().items()
        for k, start in enumerate(regression.starts)
        for route, jac in (("jacobian", regression.jacobian), ("differences", "2-point"))
    }


def _race() -> dict:
    def run(build, **route):
        result = build().solve(hess=None, maxiter=MOST_CALLS, **{"hess_approx": None} | route)
        return Outcome(result.success, False, result.njev + result.nhev)

    routes = {"gradient": {"hessp": None}, "loosely": {"tol": 1e-3}, "products": {"subproblem": "subspace"}}
    found = {("race", f"{name} {way}"): partial(run, RACE[name], **routes[way]) for name in RACE for way in routes}
    for name in "few_views", "classifier", "contact", "poisson_control":
        found["race", f"{name} rescaled"] = partial(run, partial(_rescaled, RACE[name]), hessp=None)
    for name in MEMBRANES[:3]:
        build = partial(problems.get, name, grid=60)
        found["race", f"{name} products"] = partial(run, build, subproblem="subspace")
        found["race", f"{name} hess_approx"] = partial(run, build, hess_approx=build().quadratic[0])
    return found


def _rescaled(build: Callable[[], problems.Problem]) -> problems.Problem:
    plain = build()
    unit = 10 ** np.random.default_rng(0).uniform(-DECADES / 2, DECADES / 2, plain.x0.size)
    start, bounds = unit * plain.x0, box(unit * plain.bounds.lb, unit * plain.bounds.ub, unit.shape)
    return problems.Problem(
        "rescaled", lambda y: plain.fun(y / unit), lambda y: plain.jac(y / unit) / unit, start, bounds
    )


def _obstacle_on_a_line(n: int, order: int, load: float, depth: float) -> problems.Problem:
    """A string or a beam under its own weight, above a wavy floor."""
    t = np.linspace(0, 1, n + 2)[1:-1]
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1.0) ** 2
    matrix, floor = sp.csr_array(second if order == 1 else second @ second), 0.1 * np.sin(20 * t) - depth
    return quadratic_problem("line", matrix, np.full(n, load), 0 * t, box(floor, np.inf, (n,)), None)


def _kernel_fit(n: int) -> problems.Problem:
    """Nonnegative weights of overlapping bells: dense, and with a condition number of 1e10."""
    t = np.linspace(0, 1, n)
    bells, data = np.exp(-50 * (t - t[:, None]) ** 2), np.abs(np.sin(7 * t)) + 0.1
    normal = bells @ bells
    matrix = sp.csr_array(normal + 1e-10 * np.linalg.norm(normal, 2) * np.eye(n))
    return quadratic_problem("kernel fit", matrix, -bells @ data, 1 + 0 * t, box(0, np.inf, (n,)), None)


def _floating_membrane(side: int) -> problems.Problem:
    """A membrane with free edges and a balanced load, whose Hessian is singular to round-off."""
    slopes = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    matrix, n = sp.csr_array(0.7 * sp.kronsum(slopes.T @ slopes, slopes.T @ slopes)), side**2
    load = matrix @ np.cos(3 * np.arange(n) / n)
    return quadratic_problem("floating", matrix, -load, np.zeros(n), box(-np.inf, np.inf, (n,)), None)


def _meshes() -> dict:
    def run(problem):
        result = problem.solve(maxiter=MOST_ITERATIONS)
        return Outcome(result.success, False, result.nit)

    grids = {name: grid // 2 for name, grid in hard_quadratics.GRIDS.items() if name != "deblurring"}
    quadratics = {name: hard_quadratics.build(name, grid) for name, grid in grids.items()}
    quadratics |= {name: problems.get(name, grid=150) for name in MEMBRANES}
    quadratics |= {"string": _obstacle_on_a_line(60_000, 1, 8.0, 0.5), "beam": _obstacle_on_a_line(3000, 2, 3e4, 0.2)}
    quadratics |= {f"kernel fit {n}": _kernel_fit(n) for n in (60, 400)}
    quadratics |= {f"floating membrane {side}": _floating_membrane(side) for side in (12, 24, 60)}
    nonlinear = energies.energies(80) | {"total_variation": problems.get("total_variation", grid=64)}
    return {
        (suite, name): partial(run, problem)
        for suite, group in (("quadratics", quadratics), ("energies", nonlinear))
        for name, problem in group.items()
    }
