"""`minimize` for models that are written in other libraries. Each adapter imports its library when it is called."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparsetr.adapters import dolfinx, jax, petsc, pyadjoint, torch

__all__ = ["dolfinx", "jax", "petsc", "pyadjoint", "torch"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return import_module(f"sparsetr.adapters.{name}")
    raise AttributeError(f"module 'sparsetr.adapters' has no attribute {name!r}")
