"""A library's way of saying that a model has no value at a point, as the solver's `EvaluationError`."""

from collections.abc import Callable
from typing import Any, TypeVar

from sparsetr.errors import EvaluationError

Answer = TypeVar("Answer")


def rejecting(function: Callable[..., Answer], is_failure: Callable[[Exception], bool]) -> Callable[..., Answer]:
    """Return `function`, such that the solver rejects a point at which it raises an error that `is_failure`.

    The first call is at the start, where there is no point to fall back on. It raises every error as it is.
    """
    has_returned = False

    def guarded(*arguments: Any) -> Answer:
        nonlocal has_returned
        try:
            answer = function(*arguments)
        except Exception as error:
            if has_returned and is_failure(error):
                raise EvaluationError(f"{type(error).__name__}: {error}") from error
            raise
        has_returned = True
        return answer

    return guarded
