"""Jobs inside other libraries. Each is the problem that the library hands to SciPy's optimiser, or would hand to it."""

from collections.abc import Callable
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
from scipy.optimize import Bounds


@dataclass(frozen=True)
class Job:
    """`fun` returns f and its gradient, f alone, or residuals, according to the table that lists the job."""

    fun: Callable
    x0: np.ndarray
    bounds: Bounds


class Handed(BaseException):
    """Carries a job out of the library that was about to solve it."""


def _job(fun, x0, args=(), bounds=None, jac=None) -> Job:
    x0 = np.array(x0, dtype=float)
    if isinstance(bounds, Bounds):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    pairs = np.array([(None, None)] * x0.size if bounds is None else bounds, dtype=float)
    box = Bounds(*np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T)
    if callable(jac):
        return Job(lambda x: (fun(x, *args), jac(x, *args)), x0, box)
    return Job(lambda x: fun(x, *args), x0, box)


def handed_over(fit: Callable, where: str = "scipy.optimize.minimize") -> Job:
    """Run `fit` until it calls the optimiser of this name."""

    def optimiser(fun, x0, args=(), bounds=None, jac=None, fprime=None, **_):
        raise Handed(_job(fun, x0, args, bounds, jac or fprime))

    try:
        with patch(where, optimiser):
            fit()
    except Handed as handed:
        return handed.args[0]
    raise RuntimeError(f"the library never called {where}")


def _standardised(name: str) -> tuple:
    from sklearn import datasets, preprocessing

    features, target = getattr(datasets, f"load_{name}")(return_X_y=True)
    return preprocessing.scale(features), target


def sklearn_logistic() -> Job:
    from sklearn.linear_model import LogisticRegression

    return handed_over(lambda: LogisticRegression().fit(*_standardised("digits")))


def sklearn_poisson() -> Job:
    from sklearn.linear_model import PoissonRegressor
    from sklearn.preprocessing import PolynomialFeatures

    features, target = _standardised("diabetes")
    products = PolynomialFeatures(include_bias=False).fit_transform(features)
    return handed_over(lambda: PoissonRegressor().fit(products, target))


def sklearn_huber() -> Job:
    from sklearn.linear_model import HuberRegressor

    return handed_over(lambda: HuberRegressor().fit(*_standardised("diabetes")))


def sklearn_gaussian_process() -> Job:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    features, target = _standardised("diabetes")
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(4), (0.1, 100)) + kernels.WhiteKernel()
    process = GaussianProcessRegressor(kernel, normalize_y=True)
    return handed_over(lambda: process.fit(features[:120, [2, 3, 6, 8]], target[:120]))


def sklearn_network() -> Job:
    from sklearn.neural_network import MLPClassifier

    network = MLPClassifier((6,), activation="tanh", solver="lbfgs", alpha=1.0, random_state=0)
    return handed_over(lambda: network.fit(*_standardised("wine")))


def statsmodels_counts() -> Job:
    import statsmodels.api as sm

    data = sm.datasets.randhie.load()
    model = sm.NegativeBinomial(data.endog[:3000], sm.add_constant(data.exog[:3000]))
    start = np.r_[np.zeros(10), 0.0]
    model._transparams = True  # As in its own fit, the dispersion enters by its logarithm.
    return _job(lambda b: -model.loglike(b) / 3000, start, jac=lambda b: -model.score(b) / 3000)


def statsmodels_choices() -> Job:
    import statsmodels.api as sm

    data = sm.datasets.anes96.load()
    model = sm.MNLogit(data.endog, sm.add_constant(data.exog))
    return handed_over(lambda: model.fit(method="lbfgs", disp=False), "scipy.optimize.fmin_l_bfgs_b")


def _relaxation(atoms, movable) -> Job:
    from ase.calculators.emt import EMT

    atoms.calc = EMT()
    positions = atoms.get_positions()

    def energy_and_gradient(x):
        positions[movable] = x.reshape(-1, 3)
        atoms.set_positions(positions)
        return atoms.get_potential_energy(), -atoms.get_forces()[movable].ravel()

    return _job(energy_and_gradient, positions[movable].ravel())


def ase_cluster() -> Job:
    from ase.cluster import Octahedron

    atoms = Octahedron("Cu", 3)
    atoms.rattle(0.15, seed=0)
    return _relaxation(atoms, slice(None))


def ase_adsorbate() -> Job:
    from ase.build import add_adsorbate, fcc111

    slab = fcc111("Pt", (2, 2, 3), vacuum=8.0)
    add_adsorbate(slab, "Au", 2.4, (0.9, 0.3))
    return _relaxation(slab, slice(4, None))


