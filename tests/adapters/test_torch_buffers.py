"""The PyTorch adapter leaves a module's buffers as they are at the best point."""

import copy
from functools import partial

import pytest

from sparsetr.adapters.torch import minimize

torch = pytest.importorskip("torch")
nn = torch.nn

X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
Y = X @ torch.tensor([[2.0], [-1.0], [0.5]])


def loss(model):
    return (model(X) - Y).square().mean()


def network(middle, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 2), middle, nn.Linear(2, 1))


def assert_statistics_are_those_of_the_parameters(model):
    expected = copy.deepcopy(model)
    torch.optim.swa_utils.update_bn([X], expected)
    torch.testing.assert_close(model[1].running_mean, expected[1].running_mean)
    torch.testing.assert_close(model[1].running_var, expected[1].running_var)
    assert model.training and model[1].momentum == 0.1


FORMS = {
    "function of the module": lambda m: (loss, m),
    "closure over parameters": lambda m: (lambda: loss(m), m.parameters()),
    "closure with backward": lambda m: (lambda: ((f := loss(m)).backward(), f)[1], m.parameters()),
    "functional_call": lambda m: (lambda p: loss(lambda x: torch.func.functional_call(m, p, x)), m.named_parameters()),
}


@pytest.mark.parametrize("form", FORMS)
def test_batch_normalisation_in_training_mode_is_left_fit_for_eval(form):
    model = network(nn.BatchNorm1d(2))
    storage = model[1].running_mean.data_ptr()
    result = minimize(*FORMS[form](model))
    assert_statistics_are_those_of_the_parameters(model)
    # PyTorch stores the unbiased variance, so the outputs in eval() shrink by sqrt(39 / 40).
    bias = (1 - (39 / 40) ** 0.5) ** 2 * Y.var(correction=0).item()
    assert result.fun < 1e-6 and loss(model.eval()).item() == pytest.approx(bias, rel=0.1)
    assert model[1].running_mean.data_ptr() == storage


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "compiled", [torch.jit.script, partial(torch.compile, backend="eager", fullgraph=True)], ids=["script", "compile"]
)
def test_a_compiled_module_is_left_with_the_statistics_of_the_best_point(compiled, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)  # Compiling turns it off for good.
    model = network(nn.BatchNorm1d(2))
    runner = compiled(model)
    minimize(lambda: loss(runner), model.parameters(), maxiter=10)
    assert_statistics_are_those_of_the_parameters(model)


@pytest.mark.parametrize(("momentum", "weights"), [(None, [1 / 2, 1 / 2]), (0.5, [1 / 3, 2 / 3])])
def test_statistics_are_an_average_over_the_batches_of_one_evaluation(momentum, weights):
    model = network(nn.BatchNorm1d(2, momentum=momentum))
    batches = list(zip(X.chunk(2), Y.chunk(2), strict=True))
    minimize(lambda m: sum((m(x) - y).square().mean() for x, y in batches), model, maxiter=10)
    variances = torch.stack([model[0](x).var(0) for x, _ in batches])
    torch.testing.assert_close(model[1].running_var, torch.tensor(weights) @ variances, rtol=1e-4, atol=0)


def test_instance_normalisation_is_left_with_the_statistics_of_the_best_point():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), nn.InstanceNorm1d(40, track_running_stats=True))
    minimize(lambda m: (m(X) - Y * X).square().mean(), model, maxiter=5)
    torch.testing.assert_close(model[1].running_mean, model[0](X).mean(1))
    assert model[1].momentum == 0.1


@pytest.mark.parametrize("options", [{"maxiter": 0}, {"maxfev": 7}, {"maxfev": 12, "hessp": False}], ids=str)
def test_statistics_are_those_of_the_best_point_after_a_budget(options):
    model = network(nn.BatchNorm1d(2))
    assert not minimize(loss, model, **options).success
    assert_statistics_are_those_of_the_parameters(model)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_statistics_are_those_of_the_best_point_after_an_exception(error):
    model, values = network(nn.BatchNorm1d(2)), []

    def failing(model):
        values.append(loss(model))
        if len(values) > 5:
            raise error
        return values[-1]

    with pytest.raises(error):
        minimize(failing, model)
    assert_statistics_are_those_of_the_parameters(model)


def test_callback_finds_the_statistics_of_the_iterate_though_a_constraint_runs_the_module():
    model = network(nn.BatchNorm1d(2))
    limit = {"type": "ineq", "fun": lambda m: 1 - m(3 * X + 1).square().mean()}
    result = minimize(
        loss,
        model,
        constraints=limit,
        maxiter=15,
        callback=lambda x: assert_statistics_are_those_of_the_parameters(model),
    )
    assert result.nit > 3
    assert_statistics_are_those_of_the_parameters(model)


def test_buffers_stay_in_eval_mode_in_a_layer_that_is_not_called_and_after_a_failed_start():
    model = network(nn.BatchNorm1d(2))
    loss(model)
    before = copy.deepcopy(dict(model.named_buffers()))
    with pytest.raises(ValueError, match="not finite at x0"):
        minimize(lambda m: m(X * torch.nan).sum(), model)
    minimize(lambda m: m[0](X).square().sum(), model, maxiter=3)
    minimize(loss, model.eval(), maxiter=3)
    torch.testing.assert_close(dict(model.named_buffers()), before, rtol=0, atol=0)


@pytest.mark.parametrize("normalised", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
@pytest.mark.parametrize("iterations", [1, 30])
def test_spectral_normalisation_gives_the_reported_value_in_eval(normalised, iterations):
    torch.manual_seed(0)
    model = network(normalised(nn.Linear(2, 2), n_power_iterations=iterations))
    result = minimize(loss, model, maxiter=8)
    assert loss(model.eval()).item() == pytest.approx(result.fun, rel=1e-6)


class Remembering(nn.Module):
    """It registers a new tensor at each call, of another shape than the first."""

    def __init__(self):
        super().__init__()
        self.register_buffer("last", torch.zeros(0))

    def forward(self, x):
        self.last = x.detach().clone()
        return x


def test_a_buffer_that_is_replaced_ends_as_at_the_best_point():
    model = network(Remembering())
    minimize(loss, model, hessp=False)
    assert torch.equal(model[1].last, model[0](X))
