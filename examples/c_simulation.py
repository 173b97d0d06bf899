"""Drive a simulation written in C: heat a reacting rod to a target temperature without a thermal runaway.

    python examples/c_simulation.py

It needs a C compiler: `cc`, or the command in the environment variable CC. The model is in c_simulation.c.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import sparsetr

FAILURES = {1: "thermal runaway", 2: "Newton's method did not converge"}

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    source, library = Path(__file__).with_suffix(".c"), Path(folder) / "rod.so"
    compiler = shlex.split(os.environ.get("CC", "cc"))
    subprocess.run([*compiler, "-O2", "-shared", "-fPIC", "-o", library, source, "-lm"], check=True)
    rod = ctypes.CDLL(str(library))

n = rod.rod_nodes()
vector = np.ctypeslib.ndpointer(np.float64, shape=(n,), flags="C_CONTIGUOUS")
rod.rod_simulate.argtypes = [vector, ctypes.POINTER(ctypes.c_double)]
rod.rod_gradient.argtypes, rod.rod_gradient.restype = [vector], None

gradient = np.empty(n)
failures = []


def fun(heat):
    objective = ctypes.c_double()
    if code := rod.rod_simulate(heat, ctypes.byref(objective)):
        failures.append(FAILURES[code])
        raise sparsetr.EvaluationError(FAILURES[code])  # The solver tries a shorter step.
    return objective.value


def jac(heat):
    """The C code differentiates its latest simulation and takes no heat, hence `stateful=True`."""
    rod.rod_gradient(gradient)
    return gradient  # The solver copies it, so one array serves every call.


result = sparsetr.minimize(fun, np.zeros(n), jac=jac, bounds=(0, 6), stateful=True)

print(result.message)
print(f"Objective {result.fun:.8f} after {result.nfev} simulations, of which {len(failures)} failed.")
print(f"The heater is at full power at {np.sum(result.active_mask == 1)} of {n} nodes.")
