"""Running the command, in this process or in its own, from an empty folder."""

import json
import subprocess
import sys
from dataclasses import dataclass

import pytest

from sparsetr.cli.main import main

# Its minimum over [0, 1]^3 is at the clipped TARGET, (0, 0.5, 1), where f = cosh(1) + 1 + cosh(2).
MODEL = """\
import numpy as np

TARGET = np.array([-1.0, 0.5, 3.0])
x0 = np.full(3, 0.9)
bounds = (0, 1)

def fun(x):
    return np.sum(np.cosh(x - TARGET))

def jac(x):
    return np.sinh(x - TARGET)

def hess(x):
    return np.diag(np.cosh(x - TARGET))
"""


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def error(self):
        """The one line on standard error."""
        (line,) = self.err.splitlines()
        assert line.startswith("sparsetr: error: ")
        return line


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def model(folder):
    """Writes model.py: the standard model, and then `extra`."""
    return lambda extra="": (folder / "model.py").write_text(MODEL + extra)


@pytest.fixture
def command(folder, capfd, monkeypatch):
    def run(line):
        with monkeypatch.context() as patch:  # Loading a model changes these, as running a script does.
            patch.setattr(sys, "path", sys.path.copy())
            patch.setattr(sys, "argv", sys.argv.copy())
            code = main(line.split())
        sys.modules.pop("model", None)
        return Run(code, *capfd.readouterr())

    return run


@pytest.fixture
def process(folder):
    def run(line, *flags, **settings):
        settings = {
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "text": True,
            "timeout": 300,
        } | settings
        done = subprocess.run([sys.executable, *flags, "-m", "sparsetr", *line.split()], **settings)
        return Run(done.returncode, done.stdout, done.stderr)

    return run
