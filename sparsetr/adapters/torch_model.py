"""A PyTorch function as a model on the flat vector, with its gradient and Hessian products from autograd."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from sparsetr.adapters.layout import Layout, Leaf, Route, Trees, label
from sparsetr.adapters.limits import Product
from sparsetr.adapters.rounding import Precision
from sparsetr.adapters.torch_buffers import Buffers
from sparsetr.adapters.torch_trees import children_of, listed, rebuilt
from sparsetr.arrays import Vector

UNRECORDED = "constraints: autograd has no record of a fun. Write it in PyTorch, or give its jac"
# torch.distributions and binary_cross_entropy have no class of exception for an argument outside their domain.
OUTSIDE_DOMAIN = re.compile("but found invalid values|Uniform is not defined when|input should be between 0 and 1")


class TorchModel:
    """A `Differentiable`. Each point is written into the user's own tensors if those are *live*, else into new ones."""

    def __init__(self, torch: Any, fun: Callable[..., Any], x0: Any, args: tuple[Any, ...]) -> None:
        self._torch, self._fun, self._args = torch, fun, args
        self._module = x0 if isinstance(x0, torch.nn.Module) else None
        self._tree = listed(x0) if self._module is None else dict(x0.named_parameters())
        self._closure = is_closure(fun.forward if isinstance(fun, torch.nn.Module) else fun, args)
        trees = Trees(children_of, self._host)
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
        x = rebuilt(self._tree, self._given | tensors) if self._module is None else self._module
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
        return rebuilt(self._tree, tensors | frozen)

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


def is_closure(fun: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Return whether `fun` has no place for x before its `args`."""
    try:
        parameters = inspect.signature(fun).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return False
    return sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters) == len(args)
