"""A small run does not wait for the compiler, a large one says that it does, and no fault of the cache ends it."""

import json
import os

import pytest
from support import run_python

from sparsetr.kernels.notice import COMPILING

# Each ends its process at the first word on the stream, with the count of kernels that are compiled by then.
FIRST_WORD = """
import os, sys
import numpy as np, scipy.sparse, sparsetr
from numba.core import event
from sparsetr.cli.main import main

class Stream:
    encoding = "utf-8"
    isatty = flush = lambda self: False
    def write(self, text):
        if text.startswith("Compiling"):
            os.write(1, f"{sum(happened.is_end for _, happened in record.buffer)} {text.strip()}".encode())
            os._exit(0)

sys.stdout = sys.stderr = Stream()
with event.install_recorder("numba:compile") as record:
    exec(sys.argv[1])
"""
KERNEL = """
import numpy as np
from sparsetr.kernels.notice import announcing
from sparsetr.kernels.vectors import dot
with announcing(print):
    print(dot(0, 2, np.arange(1.0, 300), np.arange(3.0, 302)))
"""
SMALL_SOLVE = """
import sys, sparsetr
from scipy.optimize import rosen, rosen_der, rosen_hess
from sparsetr.kernels import jit
jit.INTERPRETED_SECONDS = float(sys.argv[1])
for given in ({"jac": rosen_der, "hess": rosen_hess}, {"jac": rosen_der}):
    result = sparsetr.minimize(rosen, [-1.2, 1.0] * 5, bounds=(-2, 0.8), **given)
    print(result.success, result.nit, result.x.tobytes().hex())
print("numba" in sys.modules)
"""
AFTER_COMPILING = """
from sparsetr import problems
from sparsetr.kernels.notice import announcing
with announcing(print):
    for name, grid in (("bearing", 250), ("obstacle_3d", 36), ("quadratic_triangles", 60), ("contact_3d", 12)):
        print(problems.get(name, grid=grid).solve().success)
    print(problems.get("deblurring", grid=24).solve(hessp=None).success)
"""
# The code of a kernel does not fit in a file of this size.
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"


@pytest.mark.parametrize(
    "call",
    [
        "sparsetr.solve_qp(scipy.sparse.eye_array(300), np.ones(300), verbose=1)",
        "sparsetr.minimize(lambda x: x @ x, np.ones(300), disp=True)",
        "sparsetr.least_squares(lambda x: x, np.ones(300), verbose=2)",
        "main(['run', 'torsion', '--grid', '20'])",
        "Stream.isatty = lambda self: True; sparsetr.minimize(lambda x: x @ x, np.ones(300))",
    ],
)
def test_compiling_is_announced_before_it_begins(call, tmp_path):
    assert run_python(FIRST_WORD, call, NUMBA_CACHE_DIR=str(tmp_path)).stdout == f"0 {COMPILING}"


def test_cached_kernel_is_silent_and_a_damaged_one_is_compiled_once_more(tmp_path):
    def lines():
        return run_python(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stdout.splitlines()

    assert (lines(), lines()) == ([COMPILING, "11.0"], ["11.0"])
    (file,) = tmp_path.rglob("*.nb?")
    file.write_bytes(file.read_bytes()[:100])
    assert (lines(), lines()) == ([COMPILING, "11.0"], ["11.0"])


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_full_disk_leaves_the_answer_and_no_part_of_a_file(tmp_path):
    process = run_python(NO_ROOM + KERNEL, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert (process.stdout.splitlines(), process.stderr) == ([COMPILING, "11.0"], "")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_small_solve_needs_no_compiler_and_gives_the_bits_of_the_compiled_one():
    *interpreted, loaded = run_python(SMALL_SOLVE, "inf").stdout.splitlines()
    assert loaded == "False" and [line.split()[0] for line in interpreted] == ["True", "True"]
    assert run_python(SMALL_SOLVE, "0").stdout.splitlines() == [*interpreted, "True"]


def test_compiling_does_not_use_up_max_time(tmp_path):
    """On this clock, each compilation takes 1000 seconds."""
    code = """
import time, numpy as np, scipy.sparse, sparsetr
from numba.core import event
with event.install_recorder("numba:compile") as record:
    time.monotonic = lambda clock=time.monotonic: clock() + 1000 * sum(each.is_end for _, each in record.buffer)
    result = sparsetr.solve_qp(scipy.sparse.eye_array(300), np.ones(300), bounds=(-2, 0), max_time=500)
print(result.success, len(record.buffer) > 2)
"""
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "True True\n"


def test_after_the_compile_command_other_problems_need_no_compiling(tmp_path):
    command = "from sparsetr.cli.main import main; main(['compile', '--json'])"
    answer = json.loads(run_python(command, NUMBA_CACHE_DIR=str(tmp_path)).stdout)
    assert answer["cache"].startswith(str(tmp_path))
    assert run_python(AFTER_COMPILING, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split() == ["True"] * 5
