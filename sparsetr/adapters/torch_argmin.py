"""The minimiser as a layer of a PyTorch model, with the reverse-mode rule of `implicit.py`.

The layer's value is x - H^-1 (g - g0), where g is the gradient at the answer x with its graph, and g0 is its value.
That is x itself, and autograd finds in it the derivative by whatever g depends on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsetr.adapters.implicit import MOVING_BOUNDS, Solved, bound_sources
from sparsetr.adapters.layout import Layout

# Gives the leaves of a structure, and a function that builds it again from new leaves.
Flatten = Callable[[Any], tuple[list[Any], Callable[[Sequence[Any]], Any]]]


class Layer:
    """One call of `argmin`."""

    def __init__(self, torch: Any, flatten: Flatten, layout: Layout, bounds: Any, constrained: bool) -> None:
        self._torch, self._flatten, self._layout = torch, flatten, layout
        self._sides, self._bounds = flatten(bounds)
        tracked = (i for i, leaf in enumerate(self._sides) if getattr(leaf, "requires_grad", False))
        self._varying = list(tracked) if torch.is_grad_enabled() else []
        if self._varying and constrained:
            raise NotImplementedError(MOVING_BOUNDS)

    def attached(self, answer: Solved, fun: Callable[[Any], Any]) -> Any:
        """Return the answer, with a graph if the bounds have one or `fun` gives it one."""
        torch, (leaves, rebuild) = self._torch, self._flatten(answer.x)
        if not self._varying and not (torch.is_grad_enabled() and fun(answer.x).requires_grad):
            return answer.x
        x = self._on_bounds([leaf for leaf in leaves if leaf is not None], answer)

        def filled(tensors: Sequence[Any]) -> Any:
            remaining = iter(tensors)
            return rebuild([None if leaf is None else next(remaining) for leaf in leaves])

        moves = [torch.zeros_like(part, requires_grad=True) for part in x]
        f = fun(filled([part + move for part, move in zip(x, moves, strict=True)]))
        if self._passes_custom_function(f, moves):
            raise TypeError(
                "argmin: x passes through a torch.autograd.Function in fun, whose second derivatives autograd may "
                "silently leave out. Write that part with PyTorch's own operations"
            )
        gradient = torch.autograd.grad(f, moves, create_graph=True, materialize_grads=True)
        steps = self._newton_step(answer).apply(*gradient)
        return filled([part + step for part, step in zip(x, steps, strict=True)])

    def _on_bounds(self, x: list[Any], answer: Solved) -> list[Any]:
        """Return the same values, of which those that a bound holds have that bound's graph."""
        if not self._varying:
            return x
        torch, sides = self._torch, answer.analysis.sides()
        lower, upper = bound_sources(self._layout, self._sides, self._varying, self._bounds)
        # An infinite bound holds nothing, and must not bring NaN into the difference.
        values = [self._sides[i].ravel().nan_to_num(posinf=0.0, neginf=0.0).cpu() for i in self._varying]
        changes = torch.cat([*(each - each.detach() for each in values), torch.zeros(1)])
        places = self._layout.split(np.select([sides < 0, sides > 0], [lower, upper], len(changes) - 1))
        return [part + changes[torch.from_numpy(own)].to(part) for part, own in zip(x, places, strict=True)]

    def _newton_step(self, answer: Solved) -> Any:
        """Return the function -H^-1 (g - g0) of g."""
        torch, layout = self._torch, self._layout

        def backward(_: Any, *cotangent: Any) -> tuple[Any, ...]:
            if torch.is_grad_enabled():
                raise NotImplementedError("argmin has only first derivatives, so it does not allow create_graph=True")
            w = layout.split(answer.adjoint(layout.join(cotangent)))
            return tuple(-torch.tensor(part).to(like) for part, like in zip(w, cotangent, strict=True))

        def forward(_: Any, *gradient: Any) -> tuple[Any, ...]:
            return tuple(map(torch.zeros_like, gradient))

        methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
        return type("Argmin", (torch.autograd.Function,), methods)

    def _passes_custom_function(self, f: Any, moves: list[Any]) -> bool:
        """Return whether the graph of f has a custom `autograd.Function` between f and these leaves."""
        custom, own = self._torch.autograd.function.BackwardCFunction, set(map(id, moves))
        waiting, met = [(f.grad_fn, False)], set()
        while waiting:
            if (visit := waiting.pop()) not in met and visit[0] is not None:
                met.add(visit)
                node, behind_custom = visit
                if behind_custom and id(getattr(node, "variable", None)) in own:
                    return True
                waiting += [(earlier, behind_custom or isinstance(node, custom)) for earlier, _ in node.next_functions]
        return False
