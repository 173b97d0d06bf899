"""A trial point at which JAX or PyTorch refuses to evaluate the model is a rejected step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparsetr
from sparsetr import adapters

DATA = 0.01 * np.random.default_rng(0).standard_normal(50)


def counting(fun, raised):
    def counted(x):
        try:
            return fun(x)
        except Exception as error:
            raised.append(error)
            raise

    return counted


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def normal(torch, scale):
    return -torch.distributions.Normal(0.0, scale).log_prob(torch.tensor(DATA)).sum()


def cholesky(torch, variance):
    factor = torch.linalg.cholesky(variance.reshape(1, 1))
    return (factor.log() + np.mean(DATA**2) / 2 / factor**2).sum()


def cross_entropy(torch, p):
    return torch.nn.functional.binary_cross_entropy(p, torch.full_like(p, 0.001))


@pytest.mark.parametrize("hessp", [None, False])
@pytest.mark.parametrize(
    ("model", "solution"), [(normal, np.mean(DATA**2) ** 0.5), (cholesky, np.mean(DATA**2)), (cross_entropy, 0.001)]
)
def test_torch_backs_away_from_a_point_outside_the_domain(torch, model, solution, hessp):
    raised = []
    fun = counting(lambda x: model(torch, x), raised)
    result = adapters.torch.minimize(fun, torch.tensor(0.7).double(), hessp=hessp, initial_radius=10)
    assert raised and result.success and result.x.item() == pytest.approx(solution, rel=1e-5)


@pytest.mark.parametrize("model", [normal, cholesky, cross_entropy])
def test_torch_raises_its_own_exception_at_the_start(torch, model):
    raised = []
    with pytest.raises((ValueError, RuntimeError)) as caught:
        adapters.torch.minimize(counting(lambda x: model(torch, x), raised), torch.tensor(-1.0).double())
    assert raised == [caught.value]


def test_torch_backs_away_from_a_point_at_which_a_constraint_fails(torch):
    raised = []
    limit = {"type": "ineq", "fun": counting(lambda x: torch.linalg.cholesky(x.reshape(1, 1)).sum() - 0.1, raised)}
    result = adapters.torch.minimize(lambda x: (x + 5) ** 2, torch.tensor(2.0).double(), constraints=limit)
    assert raised and result.success and result.x.item() == pytest.approx(0.01)
    with pytest.raises(torch.linalg.LinAlgError):
        adapters.torch.minimize(lambda x: (x + 5) ** 2, torch.tensor(-2.0).double(), constraints=limit)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda torch: torch.ones(2) @ torch.ones(3),
        lambda torch: torch.linalg.cholesky(torch.ones(2, 3)),
        lambda torch: torch.distributions.Normal(torch.zeros(2), 1).log_prob(torch.ones(3)),
    ],
    ids=["product", "cholesky", "distribution"],
)
def test_a_wrong_shape_in_a_later_branch_ends_the_run(torch, mistake):
    raised = []
    with pytest.raises((ValueError, RuntimeError)) as caught:
        adapters.torch.minimize(counting(lambda x: x**2 if x > 1 else mistake(torch), raised), torch.tensor(3.0))
    assert raised == [caught.value] and caught.value.sparsetr_result.x > 1


def checked_outside_jax(error, refused):
    def check(x):
        if x <= 0:
            refused.append(x)
            raise error("x is not positive")
        return np.zeros_like(x)

    def fun(x):
        zero = jax.pure_callback(check, jax.ShapeDtypeStruct((), x.dtype), jax.lax.stop_gradient(x))
        return zero + 100 * x - jnp.log(jnp.abs(x))

    return fun


@pytest.mark.parametrize("error", [sparsetr.EvaluationError, np.linalg.LinAlgError])
def test_jax_backs_away_from_a_point_that_a_callback_refuses(error, caplog):
    refused = []
    result = adapters.jax.minimize(checked_outside_jax(error, refused), 1.0, initial_radius=10)
    assert refused and result.success and float(result.x) == pytest.approx(0.01, rel=1e-3)
    assert not caplog.records


def test_a_mistake_in_a_jax_callback_ends_the_run():
    with pytest.raises(Exception, match="KeyError: 'x is not positive'") as caught:
        adapters.jax.minimize(checked_outside_jax(KeyError, []), 1.0, initial_radius=10)
    assert caught.value.sparsetr_result.x > 0


def test_diffrax_backs_away_from_a_solution_that_blows_up(caplog):
    diffrax = pytest.importorskip("diffrax")

    def fun(rate):
        """y' = rate y^2 from y(0) = 1 has y(1) = 1 / (1 - rate), and blows up before then if rate > 1."""
        term, control = diffrax.ODETerm(lambda t, y, _: rate * y**2), diffrax.PIDController(1e-6, 1e-6)
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, stepsize_controller=control, max_steps=64)
        return (solution.ys[0] - 10) ** 2

    result = adapters.jax.minimize(fun, 0.0, initial_radius=10)
    assert result.success and not result.nhev and float(result.x) == pytest.approx(0.9, rel=1e-4)
    assert not result.history["accepted"].all() and not caplog.records
    with pytest.raises(RuntimeError, match="maximum number of solver steps"):
        adapters.jax.minimize(fun, 2.0, hessp=False)
