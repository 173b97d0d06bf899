"""The manual's lines put sparsetr into other libraries, and give the answers of those libraries' own solvers."""

import re
from unittest.mock import patch

import jax
import numpy as np
import pytest
import scipy.optimize
from support import ROOT

import sparsetr

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """It runs a library's blocks of the manual, sees that sparsetr has solved each, and returns their names."""
    monkeypatch.chdir(tmp_path)

    def run(library, solver="minimize"):
        pytest.importorskip(library)
        page = (ROOT / "docs" / "migrating.md").read_text(encoding="utf-8")
        blocks = re.findall(rf"^```python {library}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
        names, results, solve = {"__name__": "manual"}, [], getattr(sparsetr, solver)

        def watched(*args, **options):
            results.append(solve(*args, **options))
            return results[-1]

        with patch.object(sparsetr, solver, watched):
            exec("".join(blocks), names)
        assert [result.success for result in results] == [True] * len(blocks) and blocks
        return names

    double_precision = jax.config.jax_enable_x64  # Importing OpenMDAO turns it on.
    yield run
    jax.config.update("jax_enable_x64", double_precision)


def test_scikit_learn_finds_the_same_kernel(run):
    names = run("sklearn")
    process = names["process"]
    own = type(process)(process.kernel).fit(names["t"][:, None], names["y"])
    assert process.kernel_.theta == pytest.approx(own.kernel_.theta, abs=1e-3)


def test_statsmodels_finds_the_same_estimates_and_errors(run):
    names = run("statsmodels")
    fit, own = names["fit"], names["model"].fit(disp=False)
    assert fit.mle_retvals["converged"]
    assert np.r_[fit.params, fit.bse] == pytest.approx(np.r_[own.params, own.bse], rel=1e-6)
    assert names["series_fit"].llf == pytest.approx(names["series"].fit(disp=False).llf, abs=1e-3)


def test_lmfit_finds_the_same_estimates_and_errors(run):
    names = run("lmfit", "least_squares")
    fit, own = names["fit"], names["model"].fit(names["y"], names["fit"].init_params, x=names["t"])
    for name, expected in own.params.items():
        assert fit.params[name].value == pytest.approx(expected.value, rel=1e-5)
        assert fit.params[name].stderr == pytest.approx(expected.stderr, rel=1e-3)


def test_openmdao_is_left_at_the_corner_of_the_bound_and_the_constraint(run):
    names = run("openmdao")
    found = [names["problem"].get_val(name).item() for name in "xyc"]
    assert names["outcome"].success and found == pytest.approx([0.5, 0.75**0.5, 1], abs=1e-6)


def test_slsqps_multipliers_are_minus_v():
    constraints = [{"type": "eq", "fun": lambda x: x[0] - 1}, {"type": "ineq", "fun": lambda x: x[1] - 2}]
    theirs, ours = (
        scipy.optimize.minimize(lambda x: x @ x, [3, 3, 3], constraints=constraints, method=method)
        for method in ("SLSQP", sparsetr.minimize)
    )
    assert np.concatenate(ours.v) == pytest.approx([-2, -4], rel=1e-5) and ours.multipliers.tolist() == [0, 0, 0]
    if "multipliers" in theirs:  # It came with SciPy 1.16.
        assert theirs.multipliers == pytest.approx([2, 4], rel=1e-3)
