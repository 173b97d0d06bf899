"""JAX's pytrees, with every dict in the order that the user gave it.

JAX itself rebuilds a dict with its keys sorted, and refuses one whose keys cannot be sorted.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from typing import Any


def children(jax: Any, node: Any) -> dict[Any, Any] | None:
    """Return a container's children by their keys, in the order of the flat vector, or None for a leaf."""
    if (opened := _opened(jax, node)) is None:
        return None
    return dict(opened[0])


def flatten(jax: Any, tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Return the leaves, in the order of `children`, and a function that builds the tree again from new leaves."""
    leaves = []

    def builder(node: Any) -> Callable[[Iterator[Any]], Any]:
        if (opened := _opened(jax, node)) is None:
            leaves.append(node)
            return next
        items, container = opened
        builders = [builder(child) for _, child in items]
        return lambda new: container([build(new) for build in builders])

    build = builder(tree)
    return leaves, lambda new: build(iter(new))


def _opened(jax: Any, node: Any) -> tuple[list[tuple[Any, Any]], Callable[[list[Any]], Any]] | None:
    """Return a container's keys and children, and a function that makes such a container of new children."""
    if type(node) in (dict, defaultdict, OrderedDict):
        keys, template = list(node), copy(node)
        if not isinstance(node, OrderedDict):  # The flat vector has JAX's order wherever there is one.
            with suppress(TypeError):
                keys = sorted(keys)
        return [(key, node[key]) for key in keys], lambda new: template | dict(zip(keys, new, strict=True))
    visits = iter([False])  # Only the first node that is met, which is this one, is opened.
    found, structure = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda _: next(visits, True))
    if found and not found[0][0]:
        return None
    return [(_plain_key(key), child) for (key,), child in found], structure.unflatten


def _plain_key(key: Any) -> Any:
    """Return the name or index in a JAX path entry, so that a dict can bound a dataclass and a list a tuple."""
    return next((getattr(key, field) for field in ("key", "idx", "name") if hasattr(key, field)), key)
