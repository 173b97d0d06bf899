"""`minimize` and `argmin` for a PyTorch function of tensors, or of a module's parameters."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from scipy.optimize import OptimizeResult, OptimizeWarning

from sparsetr.adapters.autodiff import solve
from sparsetr.adapters.implicit import solved
from sparsetr.adapters.layout import Trees
from sparsetr.adapters.libraries import library
from sparsetr.adapters.torch_argmin import Layer
from sparsetr.adapters.torch_model import TorchModel, is_closure
from sparsetr.adapters.torch_trees import children_of, listed, rebuilt
from sparsetr.checks import function
from sparsetr.options import with_fixed_paths

__all__ = ["argmin", "minimize"]


def minimize(fun: Callable[..., Any], x0: Any, args: Any = (), *, bounds: Any = None, **options: Any) -> OptimizeResult:
    """Minimise a PyTorch function subject to bounds, with derivatives from autograd.

    Hessian products reuse the graph of the gradient. Where autograd has no second derivative, or the model has a
    ``torch.autograd.Function`` of its own, curvature comes from gradients.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a real scalar tensor. x is the module, or has the structure of x0, and is inside
        the bounds after rounding to its own types. For parameters, a closure ``fun(*args)`` will do too, and it
        may call ``backward`` as for ``torch.optim.LBFGS``.
    x0 : tensor, nested lists, tuples and dicts of tensors, module, or ``module.parameters()``
        The start. Each tensor keeps its device and floating-point type. Parameters are changed in place, and are
        left at the best point however the run ends; frozen ones are constants. Other tensors are left alone,
        unless `fun` is a closure over them. So is every ``.grad``. A module's buffers end as they are at the best
        point, and batch normalisation in training mode is left with the statistics of that point alone.
    args : tuple
        Further arguments for `fun`.
    bounds : pair or scipy.optimize.Bounds, optional
        ``(lower, upper)``. Each has the structure of x0, in which a number or a tensor may stand for a whole
        branch, and None or a key that is left out means no bound. Tensors broadcast. The structure of a module is
        ``dict(module.named_parameters())``.
    **options
        Those of `sparsetr.minimize`, apart from `jac`. `x_scale` and `metric` may have the structure of x0, and
        every function gets x in it. ``hessp=False`` asks for gradients alone, which takes less memory. A
        nonlinear constraint gets x as `fun` does, and without a `jac` gets autograd's. Matrices act on the flat
        vector: the tensors in their order in x0, each row by row, without the frozen ones.

    Returns
    -------
    scipy.optimize.OptimizeResult
        That of `sparsetr.minimize`, with ``x``, ``jac``, ``active_mask`` and ``multipliers`` in the structure of x0.

    Examples
    --------
    >>> import torch
    >>> from sparsetr.adapters.torch import minimize
    >>> result = minimize(lambda x: (x - torch.arange(3)).square().sum(), torch.zeros(3), bounds=(0.5, 1.5))
    >>> result.x
    tensor([0.5000, 1.0000, 1.5000])
    """
    args, options = args if isinstance(args, tuple) else (args,), with_fixed_paths(options)
    torch = library("torch", "torch")
    for name, layer in x0.named_modules() if isinstance(x0, torch.nn.Module) else ():
        if "Dropout" in type(layer).__name__ and layer.training and getattr(layer, "p", 0):
            message = f"x0 has dropout in training mode, in {name!r}, which makes fun random. Call its eval() first."
            warnings.warn(message, OptimizeWarning, stacklevel=2)
            break
    with torch.inference_mode(False), torch.enable_grad():
        model = TorchModel(torch, function(fun, "fun"), x0, args)
        with model.borrowed():
            return solve(model, args, bounds, options)


def argmin(fun: Callable[..., Any], x0: Any, args: Any = (), *, bounds: Any = None, **options: Any) -> Any:
    """Return the minimiser, as tensors through which autograd can pass backwards.

    The derivative is that of the optimality conditions, so it costs one solve with the Hessian, however many
    iterations the minimisation took. It is of first order.

    Parameters
    ----------
    fun, x0, args, bounds, **options
        As for `minimize`, but x0 is never changed, so it may be no module, and `fun` must take x. The answer has
        derivatives by every tensor that `fun` uses, such as those in `args` and the parameters of a module, and by
        the bounds unless there are constraints.

    Returns
    -------
    tensor, or nested tensors
        The minimiser, in the structure and the types of x0.

    Raises
    ------
    RuntimeError
        If the solve does not converge.
    numpy.linalg.LinAlgError
        From the backward pass, if the Hessian is singular or indefinite.

    Examples
    --------
    >>> import torch
    >>> from sparsetr.adapters.torch import argmin
    >>> pull, ceiling = torch.tensor(1.0, requires_grad=True), torch.tensor(1.5, requires_grad=True)
    >>> x = argmin(lambda x: (x[0] - pull) ** 2 + (x[1] - 2 * x[0]) ** 2, torch.zeros(2), bounds=(0, ceiling))
    >>> torch.autograd.grad(x[0], (pull, ceiling))
    (tensor(0.2000), tensor(0.4000))
    """
    args, torch, fun = args if isinstance(args, tuple) else (args,), library("torch", "torch"), function(fun, "fun")
    if isinstance(x0, torch.nn.Module) or is_closure(fun.forward if isinstance(fun, torch.nn.Module) else fun, args):
        raise TypeError("argmin: x0 must be tensors, and fun must take x. For a module, use torch.func.functional_call")
    trees = Trees(children_of, lambda value: value)

    def flatten(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        found = dict(trees.walk(tree))
        return list(found.values()), lambda leaves: rebuilt(tree, dict(zip(found, leaves, strict=True)))

    def detached(tree: Any) -> Any:
        leaves, rebuild = flatten(tree)
        tied = [getattr(leaf, "requires_grad", False) or isinstance(leaf, torch.nn.Parameter) for leaf in leaves]
        loose = [leaf.detach() if is_tied else leaf for leaf, is_tied in zip(leaves, tied, strict=True)]
        return rebuild(loose) if any(tied) else tree

    start, fixed = detached(listed(x0)), tuple(map(detached, args))
    layout = TorchModel(torch, fun, start, fixed).layout
    layer = Layer(torch, flatten, layout, bounds, constrained=bool(options.get("constraints")))
    answer = solved(minimize, fun, start, fixed, bounds=bounds, **options)
    return layer.attached(answer, lambda x: fun(x, *args))
