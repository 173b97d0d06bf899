"""The JAX, PyTorch and SimPEG examples, by sparsetr and by the optimiser that each library's users take.

Cost is in sweeps, each one pass through the model for all its sources: 1 for a forward simulation, 1 for an adjoint,
and 2 for a Hessian product, which is a tangent and a second adjoint. Forward sweeps are counted inside the model.

"To the gap" is until f at an iterate is within 1e-6 of its whole fall, which ends at the least f of any run. For that a
peer has its tolerances at zero. "To the end" is with each solver's own stopping test, and "slope left" is the share of
the gradient's norm that remains there, apart from active bounds. Times include JAX's tracing and compiling.

    python perf/adapters.py
    python perf/adapters.py --examples jax_waveform
"""

import contextlib
import gc
import io
import logging
import runpy
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.optimize
from harness.report import PERF, argument_parser, print_table

import sparsetr
from sparsetr import adapters, problems

GAP = 1e-6
MOST_SWEEPS = {"jax_waveform": 2000, "torch_reconstruction": 2000, "simpeg_inversion": 700}


class Over(Exception):
    """The run has reached its goal, or had its sweeps."""


@dataclass
class Run:
    """`iterates` holds the sweeps so far, the seconds so far and f, for each iterate. `x` is the last of them."""

    most: int
    goal: float = -np.inf
    sweeps: int = 0
    seconds: float = 0.0
    x: object = None
    iterates: list = field(default_factory=list)
    start: float = field(default_factory=time.perf_counter)

    def count(self, sweeps: int) -> None:
        self.sweeps += sweeps

    def note(self, x, f: float) -> None:
        self.x = x
        self.iterates.append((self.sweeps, time.perf_counter() - self.start, float(f)))
        if f <= self.goal or self.sweeps >= self.most:
            raise Over

    def callback(self, intermediate_result) -> None:
        self.note(intermediate_result.x, intermediate_result.fun)

    @property
    def least(self) -> float:
        return min(f for *_, f in self.iterates)


@dataclass
class Contest:
    """`both` gives f and the gradient at a flat x. Each solver takes a `Run`, and whether to ignore its tolerances."""

    both: Callable
    start: object
    bounds: tuple
    solvers: dict

    def slope(self, x: np.ndarray) -> float:
        """The norm of the gradient, without the entries that press on a bound within 1e-6 of the range."""
        gradient, (lower, upper) = self.both(x)[1], self.bounds
        room = np.where(gradient > 0, x - lower, upper - x)
        return float(np.linalg.norm(gradient[room > 1e-6 * (upper - lower)]))


def flat(x) -> np.ndarray:
    return np.asarray(x).astype(float).ravel()


