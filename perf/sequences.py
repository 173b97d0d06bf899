"""Whole sequences of solves with a workspace and the defaults, beside warm-started peers at equal accuracy."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.optimize
from harness.report import PERF, argument_parser, geometric_mean, print_table
from inputs import sequences
from inputs.sweeps import SWEEPS
from peers import tao
from peers.active_set import ActiveSetLoop

import sparsetr

# Every solver must bring each entry of x within this fraction of the largest.
ACCURACY = 1e-7


def timed(make_solver, sequence, repeats):
    """The least time of the whole sequence. `make_solver()` gives a function of H, c, the bounds and the start."""
    times = []
    for _ in range(repeats):
        solve, x, seconds = make_solver(), sequence.x0, 0.0
        for *problem, answer in sequence.steps:
            start = time.perf_counter()
            x = solve(*problem, x)
            seconds += time.perf_counter() - start
            assert np.abs(x - answer).max() <= ACCURACY * np.abs(answer).max()
        times.append(seconds)
    return min(times)


def ours():
    options = {"workspace": sparsetr.Workspace(), "exact_bounds": True}
    return lambda H, c, lower, upper, x: sparsetr.solve_qp(H, c, bounds=(lower, upper), x0=x, **options).x


def snes(sequence):
    """The time of `vinewtonrsls` at its best setting, and that setting. All the matrices have one pattern."""
    steps, first = sequence.steps, sequence.steps[0].H
    arrays = {name: [getattr(step, name) for step in steps] for name in ("c", "lower", "upper", "answer")}
    arrays |= {"x0": sequence.x0, "indptr": first.indptr, "indices": first.indices}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "sequence.npz"), entries=[step.H.data for step in steps], **arrays)
        command = [tao.PYTHON, "-m", "peers.snes_process", str(path), str(ACCURACY)]
        seconds, setting = subprocess.check_output(command, cwd=PERF, env=tao.environment(), text=True).split()
    return float(seconds), setting


def fracture():
    """The damage problems of examples/fracture.py. It needs PETSc, as perf/peers/tao.py does."""

    def row(side, length):
        sequence = sequences.fracture(side, length)
        (theirs, setting), own = snes(sequence), timed(ours, sequence, 4)
        return side**2, length, len(sequence.steps), own, theirs, setting, theirs / own

    rows = (row(*each) for each in ((100, 0.03), (316, 0.03), (316, 0.01)))
    print_table(["nodes", "length", "problems", "sparsetr, s", "PETSc, s", "its setting", "ratio"], rows)


def stepping():
    """Steps in time or load, beside the primal-dual active-set method."""

    def row(make, size):
        sequence = make(size)
        own, theirs = timed(ours, sequence, 3), timed(lambda: ActiveSetLoop().solve, sequence, 1 + (size <= 1000))
        return make.__name__, sequence.x0.size, len(sequence.steps), own, theirs, theirs / own

    sizes = {
        sequences.parabolic_obstacle: (64, 200),
        sequences.american_put: (1000, 10_000),
        sequences.indentation: (8, 16),
    }
    rows = (row(make, size) for make in sizes for size in sizes[make])
    print_table(["", "unknowns", "steps", "sparsetr, s", "the loop, s", "ratio"], rows)


def calls(result):
    return max(result.nfev, result.njev) + result.nhev


def lbfgsb(problem, x0, answer):
    """Its point, and its calls until that is as accurate as wanted, or until it can get no further."""
    count = [0]

    def fun(x):
        count[0] += 1
        return problem["fun"](x), problem["jac"](x)

    def stop(x):
        if np.abs(x - answer).max() <= ACCURACY * np.abs(answer).max():
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    given = {"jac": True, "bounds": problem["bounds"], "method": "L-BFGS-B", "callback": stop, "options": options}
    return scipy.optimize.minimize(fun, x0, **given).x, count[0]


def sweep():
    """Five steps of a weight after the first. The counts are mean calls a solve, to sparsetr's own stop."""
    rows = []
    for make in SWEEPS:
        for route, left_out in ("gradients", {"hessp": None}), ("products", {}):
            first, *later = (make(k) | left_out for k in range(6))
            workspace, counts = sparsetr.Workspace(), []
            x = theirs = sparsetr.minimize(**first, workspace=workspace).x
            for problem in later:
                cold, warm = sparsetr.minimize(**problem), sparsetr.minimize(**problem | {"x0": x}, workspace=workspace)
                assert warm.success and np.abs(warm.x - cold.x).max() <= ACCURACY * np.abs(cold.x).max()
                x, (theirs, peer) = warm.x, lbfgsb(problem, theirs, cold.x)
                counts.append([calls(cold), calls(warm), peer])
            repeats = [calls(sparsetr.minimize(**problem | {"x0": x}, workspace=each)) for each in (workspace, None)]
            cold, warm, peer = np.mean(counts, axis=0)
            rows.append([make.__name__, route, cold, warm, peer, warm / cold, warm / peer, *repeats])
    rows.append(["mean", "", None, None, None, *(geometric_mean([row[k] for row in rows]) for k in (5, 6)), None, None])
    columns = ["cold", "warm", "warm L-BFGS-B", "warm / cold", "warm / L-BFGS-B", "a repeat", "without the workspace"]
    print_table(["", "from", *columns], rows)


def compilations():
    """Ten fits of a rate in a nonlinear recurrence through the JAX adapter, each with new data and a new weight."""
    import jax

    from sparsetr.adapters.jax import minimize

    def misfit(rates, data, weight):
        state, _ = jax.lax.scan(lambda y, _: (y + 0.1 * jax.nn.softplus(rates - y), None), 0 * rates, length=20)
        return jax.numpy.sum((state - data) ** 2) + weight * rates @ rates

    events, rows = [], []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **tags: events.append(event))
    for workspace in None, sparsetr.Workspace():
        x, compiled, start = np.zeros(50), [], time.perf_counter()
        for k in range(10):
            events.clear()
            x = minimize(misfit, x, (np.linspace(1, 2, 50) + k / 50, 0.1 + k / 100), workspace=workspace).x
            compiled.append(any("backend_compile" in event for event in events))
        rows.append(["with" if workspace else "without", sum(compiled), time.perf_counter() - start])
    print_table(["a workspace", "solves that compile", "s"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fracture, stepping, sweep, compilations)}
    parser = argument_parser(__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
