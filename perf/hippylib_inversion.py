"""`ReducedProblem` beside hIPPYlib's Newton-CG, on a log conductivity from 100 heads with a Gaussian smoothing prior.

Run it in the environment of `make test-fem`. Both have their defaults, the same forms, data and prior, and no bounds.
hIPPYlib stops when the gradient has fallen to 1e-6, in the norm of the inverse mass matrix.
"""

import dolfin as df
import hippylib as hp
import numpy as np
import scipy.sparse as sp
from harness.report import argument_parser, print_table
from scipy.sparse.linalg import LinearOperator, factorized

from sparsetr.pde import ReducedProblem

SENSORS, DEVIATION, REDUCTION = 100, 0.005, 1e-6


def as_scipy(matrix) -> sp.csr_array:
    matrix = df.as_backend_type(matrix).mat()
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


def flow(head, conductivity, test):
    """The source is zero, but hIPPYlib needs a right-hand side."""
    return (df.exp(conductivity) * df.inner(df.grad(head), df.grad(test)) - df.Constant(0) * test) * df.dx(degree=4)


def model_of(cells: int, prior_name: str):
    """Return hIPPYlib's model of water that seeps from the top of a square to its bottom."""
    mesh, rng = df.UnitSquareMesh(cells, cells), np.random.default_rng(0)
    heads, fields = df.FunctionSpace(mesh, "P", 2), df.FunctionSpace(mesh, "P", 1)
    ends = "on_boundary && (near(x[1], 0) || near(x[1], 1))"
    conditions = (df.DirichletBC(heads, df.Expression(value, degree=1), ends) for value in ("x[1]", "0"))
    pde = hp.PDEVariationalProblem([heads, fields, heads], flow, *conditions, is_fwd_linear=True)
    prior = (
        hp.BiLaplacianPrior(fields, 0.1, 0.5) if prior_name == "bi-Laplacian" else hp.LaplacianPrior(fields, 0.5, 2.0)
    )
    misfit = hp.DiscreteStateObservation(hp.assemblePointwiseObservation(heads, rng.uniform(0.05, 0.95, (SENSORS, 2))))
    truth = df.interpolate(df.Expression("sin(5 * x[0]) * cos(4 * x[1]) + x[0] * x[1]", degree=1), fields)
    head = pde.generate_state()
    pde.solveFwd(head, [head, truth.vector(), None])
    misfit.d.set_local(as_scipy(misfit.B) @ head.get_local() + DEVIATION * rng.standard_normal(SENSORS))
    misfit.noise_variance, pde.n_calls = DEVIATION**2, dict.fromkeys(pde.n_calls, 0)
    return hp.Model(pde, prior, misfit)


def reduced(model) -> tuple[ReducedProblem, dict]:
    """Return the same problem, and the options of its solve."""
    (heads, fields, _), prior = model.problem.Vh, model.prior
    held = model.problem.bc[0].get_boundary_values()
    free, lift = np.setdiff1d(np.arange(heads.dim()), list(held)), np.zeros(heads.dim())
    lift[list(held)] = list(held.values())
    y, p, m = df.Function(heads), df.Function(heads), df.Function(fields)
    residual, lagrangian = flow(y, m, df.TestFunction(heads)), flow(y, m, p)

    def assembled(form, *parts):
        def at(state, field, adjoint=0.0):
            for function, values, rest in ((y, state, lift.copy()), (p, adjoint, 0 * lift)):
                rest[free] = values
                function.vector().set_local(rest)
            m.vector().set_local(field)
            tensor = df.assemble(form)
            return tensor.get_local()[parts[0]] if len(parts) == 1 else as_scipy(tensor)[parts[0]][:, parts[1]]

        return at

    observe, options, whole = as_scipy(model.misfit.B) / DEVIATION, {}, slice(None)
    B, data, M = observe[:, free], model.misfit.d.get_local() / DEVIATION - observe @ lift, as_scipy(prior.M)
    if hasattr(prior, "A"):  # Its inverse covariance has the inverse of M in it, so lumping gives the sparse stand-in.
        A, solve = as_scipy(prior.A), factorized(sp.csc_array(M))
        R = LinearOperator(M.shape, lambda v: A @ solve(A @ v), dtype=float)
        options["hess_approx"] = A @ sp.diags_array(1 / M.sum(axis=1)) @ A
    else:
        R = as_scipy(prior.R)
    problem = ReducedProblem(
        c=assembled(residual, free),
        c_y=assembled(df.derivative(residual, y), free, free),
        c_u=assembled(df.derivative(residual, m), free, whole),
        c_yu=assembled(df.derivative(df.derivative(lagrangian, y), m), free, whole),
        c_uu=assembled(df.derivative(df.derivative(lagrangian, m), m), whole, whole),
        J=lambda y, m: (np.sum((B @ y - data) ** 2) + m @ (R @ m)) / 2,
        J_y=lambda y, m: B.T @ (B @ y - data),
        J_u=lambda y, m: R @ m,
        J_yy=B.T @ B,
        J_uu=R,
        y0=np.zeros(free.size),
        metric=M,
    )
    return problem, options


def row(cells: int, prior_name: str) -> tuple:
    model, parameters = model_of(cells, prior_name), hp.ReducedSpaceNewtonCG_ParameterList()
    parameters["print_level"], parameters["max_iter"] = -1, 100
    newton = hp.ReducedSpaceNewtonCG(model, parameters)
    newton.solve([None, model.generate_vector(hp.PARAMETER), None])
    theirs, (problem, options) = sum(model.problem.n_calls.values()), reduced(model)
    start, inverse_mass = np.zeros(problem.metric.shape[0]), factorized(sp.csc_array(problem.metric))
    gradient, solves = reduced(model)[0].jac(start), []
    goal = REDUCTION**2 * gradient @ inverse_mass(gradient)

    def watch(intermediate_result):
        if intermediate_result.jac @ inverse_mass(intermediate_result.jac) <= goal:
            solves.append(problem.counts.linear_solves)

    result = problem.solve(start, callback=watch, **options)
    assert result.success and newton.converged
    ours, gap = problem.counts.linear_solves, abs(result.fun / newton.final_cost - 1)
    return prior_name, start.size, theirs, solves[0], ours, solves[0] / theirs, ours / theirs, gap


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[32, 64])
    cells = parser.parse_args().cells
    df.set_log_level(df.LogLevel.WARNING)
    header = (
        "prior",
        "n",
        "hIPPYlib's solves",
        "sparsetr's to that gradient",
        "to its own stop",
        "ratio",
        "own stop / hIPPYlib's",
    )
    print_table((*header, "gap in f"), (row(each, prior) for prior in ("Laplacian", "bi-Laplacian") for each in cells))


if __name__ == "__main__":
    main()
