"""Signals, pipes, terminals and a model's own printing."""

import io
import os
import signal
import threading

import numpy as np
import pytest

from sparsetr.cli.console import Channel, Console
from sparsetr.cli.progress import ERASE_LINE, Progress

START_VALUE = np.cosh([1.9, 0.4, 2.1]).sum()
ON_THIRD_CALL = """
import os, signal
plain, calls = fun, []
def fun(x):
    calls.append(x)
    if len(calls) == 3:
        {}
    return plain(x)
"""
NOISY = """
import atexit, ctypes, os
print("from Python")
os.system("echo from a child")
ctypes.CDLL(None).printf(b"from C\\n")
atexit.register(os.write, 1, b"at exit\\n")
"""


@pytest.fixture
def default_interrupt():
    """A test runner that was started in the background ignores Ctrl-C, and the command would too."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("event", "code"),
    [
        ("signal.raise_signal(signal.SIGINT)", 130),
        ("signal.raise_signal(signal.SIGTERM)", 143),
        ("try: signal.raise_signal(signal.SIGINT)\n        except: pass", 130),
        ("raise ValueError('mesh folded')", 3),
    ],
)
def test_a_run_cut_short_reports_and_saves_its_best_point(command, model, default_interrupt, event, code):
    model(ON_THIRD_CALL.format(event))
    run = command("run model.py --json --quiet --output x.npy")
    assert (run.code, run.json["success"]) == (code, False)
    assert run.json["fun"] == pytest.approx(np.cosh(np.load("x.npy") - [-1, 0.5, 3]).sum())
    assert run.json["fun"] < START_VALUE
    assert "in fun: ValueError: mesh folded" in run.error if code == 3 else run.err == ""


def test_an_interrupt_before_the_first_point_is_one_line(command, model):
    model("raise KeyboardInterrupt")
    run = command("run model.py")
    assert (run.code, run.error) == (130, "sparsetr: error: interrupted")


def test_whatever_a_model_prints_stays_out_of_the_json(process, model):
    model(NOISY)
    run = process("run model.py --json")
    assert run.json["success"]
    assert all(text in run.err for text in ("from Python", "from a child", "from C", "at exit"))


@pytest.mark.parametrize(("options", "code"), [("", 141), ("--output x.txt", 0)])
def test_a_closed_pipe_ends_the_run_quietly_unless_it_has_a_file_to_write(process, model, options, code):
    model()
    reading, writing = os.pipe()
    os.close(reading)
    run = process(f"run model.py {options}", stdout=writing)
    os.close(writing)
    assert (run.code, run.err, os.path.exists("x.txt")) == (code, "", code == 0)


def test_json_has_null_for_numbers_that_it_cannot_hold():
    out = io.StringIO()
    Console(out, as_json=True).answer({"fun": -np.inf, "rest": [np.float32("nan"), np.int64(2), np.True_]}, "")
    assert out.getvalue() == '{"fun": null, "rest": [null, 2, true]}\n'


def test_the_clock_on_a_terminal_gives_way_to_lines_and_is_erased(monkeypatch):
    ticked = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def flush(self):
            ticked.set()

    monkeypatch.setenv("TERM", "xterm")
    screen = Terminal()
    progress = Progress(Channel(screen))
    with progress.clock(wanted=True):
        assert ticked.wait(60)
        progress.begin("title")
    assert "setting up" in screen.getvalue()
    assert [line.rpartition(ERASE_LINE)[2] for line in screen.getvalue().split("\n")] == ["title", ""]
