"""The vectorised CUTEst problems of perf/cutest_large.py are the real ones."""

import numpy as np
import pytest

from perf.inputs.cutest_large import PROBLEMS, check, load


@pytest.mark.parametrize("name", PROBLEMS)
def test_problem_agrees_with_s2mpj(name):
    pytest.importorskip("optiprofiler")
    check(name)


@pytest.mark.parametrize("name", PROBLEMS)
def test_problem_is_large_and_its_hessian_keeps_its_pattern(name):
    problem = load(name)
    first, second = problem.hess(problem.x0), problem.hess(np.random.default_rng(0).normal(size=problem.x0.size))
    assert 10_000 <= problem.x0.size <= 100_000
    assert np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)
