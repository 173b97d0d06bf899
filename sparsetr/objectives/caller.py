"""Calling the user's code: budgets, failures, and the user's own floating-point settings."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sparsetr.errors import EvaluationError
from sparsetr.kernels.notice import working_time
from sparsetr.linalg.ranks import Ranks
from sparsetr.termination.status import Stop

Answer = TypeVar("Answer")


class Caller:
    """The one route by which a user's function is called.

    Make it on all ranks together, and before the solver silences NumPy's warnings.

    Attributes
    ----------
    failure
        The latest `EvaluationError`.
    """

    def __init__(self, ranks: Ranks, max_time: float | None = None) -> None:
        self.ranks = ranks
        self.failure: EvaluationError | None = None
        self._errstate = np.geterr()
        self._deadline = None if max_time is None else working_time() + max_time
        self._timed = bool(ranks.sum(float(max_time is not None)))

    def call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], convert: Callable[[Any], Answer]
    ) -> Answer | None:
        """Return `convert(function(*arguments))`, or None if the call failed.

        An exception other than `EvaluationError` is raised on every rank: at once on one process, and by the
        next reduction on several.
        """
        try:
            with np.errstate(**self._errstate):
                answer = function(*arguments)
            return convert(answer)
        except EvaluationError as error:
            self.failure = error
        except BaseException as error:
            self.ranks.fail(error, mild=isinstance(error, Stop))
        return None

    def restore_failure(self, earlier: EvaluationError | None) -> None:
        """Forget the failures since that one, which have been made up for."""
        self.failure = earlier

    def drop_deadline(self) -> None:
        self._deadline, self._timed = None, False

    def check_time(self) -> None:
        """Stop if any rank's time is up. They agree first, so that none starts a further evaluation."""
        late = self._deadline is not None and working_time() >= self._deadline
        if self._timed and self.ranks.sum(float(late)):
            raise Stop("TIME")
