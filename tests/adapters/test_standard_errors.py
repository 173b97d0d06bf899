"""Standard errors agree with those of lmfit and statsmodels, on models and data from their own manuals."""

import numpy as np
import pytest

import sparsetr


def decaying_sine(x, amplitude, period, shift, decay):
    return amplitude * np.sin(shift + x / period) * np.exp(-((x * decay) ** 2))


def two_exponentials(x, a1, a2, t1, t2):
    return a1 * np.exp(-x / t1) + a2 * np.exp(-(x - 0.1) / t2)


@pytest.mark.parametrize(
    ("model", "x", "truth", "start", "noise"),
    [
        (decaying_sine, np.linspace(0, 250, 1001), (14, 5.46, 0.123, 0.032), (13, 5, 0.1, 0.02), 0.72),
        (two_exponentials, np.linspace(1, 10, 250), (3, -5, 2, 10), (4, -4, 3, 8), 0.1),
    ],
)
def test_lmfit(model, x, truth, start, noise):
    lmfit = pytest.importorskip("lmfit")
    data = model(x, *truth) + noise * np.random.default_rng(0).standard_normal(x.size)
    workspace = sparsetr.Workspace()
    fit = sparsetr.least_squares(lambda p: model(x, *p) - data, start, workspace=workspace)
    errors = np.sqrt(workspace.variances(gauss_newton=True) * 2 * fit.cost / (x.size - 4))
    theirs = lmfit.Model(model)
    theirs = theirs.fit(data, x=x, **dict(zip(theirs.param_names, fit.x, strict=True)))
    assert errors == pytest.approx([each.stderr for each in theirs.params.values()], rel=1e-4)


@pytest.mark.parametrize(
    ("data", "kind"), [("spector", "Logit"), ("spector", "Probit"), ("randhie", "Poisson"), ("anes96", "MNLogit")]
)
@pytest.mark.parametrize("given", [("jac", "hess"), ("jac",), ()])
def test_statsmodels(data, kind, given):
    sm = pytest.importorskip("statsmodels.api")
    table = getattr(sm.datasets, data).load_pandas()
    model = getattr(sm, kind)(np.asarray(table.endog)[:2000], sm.add_constant(np.asarray(table.exog))[:2000])
    theirs, workspace = model.fit(disp=0), sparsetr.Workspace()
    derivatives = {"jac": lambda p: -model.score(p), "hess": lambda p: -model.hessian(p)}
    options = {name: derivatives[name] for name in given}
    sparsetr.minimize(lambda p: -model.loglike(p), np.zeros(theirs.params.size), workspace=workspace, **options)
    assert np.sqrt(workspace.variances()) == pytest.approx(theirs.bse.ravel("F"), rel=1e-6 if given else 1e-4)
