"""Nested lists, tuples and dicts of tensors, as PyTorch's users write them."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

from sparsetr.adapters.layout import Route


def listed(x0: Any) -> Any:
    """Return x0 with a list for each generator of parameters, and a dict for each generator of named parameters."""
    if isinstance(x0, Iterator | ValuesView):
        items = list(x0)
        named = items and all(isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str) for item in items)
        return dict(items) if named else items
    children = children_of(x0)
    return x0 if children is None else _container(x0, {key: listed(child) for key, child in children.items()})


def children_of(node: Any) -> dict[Any, Any] | None:
    if isinstance(node, Mapping):
        return dict(node)
    return dict(enumerate(node)) if isinstance(node, list | tuple) else None


def _container(like: Any, children: dict[Any, Any]) -> Any:
    if isinstance(like, Mapping):
        return OrderedDict(children) if isinstance(like, OrderedDict) else children
    return getattr(like, "_make", type(like))(children.values())


def rebuilt(node: Any, leaves: dict[Route, Any], route: Route = ()) -> Any:
    if (children := children_of(node)) is None:
        return leaves.get(route)
    return _container(node, {key: rebuilt(child, leaves, (*route, key)) for key, child in children.items()})
