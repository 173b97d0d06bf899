"""The example that drives a compiled simulation."""

import os
import runpy
import shlex
import shutil

import numpy as np
import pytest
from support import ROOT

import sparsetr


@pytest.mark.skipif(not shutil.which(shlex.split(os.environ.get("CC", "cc"))[0]), reason="needs a C compiler")
def test_rod_is_optimised_through_failed_simulations():
    example = runpy.run_path(str(ROOT / "examples" / "c_simulation.py"))
    result, fun, jac = example["result"], example["fun"], example["jac"]
    assert result.success and "thermal runaway" in example["failures"]
    assert (result.active_mask == 1).any() and (result.active_mask == 0).any()

    def both(heat):
        return fun(heat), jac(heat).copy()

    assert sparsetr.check_derivatives(both, result.x / 2, jac=True, bounds=(0, 6)).ok
    # Divided by the mesh width, the partial derivatives are a gradient in the units of the heat.
    slope = both(result.x)[1] * (result.x.size + 1)
    assert np.abs(result.x - np.clip(result.x - slope, 0, 6)).max() <= 1e-7
