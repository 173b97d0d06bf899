"""The PyTorch adapter on tensors: structures, derivatives, low precision, bad input, the manual and the example."""

import doctest
import re
import runpy
from collections import namedtuple

import matplotlib
import numpy as np
import pytest
from scipy.optimize import Bounds, lsq_linear
from support import ROOT

from sparsetr.adapters.torch import minimize

torch = pytest.importorskip("torch")

RNG = np.random.default_rng(0)
A, B = torch.tensor(RNG.standard_normal((60, 30))), torch.tensor(RNG.standard_normal(60))
FIT = lsq_linear(A.numpy(), B.numpy(), bounds=(0, 0.2), method="bvls").x
C = torch.linspace(-1, 0.8, 12)
Pair = namedtuple("Pair", "first second")


def squares(x):
    return (A.to(x.dtype) @ x.ravel() - B.to(x.dtype)).square().sum()


@pytest.mark.parametrize(("kind", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-9)])
def test_tensor_keeps_its_shape_and_type_and_is_left_alone(kind, error):
    x0, weight = torch.ones(6, 5, dtype=kind).T.requires_grad_(), torch.ones((), requires_grad=True)
    x0.grad = grad = torch.ones_like(x0)
    result = minimize(lambda x, weight: weight * squares(x), x0, weight, bounds=(0, 0.2))
    assert result.success and result.x.ravel().numpy() == pytest.approx(FIT, abs=error)
    assert (result.x.shape, result.x.dtype, result.jac.dtype, result.x.requires_grad) == (x0.shape, kind, kind, False)
    assert (x0 == 1).all() and x0.grad is grad and (grad == 1).all() and weight.grad is None


