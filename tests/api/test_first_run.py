"""A run that has to compile says so first, and no fault of the cache ends it."""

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
    print(dot(0, 2, np.array([1.0, 2.0]), np.array([3.0, 4.0])))
"""
# The index of a kernel fits below this size of a file, and its code does not.
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"


@pytest.mark.parametrize(
    "call",
    [
        "sparsetr.solve_qp(scipy.sparse.eye_array(3), np.ones(3), verbose=1)",
        "sparsetr.minimize(lambda x: x @ x, np.ones(3), disp=True)",
        "sparsetr.least_squares(lambda x: x, np.ones(3), verbose=2)",
        "main(['run', 'torsion', '--grid', '5'])",
    ],
)
def test_compiling_is_announced_before_it_begins(call, tmp_path):
    assert run_python(FIRST_WORD, call, NUMBA_CACHE_DIR=str(tmp_path)).stdout == f"0 {COMPILING}"


def test_cached_kernel_is_silent_and_a_damaged_one_is_compiled_again(tmp_path):
    def lines():
        return run_python(KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stdout.splitlines()

    assert (lines(), lines()) == ([COMPILING, "11.0"], ["11.0"])
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:100])
    assert lines() == [COMPILING, "11.0"]
    assert not list(tmp_path.rglob("*.nbi"))  # So the next run can store it.


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_full_disk_leaves_the_answer_and_no_index_of_missing_code(tmp_path):
    process = run_python(NO_ROOM + KERNEL, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert (process.stdout.splitlines(), process.stderr) == ([COMPILING, "11.0"], "")
    assert not list(tmp_path.rglob("*.nb?"))
