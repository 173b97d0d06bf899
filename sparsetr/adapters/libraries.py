"""Importing an adapter's library."""

from importlib import import_module
from typing import Any


def library(name: str, extra: str) -> Any:
    """Import the module of this name, or raise an error that says which extra installs it."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name.partition(".")[0]:
            raise
        message = f'This adapter needs {error.name}. Install it, or run pip install ".[{extra}]" in a clone of sparsetr'
        raise ModuleNotFoundError(message, name=error.name) from None
