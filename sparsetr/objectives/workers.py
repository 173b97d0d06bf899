"""The option `workers`, by which the probes of finite differences are evaluated in parallel."""

import multiprocessing
import numbers
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.pool import Pool, ThreadPool
from typing import Any, TypeAlias

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Bound:
    """A function with its further arguments. Unlike a closure, it can be sent to another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.kwargs)


def uses_processes(workers: Any) -> bool:
    """Return whether `workers` is a number of processes other than one, or the `map` of a pool of them."""
    owner = getattr(workers, "__self__", None)
    in_pool = isinstance(owner, Pool | ProcessPoolExecutor) and not isinstance(owner, ThreadPool)
    return in_pool or (isinstance(workers, numbers.Integral) and workers != 1)


def can_be_sent(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


@contextmanager
def mapping(workers: Any) -> Iterator[Map]:
    """Yield the `map` that `workers` asks for. It is the built-in one after the block, when a pool may be closed."""
    with _pool_map(workers) as current:
        try:
            yield lambda function, items: current(function, items)
        finally:
            current = map


@contextmanager
def _pool_map(workers: Any) -> Iterator[Map]:
    """Yield the user's own `map`, or that of so many processes (-1 for all cores)."""
    if callable(workers):
        yield workers
    elif workers is not None and (not isinstance(workers, numbers.Integral) or not (workers == -1 or int(workers) > 0)):
        raise ValueError(f"workers must be a function like map, a number of processes, or -1, not {workers!r:.60}")
    elif workers is None or workers == 1:
        yield map
    else:
        with multiprocessing.Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.map
