"""The labels of rows and columns. Values are matched by position, so labels that say otherwise are refused."""

from collections.abc import Sequence

import numpy as np

from sparsetr.arrays import Vector


def counts(labels: Vector) -> bool:
    """Return whether the labels number their rows, from 0 or from 1."""
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


class Labels:
    """Remembers the names in the files of one problem."""

    def __init__(self) -> None:
        self._seen: list[tuple[str, Sequence[str]]] = []

    def note(self, where: str, names: Sequence[str]) -> None:
        """Raise `ValueError` if the same names came in another order before."""
        for earlier, others in self._seen:
            if len(others) == len(names) and others != names and set(others) == set(names):
                i = next(i for i, name in enumerate(names) if name != others[i])
                raise ValueError(
                    f"{where} are in another order than {earlier}: {names[i]!r} stands where {others[i]!r} does. "
                    "Sort them alike"
                )
        self._seen.append((where, names))