def lbfgsb(both, start, bounds, run: Run, endless: bool) -> None:
    def counted(x):
        run.count(2)
        return both(x)

    options = {"method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 0} if endless else {}, "callback": run.callback}
    scipy.optimize.minimize(counted, flat(start), jac=True, bounds=scipy.optimize.Bounds(*bounds), **options)


def adapted(adapter, watched, start, args, bounds, run: Run, endless: bool, **options) -> None:
    """`watched(heard)` is the objective, with a call of `heard` in each forward sweep. An adjoint follows each."""
    forward = []

    def callback(intermediate_result):
        run.sweeps = 2 * (len(forward) + intermediate_result.nhev)
        run.callback(intermediate_result)

    options = ({} if endless else options) | {"bounds": bounds, "callback": callback}
    result = adapter.minimize(watched(lambda: forward.append(1)), start, args, **options)
    assert result.success, result.message
    run.sweeps = 2 * (len(forward) + result.nhev)


def jax_waveform(example) -> Contest:
    import jax

    start, bounds = example["start"], (example["SLOWEST"], example["FASTEST"])
    args = example["data"], example["noise"]
    compiled, on_device = jax.jit(jax.value_and_grad(example["objective"])), jax.device_put(args)

    def both(x):
        f, gradient = compiled(x.reshape(start.shape), *on_device)
        return float(f), flat(gradient)

    def compiling(solver, run, endless, **options):
        jax.clear_caches()
        solver(run, endless, **options)

    def watched(heard):
        return lambda *inputs: jax.debug.callback(heard) or example["objective"](*inputs)

    ours = partial(adapted, adapters.jax, watched, start, args, bounds)
    peer = partial(lbfgsb, both, start, bounds)
    return Contest(both, start, bounds, {"sparsetr": partial(compiling, ours), "L-BFGS-B": partial(compiling, peer)})


def torch_reconstruction(example) -> Contest:
    start, counts, bounds = example["start"], example["counts"], (0, 1)

    def both(x):
        image = start.new_tensor(x.reshape(start.shape), requires_grad=True)
        (f := example["objective"](image, counts)).backward()
        return f.item(), flat(image.grad)

    def watched(heard):
        return lambda *inputs: heard() or example["objective"](*inputs)

    ours = partial(adapted, adapters.torch, watched, start, (counts,), bounds)
    peer = partial(lbfgsb, both, start, bounds)
    return Contest(both, start, bounds, {"sparsetr": ours, "L-BFGS-B": peer})


def simpeg_inversion(example) -> Contest:
    from simpeg import inverse_problem, inversion, optimization

    phi, total, start, simulation = example["phi"], example["total"], example["m0"], example["simulation"]
    misfit, prior, beta = example["misfit"], example["prior"], example["beta"]
    bounds = example["lower"], example["upper"]

    @contextlib.contextmanager
    def counting(run):
        """The simulation counts its own forward, tangent and adjoint solves."""

        def counted(name, *args, **keywords):
            run.count(1)
            return getattr(type(simulation), name)(simulation, *args, **keywords)

        simulation.model, names = None, ("fields", "Jvec", "Jtvec")
        vars(simulation).update({name: partial(counted, name) for name in names})
        try:
            yield
        finally:
            for name in names:
                del vars(simulation)[name]

    def ours(run, endless, **options):
        curvature = {"hessp": lambda m, v: total.deriv2(m, v, phi.fields), "hess_approx": beta * prior.deriv2(start)}
        with counting(run):
            result = sparsetr.minimize(
                phi,
                start,
                jac=True,
                bounds=bounds,
                stateful=True,
                callback=run.callback,
                **curvature,
                **({} if endless else options),
            )
        assert result.success, result.message

    def gauss_newton(run, endless, **settings):
        settings |= {"tolF": 0, "tolX": 0, "tolG": 0, "eps": 0, "maxIter": 10_000} if endless else {}
        optimiser = optimization.ProjectedGNCG(lower=bounds[0], upper=bounds[1], **settings)
        whole = inversion.BaseInversion(inverse_problem.BaseInvProblem(misfit, prior, optimiser, beta))
        with counting(run), contextlib.redirect_stdout(io.StringIO()):
            optimiser.callback = lambda m: run.note(m, optimiser.f)
            whole.run(start)

    longer = partial(gauss_newton, cg_maxiter=30, cg_rtol=1e-3)
    return Contest(phi, start, bounds, {"sparsetr": ours, "ProjectedGNCG": gauss_newton, "with 30 CG steps": longer})


EXAMPLES = {build.__name__: build for build in (jax_waveform, torch_reconstruction, simpeg_inversion)}


def timed(solver, run: Run, endless: bool) -> Run:
    with contextlib.suppress(Over):
        solver(run, endless)
    run.seconds = time.perf_counter() - run.start
    return run


def rows(name: str):
    contest = EXAMPLES[name](runpy.run_path(str(PERF.parent / "examples" / f"{name}.py")))
    gc.freeze()  # SimPEG collects garbage at every point, and should not pay for the other libraries' objects.
    most, solvers, start = MOST_SWEEPS[name], contest.solvers, flat(contest.start)
    solvers = {"sparsetr": solvers["sparsetr"], f"with ftol={GAP:g}": partial(solvers["sparsetr"], ftol=GAP)} | solvers
    first, first_slope = contest.both(start)[0], contest.slope(start)
    ends = {title: timed(solver, Run(most), endless=False) for title, solver in solvers.items()}
    least = min(run.least for run in ends.values())
    goal = least + GAP * (first - least)
    for title, end in ends.items():
        # Tolerances change where a solver stops, and not its way there.
        run = end if end.least <= goal or end.sweeps >= most else timed(solvers[title], Run(most, goal), endless=True)
        missed = f"{(run.least - least) / (first - least):.0e} left after {run.sweeps}", None
        sweeps, seconds, *_ = next((row for row in run.iterates if row[2] <= goal), missed)
        whole = end.sweeps if end.sweeps < most else f"over {most}"
        yield name, title, sweeps, seconds, whole, end.seconds, f"{contest.slope(flat(end.x)) / first_slope:.0e}"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--examples", nargs="+", choices=EXAMPLES, default=list(EXAMPLES), metavar="NAME")
    names = parser.parse_args().examples
    for name in (absent := [name for name in names if not find_spec(name.partition("_")[0])]):
        print(f"{name} is left out, since its library is not installed.")
    warnings.simplefilter("ignore")  # SimPEG warns of its linear solver at every factorisation.
    logging.disable(logging.INFO)
    small = problems.get("poisson_control", grid=20)  # To load the kernels.
    sparsetr.minimize(small.fun, small.x0, jac=small.jac, hessp=small.hessp, bounds=small.bounds)
    header = "example", "solver", "sweeps to the gap", "seconds", "sweeps to the end", "seconds", "slope left"
    print_table(header, (row for name in names if name not in absent for row in rows(name)))


if __name__ == "__main__":
    main()
