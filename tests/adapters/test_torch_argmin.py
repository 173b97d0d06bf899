"""`argmin` for PyTorch: autograd passes through it to whatever the objective and the bounds depend on."""

import doctest

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy.optimize import LinearConstraint, OptimizeWarning

import sparsetr
from sparsetr.adapters.torch import argmin, minimize

torch = pytest.importorskip("torch")


def tracked(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def zeros(n):
    return torch.zeros(n, dtype=torch.float64)


def energy(u, load, stiffness):
    slopes = torch.diff(u, prepend=zeros(1), append=zeros(1)) * len(u)
    return (stiffness * (1 + slopes**2).sqrt()).mean() + (load * u).mean() + (u**4).mean()


@pytest.mark.parametrize("n", [12, 100])
def test_gradients_by_args_and_bounds_are_those_of_whole_solves(n):
    def answer(load, stiffness, floor, ceiling):
        return argmin(energy, zeros(n), (load, stiffness), bounds=(floor, ceiling), tol=1e-12)

    t = np.linspace(0, 1, n)
    point = tracked(1.5 * np.cos(4 * t)), tracked(0.4), tracked(-0.07 + 0.02 * np.cos(9 * t)), tracked(0.011)
    assert all(each.any() for each in torch.autograd.grad(answer(*point).sum(), point))
    assert torch.autograd.gradcheck(answer, point, rtol=1e-4, atol=1e-7, fast_mode=True)


def test_modules_closures_and_structures():
    torch.manual_seed(0)
    network, inputs, floor = torch.nn.Linear(2, 2).double(), torch.ones(2).double(), tracked([-np.inf, 5.0])

    def fun(x, given):
        return (x["v"] - network(inputs)).square().sum() + (x["s"] - given["factor"] * x["v"][0]).square()

    factor, start = tracked(3.0), {"v": torch.nn.Parameter(zeros(2)), "s": zeros(())}
    x = argmin(fun, start, ({"factor": factor},), bounds=({"v": floor}, None))
    (x["s"] + 2 * x["v"][1]).backward()
    assert network.bias.grad.tolist() == pytest.approx([3, 0]) and floor.grad.tolist() == pytest.approx([0, 2])
    assert factor.grad.item() == pytest.approx(network(inputs)[0].item())
    assert not start["v"].any() and start["v"].grad is None


def test_one_solve_feeds_the_next_through_one_workspace():
    x, floor, workspace = tracked([16.0, 3.0]), tracked(1.0), sparsetr.Workspace()
    y = x
    for _ in range(3):
        y = argmin(lambda z, old: ((z - old) ** 2 + z**2).sum(), y, (y,), bounds=(floor, None), workspace=workspace)
    y.sum().backward()
    assert x.grad.tolist() == pytest.approx([0.125, 0]) and floor.grad.item() == pytest.approx(1)


def test_without_a_graph_it_is_the_plain_answer():
    target = tracked([1.0, 2.0])
    with torch.no_grad():
        assert not argmin(lambda x: (x - target).square().sum(), zeros(2)).requires_grad
    assert not argmin(lambda x: (x - 1).square().sum(), zeros(2)).requires_grad


def test_constraints_hold_in_the_derivative():
    y, simplex = tracked([0.9, 0.5, -1.0]), LinearConstraint(np.ones(3), 1, 1)
    argmin(lambda x: (x - y).square().sum(), zeros(3), bounds=(0, None), constraints=simplex)[0].backward()
    assert y.grad.tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-7)
    with pytest.raises(NotImplementedError, match="bounds"):
        argmin(lambda x: (x - y).square().sum(), zeros(3), bounds=(tracked(0.0), None), constraints=simplex)


def test_a_kink_takes_the_side_of_the_bound():
    a, floor = tracked(1.0), tracked(1.0)
    with pytest.warns(OptimizeWarning, match="kink"):
        argmin(lambda x: (x - a) ** 2, zeros(()) + 3, bounds=(floor, None)).backward()
    assert (a.grad, floor.grad) == (0, 1)


class Opaque(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.slope = torch.from_numpy(np.sinh(x.detach().numpy()))
        return x.cosh()

    @staticmethod
    def backward(context, weight):
        return weight * context.slope


def test_what_would_be_wrong_is_refused():
    a = tracked(2.0)
    with pytest.raises(LinAlgError, match="singular"):
        argmin(lambda x: (0.3 * x[0] + 0.7 * x[1] - a) ** 2, zeros(2))[0].backward()
    with pytest.raises(RuntimeError, match="no minimiser"):
        argmin(lambda x: (x - a).cosh().sum(), zeros(2), maxiter=1)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(argmin(lambda x: x.exp() - a * x, zeros(())), a, create_graph=True)
    with pytest.raises(TypeError, match=r"autograd\.Function"):
        argmin(lambda x: Opaque.apply(x - a).sum(), zeros(2))
    with pytest.raises(TypeError, match="functional_call"):
        argmin(lambda module: module.bias.square().sum(), torch.nn.Linear(1, 1))


@pytest.mark.parametrize("hessp", [None, False])
def test_variances_of_a_module_leave_it_as_it_was_found(hessp):
    torch.manual_seed(0)
    inputs, module, workspace = torch.randn(20, 2).double(), torch.nn.Linear(2, 1).double(), sparsetr.Workspace()
    minimize(lambda m: (m(inputs) - 1).square().sum() / 2, module, hessp=hessp, workspace=workspace)
    with torch.no_grad():
        module.bias.fill_(7.0)
        variances = workspace.variances()
    design = np.c_[inputs, np.ones(20)]
    assert np.r_[variances["weight"][0], variances["bias"]] == pytest.approx(
        np.linalg.inv(design.T @ design).diagonal()
    )
    assert module.bias.item() == 7 and module.bias.grad is None


def test_the_docstring_example_gives_what_it_shows():
    [example] = doctest.DocTestFinder(recurse=False).find(argmin, globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
