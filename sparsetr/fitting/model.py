"""The user's function of residuals: called at one point or at many, and differentiated by complex steps."""

import multiprocessing
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.differences.colouring import colour_columns
from sparsetr.differences.gradient import imaginary_steps
from sparsetr.inputs.vectors import imaginary_part

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Bound:
    """A function with its further arguments. Unlike a closure, it can be sent to another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.kwargs)


@contextmanager
def mapping(workers: Any) -> Iterator[Map]:
    """Yield the `map` that `workers` asks for: the user's own, or that of so many processes (-1 for all cores)."""
    if callable(workers):
        yield workers
    elif workers is not None and (not isinstance(workers, numbers.Integral) or not (workers == -1 or int(workers) > 0)):
        raise ValueError(f"workers must be a function like map, a number of processes, or -1, not {workers!r:.60}")
    elif workers is None or workers == 1:
        yield map
    else:
        with multiprocessing.Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.map


def complex_step_jacobian(fun: Bound, mapper: Map, pattern: Matrix | None) -> Callable[[Vector], Matrix]:
    """Return a function that computes J by complex steps: column j is Im r(x + ih e_j) / h.

    Given a sparsity pattern, it perturbs together the variables whose columns have no row in common.
    """
    colours = None if pattern is None else colour_columns(pattern)

    def jacobian(x: Vector) -> Matrix:
        steps, groups = imaginary_steps(x), np.arange(x.size) if colours is None else colours
        probes = (x + 1j * steps * (groups == group) for group in range(groups.max() + 1))
        columns = np.column_stack([imaginary_part(answer) for answer in mapper(fun, probes)])
        if pattern is None:
            return columns / steps
        if pattern.shape[0] != len(columns):
            raise ValueError(f"jac_sparsity has {pattern.shape[0]} rows, but fun gives {len(columns)} residuals")
        rows = np.repeat(np.arange(len(columns)), np.diff(pattern.indptr))
        values = columns[rows, groups[pattern.indices]] / steps[pattern.indices]
        return csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    return jacobian
