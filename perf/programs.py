"""Simulations that print seven digits: the runs beside L-BFGS-B's, and the time that `sparsetr drive` takes.

The examples are compiled by gfortran and cc. The other simulations are Python functions whose results are rounded.
"""

import json
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from harness.report import PERF, argument_parser, geometric_mean, print_table
from inputs import sweeps
from scipy.integrate import solve_ivp

import sparsetr

# Without a gradient, L-BFGS-B gets the best of these steps for its differences. Its default is lost in the rounding.
STEPS = (1e-2, 1e-3, 1e-4, 1e-5)


def compiled(folder):
    for command in ("gfortran", "rod.f90"), ("cc", "epidemic.c"):
        program = folder / Path(command[1]).stem
        subprocess.run([command[0], "-O2", "-o", program, PERF.parent / "examples" / command[1], "-lm"], check=True)
    np.savetxt(folder / "infected.txt", 0.001 * np.exp(4 * np.sin(np.arange(1, 61) / 25)))


def executed(folder, command, x):
    np.savetxt(folder / "x.txt", x)
    subprocess.run(command, cwd=folder, check=True)
    return float(np.loadtxt(folder / "f.txt")), np.loadtxt(folder / "g.txt") if len(command) == 1 else None


def printed(fun, jac=None):
    seven = np.vectorize(lambda value: float(f"{value:.6e}"))
    return lambda x: (float(seven(fun(x))), None if jac is None else seven(jac(x)))


def predators(rates):
    """The misfit of Lotka and Volterra's populations to counts with a few per cent of error."""

    def counts(a, b, c, d):
        def change(t, y):
            return y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)

        return solve_ivp(change, (0, 8), [2.0, 1.0], t_eval=np.arange(9.0), rtol=1e-10, atol=1e-12).y

    return np.sum((counts(*rates) - counts(1.0, 0.6, 0.9, 0.4) * (1 + 0.03 * np.cos(np.arange(9.0) ** 2))) ** 2)


def coating(thicknesses):
    """The mean reflectance over a band, of alternating layers on glass. The thicknesses are in microns."""
    wavelengths, admittance = np.linspace(0.45, 0.7, 20), 1.52
    for index, thickness in zip(np.resize([2.1, 1.38], thicknesses.size), thicknesses, strict=True):
        turn = 1j * np.tan(2 * np.pi * index * thickness / wavelengths)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return np.mean(np.abs((1 - admittance) / (1 + admittance)) ** 2)


def cantilever(heights):
    """The deflection of a stepped beam, plus a price on its mass."""
    ends = np.linspace(1, 0, heights.size + 1)
    return -np.diff(ends**3) @ heights**-3.0 + heights.mean()


def simulations(folder):
    """Yield a name, the simulation, x0, the bounds, and whether the gradient is used."""
    rod, epidemic = partial(executed, folder, ["./rod"]), partial(executed, folder, ["./epidemic", "infected.txt"])
    for n in 100, 1000:
        yield "rod.f90", rod, np.ones(n), scipy.optimize.Bounds(0, 40), True
    for make in sweeps.coefficient, sweeps.tomography, sweeps.deconvolution, sweeps.heat_source, sweeps.logistic:
        problem = make(0)
        yield make.__name__, printed(problem["fun"], problem["jac"]), problem["x0"], problem["bounds"], True
    yield "rod.f90", rod, np.ones(12), scipy.optimize.Bounds(0, 40), False
    yield "epidemic.c", epidemic, np.full(6, 0.2), scipy.optimize.Bounds(0.05, 1), False
    yield "predators", printed(predators), np.array([0.8, 0.5, 1.0, 0.5]), scipy.optimize.Bounds(0.1, 3), False
    yield "coating", printed(coating), np.array([0.02, 0.03, 0.11, 0.09]), scipy.optimize.Bounds(0.005, 0.3), False
    yield "cantilever", printed(cantilever), np.ones(10), scipy.optimize.Bounds(0.2, 3), False


def ours(simulate, x0, bounds, gradient):
    """The values of all the runs."""
    optimizer, values = sparsetr.Optimizer(x0, bounds=bounds, jac=gradient), []
    while not optimizer.done:
        f, g = simulate(optimizer.ask())
        optimizer.tell(f, g if gradient else None)
        values.append(f)
    assert optimizer.result.success
    return np.array(values)


