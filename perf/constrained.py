"""Large problems with constraints, with defaults: volumes, contact, topologies, limits on a state, and a mixed set."""

import argparse
import time

import numpy as np
from harness.report import print_table
from inputs.contact import slope, two_bodies
from inputs.continuation import SHARPNESSES, VOLUME, ProjectedBeam
from inputs.large_programs import PROGRAMS, with_volume
from peers.programs import ipopt_on_quadratic
from peers.topology import moving_asymptotes, optimality_criteria, svanberg_asymptotes
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, splu

import sparsetr
from sparsetr import problems
from sparsetr.pde import ReducedProblem
from sparsetr.problems.control import _target
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes

# Of `limited_control`.
ALPHA, LIMIT, CEILING = 1e-6, 30.0, 0.2


def timed(run, repeats=1):
    """The least time, and the last result."""
    seconds = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        seconds = min(seconds, time.perf_counter() - start)
    return seconds, result


def volume():
    """The obstacle problem, with a limit on the mean height that binds. Ipopt runs at the smaller size."""
    rows = []
    for grid in (300, 1000):
        problem = problems.get("obstacle", grid=grid)
        row = with_volume(problem)
        free = timed(problem.solve, 3)[0]
        seconds, result = timed(lambda problem=problem, row=row: problem.solve(constraints=row), 3)
        assert result.success and result.v[0][0] > 0
        peer = [None] * 3
        if grid == 300:
            zero = np.zeros(problem.x0.size)
            given = problem.hess(zero), problem.jac(zero), problem.x0, problem.bounds, row
            theirs, x = timed(lambda given=given: ipopt_on_quadratic(*given))
            peer = [theirs, theirs / seconds, problem.fun(x) / result.fun - 1]
        rows.append([grid, free, seconds, seconds / free, float(abs(row.A @ result.x - row.ub)[0]), *peer])
    print_table(
        ["grid", "free, s", "limited, s", "ratio", "error of the row", "Ipopt, s", "ratio", "its excess f"], rows
    )


def contact():
    """Contact as rows, against the same problem rotated into bounds. The rotation itself is not timed."""
    rows = []
    for make, cells in (slope, 10), (slope, 24), (two_bodies, 10), (two_bodies, 20):
        problem, runs = make(cells), []
        for H, keywords in problem.as_rows(), problem.as_bounds():
            runs.append(timed(lambda H=H, keywords=keywords: sparsetr.solve_qp(H, np.zeros(H.shape[0]), **keywords), 3))
        (ours, result), (rotated, peer) = runs
        assert result.success and peer.success and abs(result.fun / peer.fun - 1) < 1e-8
        rows.append([make.__name__, result.x.size, result.cg_niter, peer.cg_niter, ours, rotated, ours / rotated])
    print_table(["", "unknowns", "CG steps: rows", "bounds", "s: rows", "bounds", "ratio"], rows)


def continuation():
    """Five stages of a sharpening projection, each from the last one's answer, with `ftol=1e-4` and with MMA."""

    def ours(beam, x, volume):
        row = NonlinearConstraint(beam.volume, -np.inf, volume, jac=beam.volume_gradient)
        result = sparsetr.minimize(beam.compliance, x, jac=True, bounds=(0, 1), constraints=row, ftol=1e-4, maxfev=2000)
        return result.x, result.success

    rows = []
    for height, radius in (20, 2.0), (30, 3.5):
        for name, stage in ("sparsetr", ours), ("mmapy", svanberg_asymptotes):
            beam, stages = ProjectedBeam(height, radius), []
            x = np.full(beam.size, VOLUME)
            for beam.sharpness in SHARPNESSES:
                before = beam.solves
                x, stopped = stage(beam, x, VOLUME)
                stages.append(f"{beam.solves - before}" + "*" * (not stopped))
            counts = " ".join(stages), beam.solves
            rows.append([beam.size, name, *counts, f"{beam.compliance(x)[0]:.2f}", float(beam.volume(x) - VOLUME)])
    print_table(["cells", "", "solves by stage (* did not stop)", "in all", "compliance", "excess volume"], rows)


