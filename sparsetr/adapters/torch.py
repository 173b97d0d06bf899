"""`minimize` and `argmin` for a PyTorch function of tensors, or of a module's parameters."""

import inspect
import re
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from contextlib import contextmanager
from functools import partial
from math import isfinite
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from sparsetr.adapters.autodiff import solve
from sparsetr.adapters.implicit import solved
from sparsetr.adapters.layout import Layout, Leaf, Route, Trees, label
from sparsetr.adapters.libraries import library
from sparsetr.adapters.limits import Product
from sparsetr.adapters.rounding import Precision
from sparsetr.adapters.torch_argmin import Layer
from sparsetr.adapters.torch_buffers import Buffers
from sparsetr.arrays import Vector
from sparsetr.checks import function
from sparsetr.options import with_fixed_paths

__all__ = ["argmin", "minimize"]

UNRECORDED = "constraints: autograd has no record of a fun. Write it in PyTorch, or give its jac"
# torch.distributions and binary_cross_entropy have no class of exception for an argument outside their domain.
OUTSIDE_DOMAIN = re.compile("but found invalid values|Uniform is not defined when|input should be between 0 and 1")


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
        model = _TorchModel(torch, function(fun, "fun"), x0, args)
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
    if isinstance(x0, torch.nn.Module) or _is_closure(fun.forward if isinstance(fun, torch.nn.Module) else fun, args):
        raise TypeError("argmin: x0 must be tensors, and fun must take x. For a module, use torch.func.functional_call")
    trees = Trees(_children, lambda value: value)

    def flatten(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        found = dict(trees.walk(tree))
        return list(found.values()), lambda leaves: _rebuilt(tree, dict(zip(found, leaves, strict=True)))

    def detached(tree: Any) -> Any:
        leaves, rebuild = flatten(tree)
        tied = [getattr(leaf, "requires_grad", False) or isinstance(leaf, torch.nn.Parameter) for leaf in leaves]
        loose = [leaf.detach() if is_tied else leaf for leaf, is_tied in zip(leaves, tied, strict=True)]
        return rebuild(loose) if any(tied) else tree

    start, fixed = detached(_listed(x0)), tuple(map(detached, args))
    layout = _TorchModel(torch, fun, start, fixed).layout
    layer = Layer(torch, flatten, layout, bounds, constrained=bool(options.get("constraints")))
    answer = solved(minimize, fun, start, fixed, bounds=bounds, **options)
    return layer.attached(answer, lambda x: fun(x, *args))


class _TorchModel:
    """A `Differentiable`. Each point is written into the user's own tensors if those are *live*, else into new ones."""

    def __init__(self, torch: Any, fun: Callable[..., Any], x0: Any, args: tuple[Any, ...]) -> None:
        self._torch, self._fun, self._args = torch, fun, args
        self._module = x0 if isinstance(x0, torch.nn.Module) else None
        self._tree = _listed(x0) if self._module is None else dict(x0.named_parameters())
        self._closure = _is_closure(fun.forward if isinstance(fun, torch.nn.Module) else fun, args)
        trees = Trees(_children, self._host)
        self._given = {route: value for route, value in trees.walk(self._tree) if value is not None}
        self._live = {route: value for route, value in self._given.items() if self._is_live(value)}
        self._variables = {
            route: self._variable(route, value)
            for route, value in self._given.items()
            if route not in self._live or value.requires_grad
        }
        self._live = {route: value for route, value in self._live.items() if route in self._variables}
        self._require_usable()
        leaves = [
            Leaf(route, tuple(value.shape), Precision.of(torch.finfo(value.dtype)))
            for route, value in self._variables.items()
        ]
        self.layout = Layout(trees, self._tree, leaves)
        self.start = self.layout.join(list(self._variables.values()))
        self._products, self._loaded, self._best = False, self.start, self.start
        self._buffers = Buffers(torch, [x0, fun, getattr(fun, "__self__", None), *args])

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Afterwards the live tensors have their own ``.grad`` again, and the model is where it was last shown."""
        grads = [(tensor, tensor.grad) for tensor in self._live.values()]
        try:
            yield
        finally:
            self._load(self._best)
            self._buffers.restore()
            for tensor, grad in grads:
                tensor.grad = grad
                if self._best is not self.start:
                    self._torch.autograd.graph.increment_version(tensor)

    @contextmanager
    def resumed(self) -> Iterator[None]:
        """Afterwards the live tensors are as they were found, which need not be at the answer any more."""
        torch, best = self._torch, self._best
        found = [(tensor, tensor.detach().clone(), tensor.grad) for tensor in self._live.values()]
        self._loaded = self._loaded.copy()  # No point passes for the one that is loaded.
        try:
            with torch.inference_mode(False), torch.enable_grad(), self._buffers.preserved():
                yield
        finally:
            self._best = best
            for tensor, values, grad in found:
                tensor.data.copy_(values)
                tensor.grad = grad

    def prepare(self, products: bool) -> bool:
        self._products = products
        return products

    def evaluate(self, point: Vector) -> tuple[float, Vector, Product | None]:
        f, value, inputs = self._forward(point)
        if any(tensor.grad is not None for tensor in inputs):  # It has called backward, which frees the graph.
            return value, self._joined([tensor.grad for tensor in inputs]), None
        if not isfinite(value):
            return value, point, None
        if not getattr(f, "requires_grad", False):
            raise ValueError("fun: autograd has no record of its value. Look for detach, item, numpy or no_grad in it")
        self._products = self._products and not self._has_custom_function(f)
        gradient = self._torch.autograd.grad(f, inputs, create_graph=self._products, allow_unused=True)
        if all(part is None for part in gradient):
            raise ValueError("fun: its value does not depend on x0. Does it use other tensors in the place of x?")
        product = (lambda v: self._product(point, inputs, gradient, v)) if self._products else None
        return value, self._joined(gradient), product

    def is_failure(self, error: Exception) -> bool:
        if isinstance(error, self._torch.linalg.LinAlgError | np.linalg.LinAlgError):
            return True
        return isinstance(error, ValueError | RuntimeError) and bool(OUTSIDE_DOMAIN.search(str(error)))

    def tree(self, flat: Any) -> Any:
        return self._filled(flat, lambda frozen, kind: frozen.new_zeros((), dtype=kind).expand(frozen.shape))

    def shown(self, point: Vector) -> Any:
        self._best = point
        self._load(point)
        self._buffers.show(point, self._forward)
        return self._filled(point, lambda frozen, kind: frozen.detach())

    def argument(self, point: Vector) -> Any:
        return self._recorded(point, track=False)[0]

    def jacobian(self, fun: Callable[[Any], Any]) -> Callable[[Vector], Any]:
        grad = partial(self._torch.autograd.grad, retain_graph=True, allow_unused=True)

        def matrix(point: Vector) -> Any:
            rows, inputs = self._rows(fun, point)
            return [self._joined(grad(row, inputs)) for row in rows]

        return matrix

    def curvature(self, fun: Callable[[Any], Any]) -> Callable[[Vector, Vector], Product]:
        def products(point: Vector, y: Vector) -> Product:
            rows, inputs = self._rows(fun, point)
            if self._has_custom_function(rows):
                return lambda v: None
            gradient = self._torch.autograd.grad(rows, inputs, rows.new_tensor(y), create_graph=True, allow_unused=True)
            return partial(self._product, point, inputs, gradient)

        return products

    def _forward(self, point: Vector) -> tuple[Any, float, list[Any]]:
        """Call `fun`. Return its answer, that as a number, and the variables."""
        x, inputs = self._recorded(point)
        for tensor in inputs:
            tensor.grad = None
        with self._buffers.evaluating():
            f = self._fun(*self._args) if self._closure else self._fun(x, *self._args)
        value = self._number(f)
        self._buffers.record(point, value)
        return f, value, inputs

    def _rows(self, fun: Callable[[Any], Any], point: Vector) -> tuple[Any, list[Any]]:
        """Return a constraint's values with their graph, and the variables."""
        x, inputs = self._recorded(point)
        try:
            parts = answer if isinstance(answer := fun(x), list | tuple) else [answer]
        except RuntimeError as error:
            if "numpy()" not in str(error):
                raise
            raise TypeError(UNRECORDED) from error
        if not all(getattr(part, "requires_grad", False) for part in parts):
            raise TypeError(UNRECORDED)
        return self._torch.stack(list(parts)).ravel(), inputs

    def _recorded(self, point: Vector, track: bool = True) -> tuple[Any, list[Any]]:
        """Return the x for the user's functions, and the tensors in it that are variables."""
        self._load(point)
        tensors = {
            route: self._live[route] if route in self._live else self._like(route, part).requires_grad_(track)
            for route, part in zip(self._variables, self.layout.split(point), strict=True)
        }
        x = _rebuilt(self._tree, self._given | tensors) if self._module is None else self._module
        return x, list(tensors.values())

    def _product(self, point: Vector, inputs: list[Any], gradient: Any, v: Vector) -> Vector | None:
        parts = zip(gradient, self._variables, self.layout.split(v), strict=True)
        # The gradient of a linear term has no graph.
        curved = [(g, self._like(route, part)) for g, route, part in parts if g is not None and g.requires_grad]
        if not curved:
            return 0 * v
        self._load(point)
        outputs, directions = zip(*curved, strict=True)
        try:
            product = self._torch.autograd.grad(outputs, inputs, directions, retain_graph=True, allow_unused=True)
        except RuntimeError:  # An operation has no second derivative, or there is no memory for it.
            self._products = False
            return None
        return self._joined(product)

    def _has_custom_function(self, f: Any) -> bool:
        """Return whether the graph of f has a custom `autograd.Function`.

        If its backward leaves autograd, or is `once_differentiable`, products silently lack its curvature.
        """
        custom, waiting, met = self._torch.autograd.function.BackwardCFunction, [f.grad_fn], {None}
        while waiting:
            if (node := waiting.pop()) not in met:
                if isinstance(node, custom):
                    return True
                met.add(node)
                waiting += [earlier for earlier, _ in node.next_functions]
        return False

    def _number(self, f: Any) -> float:
        if isinstance(f, float):
            return f
        if not self._torch.is_tensor(f):
            raise TypeError(f"fun: it must return one scalar tensor that is computed from x, not {type(f).__name__}")
        if f.numel() != 1:
            raise ValueError(f"fun: expected one number, got shape {tuple(f.shape)}")
        if not f.is_floating_point():
            raise TypeError(f"fun: it must return a real floating-point number, not {f.dtype}")
        return f.item()

    def _load(self, point: Vector) -> None:
        """Write through ``.data``, which autograd does not notice: a graph is valid again once its point is back."""
        if point is not self._loaded:
            self._loaded = point.copy()  # An interrupted write must not pass for a whole one.
            for route, part in zip(self._variables, self.layout.split(point), strict=True):
                if route in self._live:
                    self._live[route].data.copy_(self._torch.from_numpy(part))
            self._loaded = point

    def _filled(self, flat: Any, constant: Callable[[Any, Any], Any]) -> Any:
        kind = None if flat.dtype.kind == "f" else self._torch.int64
        parts = zip(self._variables, self.layout.split(flat), strict=True)
        tensors = {route: self._like(route, part, kind) for route, part in parts}
        frozen = {route: constant(value, kind) for route, value in self._given.items() if route not in tensors}
        return _rebuilt(self._tree, tensors | frozen)

    def _like(self, route: Route, values: Any, kind: Any = None) -> Any:
        variable = self._variables[route]
        return self._torch.tensor(values, dtype=kind or variable.dtype, device=variable.device)

    def _joined(self, parts: Any) -> Vector:
        return self.layout.join([0.0 if part is None else part for part in parts])

    def _host(self, value: Any) -> Any:
        if not self._torch.is_tensor(value):
            return value
        value = value.detach().to_dense().cpu()
        return (value.double() if value.is_floating_point() else value).numpy(force=True)

    def _is_live(self, value: Any) -> bool:
        return isinstance(value, self._torch.Tensor if self._closure else self._torch.nn.Parameter)

    def _variable(self, route: Route, value: Any) -> Any:
        """Return a floating-point tensor with the start, the type and the device of this leaf."""
        torch, name = self._torch, label("x0", route)
        if self._closure and not (route in self._live and value.is_leaf):
            raise TypeError(f"{name} is no leaf tensor, so a closure cannot see it change; let fun take x")
        if not isinstance(value, torch.Tensor | np.ndarray | np.generic | float | int):
            raise TypeError(f"{name}: expected a real tensor, got {type(value).__name__}; pass it in args")
        if torch.nn.parameter.is_lazy(value):
            raise ValueError(f"{name} has no shape yet: call the lazy module once first")
        tensor: Any = value if torch.is_tensor(value) else torch.tensor(value)
        if tensor.is_complex() or tensor.dtype == torch.bool or tensor.layout != torch.strided:
            raise TypeError(f"{name}: expected a dense real tensor, got {tensor.dtype} with layout {tensor.layout}")
        return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())

    def _require_usable(self) -> None:
        if self._given and not self._variables:
            cure = "let fun take x, or set it" if self._closure else "all its parameters are frozen"
            raise ValueError(f"x0 has no tensor with requires_grad: {cure}")
        first: dict[int, Route] = {}
        for route, tensor in self._live.items():
            if (other := first.setdefault(id(tensor), route)) != route:
                raise ValueError(f"{label('x0', route)} is the same parameter as {label('x0', other)}; give it once")


def _is_closure(fun: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Return whether `fun` has no place for x before its `args`."""
    try:
        parameters = inspect.signature(fun).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return False
    return sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters) == len(args)


def _listed(x0: Any) -> Any:
    """Return x0 with a list for each generator of parameters, and a dict for each generator of named parameters."""
    if isinstance(x0, Iterator | ValuesView):
        items = list(x0)
        named = items and all(isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str) for item in items)
        return dict(items) if named else items
    children = _children(x0)
    return x0 if children is None else _container(x0, {key: _listed(child) for key, child in children.items()})


def _children(node: Any) -> dict[Any, Any] | None:
    if isinstance(node, Mapping):
        return dict(node)
    return dict(enumerate(node)) if isinstance(node, list | tuple) else None


def _container(like: Any, children: dict[Any, Any]) -> Any:
    if isinstance(like, Mapping):
        return OrderedDict(children) if isinstance(like, OrderedDict) else children
    return getattr(like, "_make", type(like))(children.values())


def _rebuilt(node: Any, leaves: dict[Route, Any], route: Route = ()) -> Any:
    if (children := _children(node)) is None:
        return leaves.get(route)
    return _container(node, {key: _rebuilt(child, leaves, (*route, key)) for key, child in children.items()})
