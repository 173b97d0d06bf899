"""The PyTorch adapter on a module's parameters."""

import copy

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, lsq_linear

from sparsetr.adapters.torch import minimize

torch = pytest.importorskip("torch")

RNG = np.random.default_rng(0)
X, Y = torch.tensor(RNG.standard_normal((50, 12))), torch.tensor(RNG.standard_normal((50, 1)))
FIT = lsq_linear(np.c_[X.numpy(), np.ones(50)], Y.numpy().ravel(), bounds=(0, 0.1), method="bvls").x


@pytest.fixture
def model():
    torch.manual_seed(0)
    return torch.nn.Linear(12, 1).double()


def loss(model, x=X, y=Y):
    return torch.nn.functional.mse_loss(model(x), y)


def values(parameters):
    return torch.cat([tensor.detach().ravel() for tensor in parameters]).numpy()


def with_backward(model):
    model.zero_grad(set_to_none=False)
    (f := loss(model)).backward()
    return f


class Loss(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x, y):
        return loss(self.model, x, y)


FORMS = {
    "function of the module": lambda m: (loss, m, (X, Y)),
    "closure": lambda m: (lambda: loss(m), m),
    "closure over parameters": lambda m: (lambda: loss(m), m.parameters()),
    "closure with args": lambda m: (lambda x, y: loss(m, x, y), m.parameters(), (X, Y)),
    "closure with backward": lambda m: (lambda: with_backward(m), m.parameters()),
    "function of the list": lambda m: (lambda p: (X @ p[0].T + p[1] - Y).square().mean(), m.parameters()),
    "function that ignores it": lambda m: (lambda p: loss(m), list(m.parameters())),
    "functional_call": lambda m: (lambda p: loss(lambda x: torch.func.functional_call(m, p, x)), m.named_parameters()),
    "module as the loss": lambda m: (Loss(m), m, (X, Y)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_leaves_the_module_at_the_solution_with_its_grad(model, form):
    model.weight.grad = grad = torch.ones(1, 12).double()
    storage = model.weight.data_ptr()
    result = minimize(*FORMS[form](model), bounds=(0, 0.1))
    assert result.success and values(model.parameters()) == pytest.approx(FIT, abs=1e-7)
    found = result.x.values() if isinstance(result.x, dict) else result.x
    assert np.array_equal(values(found), values(model.parameters())) and result.fun == pytest.approx(loss(model).item())
    assert model.weight.grad is grad and (grad == 1).all() and model.bias.grad is None
    assert model.weight.data_ptr() == storage and (result.nhev > 0) == ("backward" not in form)


def test_closure_over_plain_tensors_moves_them():
    x = torch.zeros(3, requires_grad=True)
    assert minimize(lambda: (x - 2).square().sum(), [x], bounds=(0, 1)).success
    assert x.tolist() == pytest.approx([1] * 3)


def test_frozen_and_unused_parameters_stay_and_bounds_go_by_name(model):
    model.bias.requires_grad_(False).fill_(-5)
    model.spare = torch.nn.Parameter(torch.tensor([0.3, 7.0]))
    result = minimize(loss, model, bounds=({"weight": 0, "bias": 0}, None))
    expected = lsq_linear(X.numpy(), Y.numpy().ravel() + 5, bounds=(0, np.inf), method="bvls").x
    assert result.success and values([model.weight]) == pytest.approx(expected, abs=1e-7)
    assert model.bias.item() == -5 and not model.bias.requires_grad and torch.equal(model.spare, torch.tensor([0.3, 7]))
    assert result.jac["bias"].tolist() == result.active_mask["bias"].tolist() == [0]
    copy.deepcopy(model).load_state_dict(result.x)


def test_run_on_a_module_is_that_on_copies_of_its_parameters():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(12, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).double()
    options = {"bounds": (-1, 1), "subproblem": "steihaug", "maxiter": 25}
    copies = {name: tensor.detach().clone() for name, tensor in net.named_parameters()}
    pure = minimize(lambda p: loss(lambda x: torch.func.functional_call(net, p, x)), copies, **options)
    result = minimize(loss, net, **options)
    assert not result.history["accepted"].all()  # So products were taken from a graph that a trial had overwritten.
    assert (result.fun, result.nhev) == (pure.fun, pure.nhev)


def test_callback_finds_the_module_at_the_iterate(model):
    pairs = []
    minimize(loss, model, bounds=(0, 0.1), callback=lambda x, result: pairs.append((result.fun, loss(model).item())))
    assert pairs and all(reported == pytest.approx(found, rel=1e-14) for reported, found in pairs)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_module_is_left_at_the_best_point_after_an_exception(model, error):
    seen = []

    def failing(model):
        if len(seen) == 4:
            raise error
        seen.append((f := loss(model)).item())
        return f

    with pytest.raises(error) as caught:
        minimize(failing, model)
    best = caught.value.sparsetr_result
    assert loss(model).item() == best.fun == min(seen) and torch.equal(best.x["weight"], model.weight)


def test_module_is_as_it_was_after_a_failed_start(model):
    before = values(model.parameters())
    with pytest.raises(ValueError, match="not finite at x0"):
        minimize(lambda model: loss(model) * torch.nan, model, bounds=(1, 2))
    assert np.array_equal(values(model.parameters()), before)


def test_unsuitable_parameters_are_named(model):
    with pytest.raises(ValueError, match=r"x0\[2\] is the same parameter as x0\[0\]"):
        minimize(lambda: loss(model), [*model.parameters(), model.weight])
    with pytest.raises(ValueError, match="and no 'weights'"):
        minimize(loss, model, bounds=({"weights": 0}, None))
    with pytest.raises(ValueError, match="call the lazy module once"):
        minimize(loss, torch.nn.LazyLinear(1))
    with pytest.warns(OptimizeWarning, match="dropout in training mode, in '1'"):
        minimize(loss, torch.nn.Sequential(model, torch.nn.Dropout()), maxiter=0)
    with pytest.raises(ValueError, match="all its parameters are frozen"):
        minimize(loss, model.requires_grad_(False))