def own_solver():
    """A rod that a few heaters warm over many steps, under a ceiling. Its solver is the direct one, or the user's."""
    rows = []
    for nodes, steps, heaters in (60, 50, 3), (40, 80, 5):
        x, t, same = np.arange(1, nodes + 1) / (nodes + 1), np.arange(steps) / steps, sparse.eye_array
        conduction = (
            0.05 * (nodes + 1) ** 2 * sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes,) * 2)
        )
        A = sparse.csc_array(sparse.kronsum(conduction, steps * (same(steps) - same(steps, k=-1))))
        places = np.abs(x[:, None] - np.arange(1, heaters + 1) / (heaters + 1)) < 0.24 / heaters
        B = sparse.csr_array(sparse.kron(same(steps), sparse.csr_array(1.0 * places)))
        target = 1.0 * (np.abs(x - 0.5 - 0.2 * np.sin(6 * t)[:, None]) < 0.25).ravel()
        masses = {"state_mass": np.full(A.shape[0], 1 / A.shape[0]), "control_mass": np.full(B.shape[1], 1 / steps)}

        def own(matrix):
            factors = splu(sparse.csc_array(matrix))
            return LinearOperator(matrix.shape, factors.solve, lambda b: factors.solve(b, "T"), dtype=float)

        solves, values = [], []
        for solver in "direct", own:
            problem = ReducedProblem.linear_quadratic(A, B, target, alpha=1e-6, linear_solver=solver, **masses)
            result = problem.solve(np.zeros(B.shape[1]), (0, 30), constraints=problem.state_limits(upper=1.02))
            assert result.success and result.v[0].any()
            solves.append(problem.counts.linear_solves)
            values.append(result.fun)
        rows.append([B.shape[1], A.shape[0], *solves, solves[1] / solves[0], values[1] / values[0] - 1])
    print_table(["controls", "states", "solves: direct", "own", "ratio", "difference in f"], rows)


def topology():
    """The beam at 180 x 60. OC stops by itself, and the others get twice its solves, which are the new x's."""
    problem, runs = problems.get("topology", grid=60), {}
    row = problem.constraints

    def ours(fun, jac, x0, row):
        return sparsetr.minimize(fun, x0, jac=jac, bounds=problem.bounds, constraints=row, maxfev=most()).x

    def theirs(fun, jac, x0, row):
        return moving_asymptotes(fun, jac, x0, row, most())

    def most():
        return 2 * runs["OC"][2].size

    for name, solver in ("OC", optimality_criteria), ("sparsetr", ours), ("NLopt MMA", theirs):
        seen, last = [], [None]

        def noted(x, seen=seen, last=last):
            if not np.array_equal(x, last[0]):
                last[0] = x.copy()
                seen.append(problem.fun(x) if (row.A @ x)[0] <= row.ub[0] * (1 + 1e-3) else np.inf)
            return x

        x = solver(lambda x, n=noted: problem.fun(n(x)), lambda x, n=noted: problem.jac(n(x)), problem.x0, row)
        runs[name] = problem.fun(x), (row.A @ x)[0], np.array(seen)
    near = 1.01 * runs["OC"][0]
    rows = [
        [name, f, v, seen.size, next((k + 1 for k in np.flatnonzero(seen <= near)), None)]
        for name, (f, v, seen) in runs.items()
    ]
    print_table(["", "compliance", "volume", "solves", "solves to within 1% of OC's"], rows)


def state():
    """Poisson control with a limit on the state. Ipopt has the state and the control as unknowns."""
    rows = []
    for grid in (32, 64, 128, 256):
        seconds, result = timed(lambda grid=grid: problems.get("limited_control", grid=grid).solve(), 1 + (grid == 32))
        assert result.success
        n, (h, nodes) = grid**2, interior_nodes(grid)
        target = _target(*nodes).ravel()
        equation = sparse.hstack([diffusion_matrix((grid, grid), (1.0, 1.0)) / h**2, -sparse.eye_array(n)])
        # Ipopt's tolerance is absolute, so its objective is a sum over the nodes, without their areas.
        H, c = sparse.diags_array(np.repeat([1.0, ALPHA], n)), np.r_[-target, np.zeros(n)]
        bounds = Bounds(np.repeat([-np.inf, -LIMIT], n), np.repeat([CEILING, LIMIT], n))
        given = H, c, np.zeros(2 * n), bounds, LinearConstraint(equation, 0, 0)
        theirs, x = timed(lambda given=given: ipopt_on_quadratic(*given))
        f = h**2 * (x @ (H @ x / 2 + c) + target @ target / 2)
        rows.append([grid, result.nit, result.constr_violation, seconds, theirs, theirs / seconds, f / result.fun - 1])
    print_table(["grid", "iterations", "violation", "s", "Ipopt, s", "ratio", "its excess f"], rows)


def mixed():
    """Counts on problems from many fields."""
    rows = []
    for program in PROGRAMS:
        result = sparsetr.minimize(**program())
        counts = result.nit, result.nfev, result.njev, result.constr_violation
        rows.append([program.__name__, result.x.size, sum(map(len, result.constr)), result.status.name, *counts])
    print_table(["", "unknowns", "rows", "status", "iterations", "values", "gradients", "violation"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (volume, contact, topology, continuation, state, own_solver, mixed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