def _counting_experiment(backend: str, bins: int) -> Job:
    import pyhf

    pyhf.set_backend(backend)
    t = np.linspace(0, 1, bins)
    signal, background = 25 * np.exp(-30 * (t - 0.6) ** 2), 200 * np.exp(-2 * t)
    model = pyhf.simplemodels.uncorrelated_background(list(signal), list(background), list(0.1 * background))
    data = [*np.random.default_rng(0).poisson(background + 1.5 * signal), *model.config.auxdata]
    return handed_over(lambda: pyhf.infer.mle.fit(data, model))


def pyhf_jax() -> Job:
    return _counting_experiment("jax", 40)


def pyhf_numpy() -> Job:
    return _counting_experiment("numpy", 10)


def diffrax_predators() -> Job:
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    times = jnp.linspace(0, 8, 30)
    term = diffrax.ODETerm(lambda t, y, p: y * jnp.array([p[0] - p[1] * y[1], p[2] * y[0] - p[3]]))

    def populations(p):
        kept = diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 8, 0.05, p[4:], p, saveat=kept, throw=False).ys

    data = populations(jnp.array([1.1, 0.4, 0.1, 0.4, 6, 3])) * np.random.default_rng(0).lognormal(0, 0.05, (30, 2))
    both = jax.jit(jax.value_and_grad(lambda p: jnp.sum(jnp.log(populations(p) / data) ** 2)))
    return _job(lambda p: tuple(map(np.array, both(p))), [0.8, 0.3, 0.15, 0.5, 5, 2], bounds=[(0.01, 10)] * 6)


def _sunspots():
    import statsmodels.api as sm

    return sm, sm.datasets.sunspots.load().endog.to_numpy()


def statsmodels_arima() -> Job:
    sm, series = _sunspots()
    model = sm.tsa.SARIMAX(series, order=(3, 0, 2), trend="c")
    return handed_over(lambda: model.fit(disp=False), "scipy.optimize.fmin_l_bfgs_b")


def statsmodels_components() -> Job:
    sm, series = _sunspots()
    model = sm.tsa.UnobservedComponents(series, "local level", autoregressive=2)
    return handed_over(lambda: model.fit(disp=False), "scipy.optimize.fmin_l_bfgs_b")


def statsmodels_smoothing() -> Job:
    import statsmodels.api as sm

    series = sm.datasets.macrodata.load().data.realcons.to_numpy()
    model = sm.tsa.ExponentialSmoothing(series, trend="add", damped_trend=True)
    return handed_over(
        lambda: model.fit(method="L-BFGS-B", use_brute=False), "statsmodels.tsa.holtwinters.model.minimize"
    )


def _spectrum(model, truth: dict, start: dict, t: np.ndarray, deviation: float) -> Job:
    data = model.eval(model.make_params(**truth), x=t) + np.random.default_rng(0).normal(0, deviation, t.size)

    def optimiser(fun, x0, bounds, kwargs, **_):
        raise Handed(Job(lambda x: fun(x, **kwargs), np.array(x0, dtype=float), Bounds(*bounds)))

    try:
        with patch("lmfit.minimizer.least_squares", optimiser):
            model.fit(data, model.make_params(**start), x=t, method="least_squares", max_nfev=10**9)
    except Handed as handed:
        return handed.args[0]
    raise RuntimeError("lmfit never called least_squares")


def lmfit_peaks() -> Job:
    from lmfit.models import ExponentialModel, GaussianModel, VoigtModel

    model = ExponentialModel() + GaussianModel(prefix="a_") + VoigtModel(prefix="b_")
    names = "amplitude decay a_amplitude a_center a_sigma b_amplitude b_center b_sigma"
    truth, start = [100, 90, 4000, 107, 16, 2500, 153, 8], [80, 60, 2000, 100, 10, 2000, 160, 10]
    named = [dict(zip(names.split(), values, strict=True)) for values in (truth, start)]
    return _spectrum(model, *named, np.linspace(1, 250, 250), 2.5)


def lmfit_edge() -> Job:
    from lmfit.models import LinearModel, StepModel

    truth = {"amplitude": 110, "center": 4.7, "sigma": 0.8, "slope": 2.2, "intercept": 12}
    start = {"amplitude": 50, "center": 3, "sigma": 2, "slope": 0, "intercept": 0}
    return _spectrum(StepModel(form="erf") + LinearModel(), truth, start, np.linspace(0, 10, 200), 4)


def _named(*jobs: Callable[[], Job]) -> dict[str, Callable[[], Job]]:
    return {job.__name__: job for job in jobs}


WITH_GRADIENT = _named(
    sklearn_logistic,
    sklearn_poisson,
    sklearn_huber,
    sklearn_gaussian_process,
    sklearn_network,
    statsmodels_counts,
    statsmodels_choices,
    ase_cluster,
    ase_adsorbate,
    pyhf_jax,
    diffrax_predators,
)
VALUES_ONLY = _named(statsmodels_arima, statsmodels_components, statsmodels_smoothing, pyhf_numpy)
RESIDUALS_ONLY = _named(lmfit_peaks, lmfit_edge)
