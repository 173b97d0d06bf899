"""The PyTorch adapter, with its defaults and mostly in float32, on models from several fields."""

import numpy as np
import pytest
import scipy.optimize

from sparsetr.adapters.torch import minimize

torch = pytest.importorskip("torch")


def least_in_float64(fun, start, lower, upper):
    def both(x):
        (f := fun(x := torch.tensor(x.reshape(start.shape), requires_grad=True))).backward()
        return f.item(), x.grad.numpy().ravel()

    box, options = scipy.optimize.Bounds(lower, upper), {"ftol": 0, "gtol": 1e-9, "maxiter": 3000}
    return scipy.optimize.minimize(both, start.double().ravel(), jac=True, bounds=box, options=options).fun


def test_the_variogram_of_a_kriging_model_has_the_greatest_likelihood():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 5000, (80, 2))
    metres = torch.tensor(np.linalg.norm(places[:, None] - places, axis=2))
    grades = torch.linalg.cholesky(0.04 * torch.exp(-metres / 900) + 0.004 * torch.eye(80)) @ torch.tensor(
        rng.standard_normal(80)
    )

    def surprise(sill, reach, nugget):
        root = torch.linalg.cholesky(sill * torch.exp(-metres.to(sill) / reach) + nugget * torch.eye(80))
        white = torch.linalg.solve_triangular(root, grades.to(sill)[:, None], upper=False)
        return white.square().sum() / 2 + root.diagonal().log().sum()

    result = minimize(lambda p: surprise(**p), {"sill": 1.0, "reach": 100.0, "nugget": 1.0}, bounds=(1e-6, None))
    least = least_in_float64(lambda logs: surprise(*logs.exp()), torch.tensor([-3.0, 7, -5]), -14, 14)
    assert result.success and result.fun == pytest.approx(least, abs=1e-3)


def test_a_survival_model_keeps_its_hazards_nonnegative():
    rng = np.random.default_rng(1)
    exposures = rng.standard_normal((400, 12))
    lives = rng.exponential(np.exp(-exposures @ np.linspace(-0.5, 1, 12)))
    exposures, model = torch.tensor(exposures[np.argsort(-lives)]), torch.nn.Linear(12, 1, bias=False)
    torch.nn.init.zeros_(model.weight)

    def cox(risks):
        return (risks.logcumsumexp(0) - risks).sum()

    result = minimize(lambda m: cox(m(exposures.float())), model, bounds=(0, None))
    least = least_in_float64(lambda w: cox(exposures @ w), torch.zeros(12), 0, np.inf)
    assert result.success and result.fun == pytest.approx(least, rel=1e-6) and model.weight.min() > 0


def test_stars_are_deconvolved_from_photon_counts_through_the_fft():
    rng, k = np.random.default_rng(2), torch.fft.fftfreq(32).double()
    transfer = torch.exp(-30 * (k[:, None] ** 2 + k**2))

    def expected(sky):
        return torch.fft.ifft2(torch.fft.fft2(sky) * transfer.to(sky)).real + 10

    counts = torch.tensor(rng.poisson(expected(torch.tensor(3000.0 * (rng.random((32, 32)) < 0.02)))))

    def deviance(sky):
        mean, seen = expected(sky), counts.to(sky)
        return (mean - seen + torch.xlogy(seen, seen.clamp(min=1) / mean)).sum()

    result = minimize(deviance, start := torch.full((32, 32), 50.0), bounds=(0, None))
    assert result.success and result.fun == pytest.approx(least_in_float64(deviance, start, 0, np.inf), rel=1e-4)


def test_a_die_of_greatest_entropy_meets_constraints_on_its_list_of_tensors():
    def misses(parts, mean):
        p = torch.cat([part.ravel() for part in parts])
        return [p.sum() - 1, p @ torch.arange(1.0, 7) - mean]

    faces, moments = np.arange(1, 7), {"type": "eq", "fun": misses, "args": [4.5]}
    start = [torch.full((2, 2), 0.1), torch.full((2,), 0.1)]
    result = minimize(lambda ps: sum((p * p.log()).sum() for p in ps), start, bounds=(0, 1), constraints=moments)
    rate = scipy.optimize.brentq(lambda r: np.exp(r * faces) @ (faces - 4.5), 0, 1)
    found = torch.cat([p.ravel() for p in result.x]).numpy()
    assert result.success and found == pytest.approx(np.exp(rate * faces) / np.exp(rate * faces).sum(), abs=1e-4)


def test_a_filter_of_unit_gain_rejects_the_most_noise():
    noise = torch.randn(2000, generator=torch.Generator().manual_seed(0)).double().diff()[None]
    taps = torch.nn.Conv1d(1, 1, 9, bias=False).double()
    torch.nn.init.ones_(taps.weight)
    gain = scipy.optimize.NonlinearConstraint(lambda module: module(noise.new_ones(1, 9)), 1, 1)
    result = minimize(lambda module: module(noise).square().mean(), taps, constraints=gain)
    windows = noise[0].unfold(0, 9, 1)
    best = torch.linalg.solve(windows.T @ windows, torch.ones(9).double())
    assert result.success and taps.weight.ravel().tolist() == pytest.approx((best / best.sum()).tolist(), abs=1e-7)


def test_the_ratings_of_a_league_are_recovered_from_its_wins():
    truth = torch.linspace(1000, 2800, 50)

    def odds(ratings):
        return (ratings[:, None] - ratings) * np.log(10) / 400

    def surprise(ratings):
        return torch.nn.functional.binary_cross_entropy_with_logits(odds(ratings), odds(truth).sigmoid())

    result = minimize(surprise, torch.full((50,), 1500), bounds=(1000, 2800))
    assert result.success and (result.x - truth).abs().max() < 1