def test_nested_structure_reaches_fun_the_callback_and_the_result():
    def fun(x):
        return sum((leaf.double() - 2).square().sum() for leaf in (x["z"], *x["a"][0], x["a"][1]))

    x0, seen = {"z": torch.zeros(2, 2), "a": [Pair(0, 0.0), torch.arange(2)], "none": None}, []
    upper = {"z": torch.tensor([1, 1.5]), "a": [Pair(None, 1), [0.5, None]]}
    result = minimize(fun, x0, bounds=(-1, upper), callback=seen.append, x_scale={"z": 1, "a": 2})
    assert result.success and result.fun == pytest.approx(2 + 0.5 + 1 + 2.25)
    assert list(seen[0]) == list(result.x) == ["z", "a", "none"] and result.x["a"][1].dtype == torch.float32
    assert result.active_mask["a"][0] == Pair(0, 1) and result.active_mask["a"][1].tolist() == [1, 0]
    assert result.multipliers["z"].numpy() == pytest.approx(np.array([[-2, -1]] * 2), abs=1e-5)
    in_order = minimize(fun, x0, bounds=Bounds(0, np.arange(8) / 4)).x
    assert in_order["z"].ravel().tolist() == pytest.approx([0, 0.25, 0.5, 0.75], abs=1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_run_works_where_gradients_are_off_and_leaves_them_off(mode):
    with mode():
        result = minimize(squares, torch.zeros(30), bounds=(0, 0.2))
        assert not torch.is_grad_enabled()
    assert result.success and result.nhev and result.x.numpy() == pytest.approx(FIT, abs=1e-5)


def test_products_repeat_neither_the_forward_nor_the_backward_pass():
    calls = []

    def fun(x):
        calls.append(1)
        return torch.cosh(A @ x - B).sum()

    result = minimize(fun, torch.zeros(30).double(), bounds=(0, 0.2), subproblem="subspace")
    assert result.success and result.nhev > 2 * result.nfev >= 2 * len(calls)


def test_linear_and_unused_parts_have_no_curvature():
    x0 = [torch.zeros(12), torch.zeros(12), torch.full((2,), 0.25)]
    result = minimize(lambda x: C @ x[0] + (x[1] - C).square().sum(), x0, bounds=(-0.5, 0.5))
    assert result.success and result.nhev and result.x[2].tolist() == [0.25, 0.25]
    assert torch.allclose(result.x[0], -C.sign() / 2) and torch.allclose(result.x[1], C.clip(-0.5, 0.5), atol=1e-6)
    assert torch.allclose(minimize(lambda x: C @ x, x0[0], bounds=(-1, 1)).x, -C.sign())


def exponential(backward):
    def forward(context, x):
        context.save_for_backward(x)
        return x.exp()

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("Exponential", (torch.autograd.Function,), methods).apply


def slope(context, outer):
    return outer * context.saved_tensors[0].exp()


@pytest.mark.parametrize(
    "exp",
    [
        exponential(torch.autograd.function.once_differentiable(slope)),
        exponential(lambda context, outer: torch.from_numpy(slope(context, outer).numpy())),
        lambda x: torch.cdist(x[:, None], torch.full((1, 1), -1.0), p=1).ravel().sub(1).exp(),
    ],
    ids=["once_differentiable", "numpy", "cdist"],
)
@pytest.mark.parametrize("n", [3, 12])
def test_model_without_second_derivatives_is_solved_from_gradients(exp, n):
    c = C[-n:]
    result = minimize(lambda x: (exp(x) - c.exp() * x + (x - c) ** 2).sum(), torch.zeros(n), bounds=(-0.5, 0.7))
    assert result.success and result.nhev == 0 and torch.allclose(result.x, c.clip(-0.5, 0.7), atol=1e-4)


@pytest.mark.parametrize("kind", [torch.float32, torch.bfloat16, torch.float16])
def test_result_is_a_point_that_the_model_saw_strictly_inside(kind):
    lower, upper, seen = torch.tensor([0.1, 0, -1, -1]).double(), torch.tensor([1, 1, 0, 1]).double(), {}

    def fun(x):
        f = (x.float() - torch.tensor([-1, -1, 1, 0.3])).square().sum() + x[1].float().sqrt()
        seen[tuple(x.tolist())] = f.item()
        return f

    result = minimize(fun, torch.full((4,), 0.5, dtype=kind), bounds=(lower, upper))
    assert result.success and result.x.dtype == kind and seen[tuple(result.x.tolist())] == result.fun
    assert all(((lower < x) & (x < upper)).all() for x in torch.tensor(list(seen)))
    assert result.x.tolist() == pytest.approx([0.1, 0, 0, 0.3], abs=2 * torch.finfo(kind).eps)
    assert result.active_mask.tolist() == [-1, -1, 1, 0]


def test_bare_infinity_rejects_a_point():
    result = minimize(lambda x: x.exp() - 9 * x if x < 3 else float("inf"), torch.tensor(-2.0))
    assert result.success and result.x.item() == pytest.approx(np.log(9), abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"x0": {"a": torch.ones(1, dtype=torch.cfloat)}}, TypeError, "x0['a']: expected a dense real tensor"),
        ({"x0": [torch.ones(1), "relu"]}, TypeError, "x0[1]: expected a real tensor, got str"),
        ({"x0": [torch.tensor([0, torch.inf])]}, ValueError, "x0[0][1] = inf is not finite"),
        ({"bounds": (torch.zeros(2), 1)}, ValueError, "lower has shape (2,), which does not broadcast"),
        ({"fun": lambda x: x}, ValueError, "expected one number, got shape (3,)"),
        ({"fun": lambda x: (x.sum(), x)}, TypeError, "not tuple"),
        ({"fun": lambda x: x.sum().item()}, ValueError, "autograd has no record"),
        ({"fun": lambda x: x.detach().sum()}, ValueError, "autograd has no record"),
        ({"fun": lambda x: torch.ones((), requires_grad=True) * 2}, ValueError, "does not depend on x0"),
        ({"fun": lambda: 0}, ValueError, "let fun take x"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error) as caught:
        minimize(**{"fun": lambda x: pytest.fail("called"), "x0": torch.ones(3)} | changes)
    assert words in str(caught.value)


def test_docstring_and_manual_run():
    [example] = doctest.DocTestFinder().find(minimize, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 4)
    page, names = (ROOT / "docs" / "adapters.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"^```python torch\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
    assert names["result"].success


def test_reconstruction_example_recovers_the_image(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples" / "torch_reconstruction.py"), run_name="__main__")
    example["plt"].close("all")
    result, truth = example["result"], example["truth"]
    assert result.success and result.nfev + result.nhev < 250 and (tmp_path / "torch_reconstruction.png").exists()
    assert result.x.min() > 0 and result.x.max() < 1 and (result.x - truth).norm() < 0.15 * truth.norm()
