"""The solver's own tests as one more suite. They hold the awkward cases that no benchmark has."""

import contextlib
import io
from collections.abc import Callable, Container

import pytest
from ablations.suites import time_cap
from harness.report import PERF

# Those of checkpoints start processes, and judge no step.
ARGUMENTS = ["tests/solver", "--ignore-glob=*checkpoints.py", "--ignore-glob=*resuming.py", "-p", "no:cacheprovider"]


class _Plugin:
    def __init__(self, chosen: Container[str] | None, share: slice, done: Callable[[str, bool], None]):
        self._chosen, self._share, self._done = chosen, share, done

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if self._chosen is None or item.nodeid in self._chosen][self._share]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        with time_cap():
            return (yield)

    def pytest_runtest_logreport(self, report):
        if report.when == "call":
            self._done(report.nodeid, report.passed)


def run(done: Callable[[str, bool], None], chosen: Container[str] | None = None, share: slice = slice(None)) -> None:
    """Run the tests in this process. `done` hears of each one's name, and whether it passed."""
    with contextlib.chdir(PERF.parent), contextlib.redirect_stdout(io.StringIO()):
        pytest.main([*ARGUMENTS, "--tb=no"], plugins=[_Plugin(chosen, share, done)])