def lbfgsb(simulate, x0, bounds, gradient, step):
    values = []

    def fun(x):
        f, g = simulate(x)
        values.append(f)
        return (f, g) if gradient else f

    options = {"ftol": 0, "gtol": 0, "eps": step}  # Its tolerances are absolute, and would end some runs at once.
    scipy.optimize.minimize(fun, x0, jac=gradient or None, bounds=bounds, method="L-BFGS-B", options=options)
    return np.array(values)


def runs(folder):
    """Each solver runs to its own stop. The common f is the higher of their least, plus 1e-6 of that."""
    rows = []
    for name, *given in simulations(folder):
        own, gradient = ours(*given), given[-1]
        theirs = min(
            (lbfgsb(*given, step) for step in STEPS[: 1 if gradient else None]), key=lambda v: (v.min(), v.size)
        )
        common = max(own.min(), theirs.min()) + 1e-6 * abs(own.min())
        reached = [int(np.argmax(values <= common)) + 1 for values in (own, theirs)]
        ratios = reached[0] / reached[1], own.size / theirs.size
        rows.append(
            [name, given[1].size, gradient, *reached, own.size, theirs.size, *ratios, theirs.min() / own.min() - 1]
        )
    for gradient in True, False:
        means = (geometric_mean([row[k] for row in rows if row[2] is gradient]) for k in (7, 8))
        rows.append(["mean", None, str(gradient), *[None] * 4, *means, None])
    counts = ["runs to the common f", "L-BFGS-B", "to the stop", "L-BFGS-B"]
    print_table(["", "n", "gradient", *counts, "ratio at that f", "at the stop", "its excess f"], rows)


def drive(folder, job, x0, *words):
    """The seconds of a whole process, and its simulations so far."""
    np.savetxt(folder / "x0.txt", x0)
    command = [sys.executable, "-m", "sparsetr", "drive", "--x0", "x0.txt", "--dir", job, "--json", "--quiet", *words]
    start, output = time.perf_counter(), subprocess.run(command, cwd=folder, capture_output=True).stdout
    return time.perf_counter() - start, json.loads(output)["simulations"]


def times(folder):
    """The driver's own time, that of going on, and the gain from a second worker."""
    rod, x0 = ("--lower", "0", "--upper", "40", "--", "./rod"), np.ones(1000)
    drive(folder, "warm", x0, *rod)
    (whole, count), (one, _) = drive(folder, "whole", x0, *rod), drive(folder, "one", x0, "--maxfev", "1", *rod)
    start = time.perf_counter()
    for _ in range(20):
        subprocess.run(folder / "rod", cwd=folder / "whole" / "run-000002", check=True)
    own = (whole - one) / (count - 1) - (time.perf_counter() - start) / 20
    print_table(["variables", "runs", "the driver's ms a run"], [[x0.size, count, 1e3 * own]])

    given, rows, told = {"x0": np.zeros(1000), "folder": folder / "long", "tol": 0}, [], 0
    for most in 100, 2000:
        optimizer = sparsetr.Optimizer(**given)
        while told < most:
            optimizer.tell(scipy.optimize.rosen(x := optimizer.ask()), scipy.optimize.rosen_der(x))
            told += 1
        del optimizer
        rows.append([told, 1e3 * min(timeit.repeat(lambda: sparsetr.Optimizer(**given), number=1))])
    print_table(["runs in the record", "ms to go on"], rows)

    slow = (
        "--no-gradient",
        "--lower",
        "0",
        "--upper",
        "40",
        "--",
        "sh",
        "-c",
        'sleep 0.2; exec "$0"',
        str(folder / "rod"),
    )
    (first, count), (second, _) = (drive(folder, f"w{k}", np.ones(12), "--workers", str(k), *slow) for k in (1, 2))
    print_table(["runs of 0.2 s", "one worker, s", "two, s", "ratio"], [[count, first, second, second / first]])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (runs, times)}
    parser = argument_parser(__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    with tempfile.TemporaryDirectory() as name:
        compiled(Path(name))
        part(Path(name))
