"""Each matrix from `hess` is read as it is now, and an unchanged one costs no new operator."""

from contextlib import closing

import numpy as np
import pytest
from scipy import sparse

from sparsetr.linalg import threads as threads_module
from sparsetr.linalg.box import Box, FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.objectives.hessians import MatrixReader

N = 40


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("fixed", [[], [0, 7, 39]])
def test_one_buffer_that_changes_its_values_and_its_pattern(fixed, threads, monkeypatch):
    monkeypatch.setattr(threads_module, "SMALLEST_CHUNK", 10)
    rng, upper = np.random.default_rng(0), np.ones(N)
    upper[fixed] = 0.0
    kept = np.flatnonzero(upper)
    half = rng.random((N, N)) * (rng.random((N, N)) < 0.1)
    buffer = sparse.csr_array(half + half.T + np.eye(N))

    def read():
        hessian, v = reader.read(buffer), rng.random(kept.size)
        np.testing.assert_allclose(hessian.product(v), buffer.toarray()[np.ix_(kept, kept)] @ v)
        return hessian

    with closing(threads_module.ThreadPool(threads)) as pool:
        reader = MatrixReader("hess", FreeVariables(Box(np.zeros(N), upper)), Space(np.ones(kept.size), pool=pool), [])
        first = read()
        assert read() is first
        buffer.data *= 2
        second = read()
        assert second is not first and read() is second
        good, buffer.data[:] = buffer.data.copy(), np.nan
        assert reader.read(buffer) is None and reader.read(buffer) is None
        buffer.data[:] = good
        assert read() is second
        turned = buffer[::-1][:, ::-1].sorted_indices()
        buffer.data[:], buffer.indices[:], buffer.indptr[:] = turned.data, turned.indices, turned.indptr
        assert read() is not second
