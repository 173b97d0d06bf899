"""The states of a recurrence, for one pass forwards and then passes backwards.

If there is no room for them all, they are recomputed from snapshots by the binomial schedule of Griewank and Walther
(2000), which takes the fewest steps for its memory.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

State = TypeVar("State")

# A pass backwards holds the states on both sides of a step, besides the snapshots.
WORKING_STATES = 2


class Trajectory(Generic[State]):
    """`advance(k, old)` returns the state after step k. At most `room` states are held, or all if it is None."""

    def __init__(self, first: State, advance: Callable[[int, State], State], steps: int, room: int | None) -> None:
        self._first, self._advance, self._steps = first, advance, steps
        self._snapshots = None if room is None or room > steps else max(room - WORKING_STATES, 1)
        self._held = {0: first}
        self._reversal: Iterator[Any] | None = None  # The rest of the schedule, after a whole pass forwards.

    @property
    def holds_all(self) -> bool:
        return self._snapshots is None

    def after(self, k: int, old: State) -> State:
        """Return the state after step k, from memory if all are held."""
        if not self.holds_all:
            return self._advance(k, old)
        if k + 1 not in self._held:
            self._held[k + 1] = self._advance(k, old)
        return self._held[k + 1]

    def forwards(self) -> Iterator[tuple[int, State, State]]:
        """Generate each step's number, with the states after and before it."""
        if self.holds_all:
            yield from ((k, self.after(k, self._held[k]), self._held[k]) for k in range(self._steps))
            return
        from checkpoint_schedules import EndForward, MultistageCheckpointSchedule

        self._held, self._reversal, new = {}, None, self._first
        actions = iter(MultistageCheckpointSchedule(self._steps, self._snapshots, 0))
        while not isinstance(action := next(actions), EndForward):
            if action.write_ics:
                self._held[action.n0] = new
            for k in range(action.n0, action.n1):
                old = new
                new = self._advance(k, old)
                yield k, new, old
        self._held |= {self._steps - 1: old, self._steps: new}
        self._reversal = actions

    def backwards(self) -> Iterator[tuple[int, State, State]]:
        """Generate what `forwards` does, from the last step to the first."""
        if self.holds_all:
            yield from reversed(list(self.forwards()))
            return
        from checkpoint_schedules import Copy, EndReverse, Forward, Move, Reverse

        if self._reversal is None:
            deque(self.forwards(), maxlen=0)
        actions, held, self._reversal = self._reversal, self._held, None
        assert actions is not None
        new, old = held.pop(self._steps), held.pop(self._steps - 1)
        while not isinstance(action := next(actions), EndReverse):
            if isinstance(action, Reverse):
                yield action.n0, new, old
                new = old
            elif isinstance(action, Copy | Move):
                old = held[action.n] if isinstance(action, Copy) else held.pop(action.n)
            # The schedule would repeat each step to record it, but the state at its end is still in hand.
            elif isinstance(action, Forward) and not action.write_adj_deps:
                if action.write_ics:
                    held[action.n0] = old
                for k in range(action.n0, action.n1):
                    old = self._advance(k, old)
