"""What a small job waits for: compilation at the first solve, and a whole process after that.

Each job runs once with an empty NUMBA_CACHE_DIR, as after an install, and then with the cache that it left. A second
table has the time of one iteration in ten variables, with SciPy's own Rosenbrock functions, in compiled kernels.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import timeit

import scipy.optimize
from harness.report import argument_parser, print_table

import sparsetr

ROSENBROCK = """
from scipy.optimize import rosen, rosen_der, rosen_hess
from {package} import minimize
assert minimize(rosen, [-1.2, 1.0] * 5, jac=rosen_der, bounds=[(-2, 0.8)] * 10, {extra}).success
"""
JOBS = {
    "scipy": ("SciPy's L-BFGS-B, n = 10", ROSENBROCK.format(package="scipy.optimize", extra="")),
    "small": ("sparsetr, n = 10", ROSENBROCK.format(package="sparsetr", extra="hess=rosen_hess")),
    "demo": (
        "sparsetr, torsion at 300 x 300",
        "from sparsetr import problems\nassert problems.get('torsion', grid=300).solve().success",
    ),
}


def first_and_later(code: str, repeats: int) -> tuple[float, float]:
    def seconds(cache: str) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
        return time.perf_counter() - start

    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            times.append((seconds(cache), seconds(cache)))
    return tuple(map(min, zip(*times, strict=True)))


def microseconds_an_iteration(minimize, **given) -> float:
    def run():
        return minimize(
            scipy.optimize.rosen, [-1.2, 1.0] * 5, jac=scipy.optimize.rosen_der, bounds=[(-2, 0.8)] * 10, **given
        )

    return 1e6 / run().nit * min(timeit.repeat(run, number=1, repeat=60))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS)[1:], default=list(JOBS)[1:])
    parser.add_argument("--repeats", type=int, default=4, help="keep the quickest of so many runs")
    options = parser.parse_args()
    compileall.compile_dir(os.path.dirname(sparsetr.__file__), quiet=1)  # As an install does.
    times = {job: first_and_later(JOBS[job][1], options.repeats) for job in ("scipy", *options.jobs)}
    rows = [(JOBS[job][0], *both, *(each / times["scipy"][1] for each in both)) for job, both in times.items()]
    print_table(("whole process", "first run, s", "later, s", "first / SciPy", "later / SciPy"), rows)
    routes = {
        "hess": {"hess": scipy.optimize.rosen_hess},
        "hessp": {"hessp": scipy.optimize.rosen_hess_prod},
        "jac": {},
    }
    ours = {name: microseconds_an_iteration(sparsetr.minimize, **given) for name, given in routes.items()}
    peer = microseconds_an_iteration(scipy.optimize.minimize)
    print_table(
        ("given", "microseconds", "over L-BFGS-B's"), [(name, each, each / peer) for name, each in ours.items()]
    )


if __name__ == "__main__":
    main()
