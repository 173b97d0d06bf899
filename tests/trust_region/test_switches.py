"""The switches by which the benchmarks judge each part of the method still fit the code."""

import subprocess
import sys
from pathlib import Path

WITHOUT_ANY_PART = """
import numpy as np

import sparsetr
from perf.parts.switches import PARTS

for swaps in PARTS.values():
    for swap in swaps:
        swap.apply()

t = np.linspace(0, 1, 20)
fit = sparsetr.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - np.exp(-2 * t), [2.0, 1.0], bounds=(0, 5))
assert fit.cost < 1e-12
for route in ({}, {"hess": None}, {"hess": None, "hessp": None}):
    assert sparsetr.problems.get("torsion", grid=8).solve(**route).optimality < 1e-6
"""


def test_each_route_is_solved_with_every_part_switched_off():
    """A switch cannot be undone, so this takes a process of its own."""
    root = Path(__file__).parents[2]
    process = subprocess.run([sys.executable, "-c", WITHOUT_ANY_PART], cwd=root, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
