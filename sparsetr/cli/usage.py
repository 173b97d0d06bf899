"""How the code of a model file uses its top-level names."""

import ast
import dis
import inspect
import types
import warnings
from collections.abc import Callable
from typing import Any

from sparsetr.cli.importing import read_source


def globals_read(problem: Callable[..., Any], namespace: dict[str, Any]) -> set[str]:
    """Return the top-level names that a function or class reads, itself or through others of the file."""
    read: set[str] = set()
    due: list[Any] = [problem]
    seen = set()
    while due:
        if id(item := due.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, types.CodeType):
            names = {step.argval for step in dis.get_instructions(item) if step.opname == "LOAD_GLOBAL"}
            due += [*item.co_consts, *(namespace.get(name) for name in names)]
            read |= names
        elif inspect.isfunction(item):
            due += [item.__code__] if item.__globals__ is namespace else []
            due.append(getattr(item, "__wrapped__", None))
            read |= {name for name in namespace for default in item.__defaults__ or () if _is(namespace, name, default)}
        elif inspect.isclass(item) and item.__module__ == namespace["__name__"]:
            due += [*vars(item).values(), *item.__bases__]
    return read


def _is(namespace: dict[str, Any], name: str, value: Any) -> bool:
    return value is not None and namespace.get(name) is value


def set_as_script(path: str) -> set[str]:
    """Return the names that the file's ``if __name__ == "__main__"`` block assigns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were shown when the file was compiled.
        tree = ast.parse(read_source(path))
    blocks = [node.body for node in tree.body if isinstance(node, ast.If) and "__main__" in ast.unparse(node.test)]
    nodes = (node for block in blocks for statement in block for node in ast.walk(statement))
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
