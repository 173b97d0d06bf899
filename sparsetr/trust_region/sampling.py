"""A noise estimate at the iterate, and its record in the state."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.evaluation import Objective, Point
from sparsetr.noise.estimation import NoiseEstimate, NoiseEstimator
from sparsetr.noise.kinks import has_kink
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.subproblems.model import ScaledModel
from sparsetr.trust_region.state import State


@dataclass(frozen=True)
class NoiseSampler:
    """Makes the estimates that the ratio and the stopping test ask for."""

    objective: Objective
    variables: ScaledVariables
    state: State

    def along(self, model: ScaledModel, start: Point, step: Vector) -> NoiseEstimate | None:
        """Estimate the noise along a step from the model's point. It is recorded unless a bias or a jump spoils it."""
        state, norms, length = self.state, model.norms, model.space.norm(step)
        estimate = NoiseEstimator(
            self.objective,
            model.space,
            model.box,
            start,
            step,
            x_norm=max(norms.x, norms.path) / length,
            shortest=max(1e-12 * norms.x, 1e-9 * norms.path) / length,
            known_noise=state.noise_level if state.noise.measured else 0.0,
            total_decrease=state.total_decrease,
        ).estimate()
        if estimate is not None and not estimate.bias and not estimate.discontinuous:
            # Differences have measured the noise from values alone, which their own errors cannot spoil.
            known = state.known_rounding(start, near_minimum=False) or np.inf
            state.noise.add_estimate(replace(estimate, f_noise=min(estimate.f_noise, known)), start.f)
            if estimate.quantum:
                state.persistent.product_steps.note_quantum(self.variables.at(start), estimate.quantum * step)
        return estimate

    def finds_kink(self, model: ScaledModel, start: Point, step: Vector, reduction: float) -> bool:
        """Return whether f has a kink along this step from the model's point, over which it falls by `reduction`."""
        slope, level = model.space.dot(start.g, step), self.state.noise_level

        def f(t: float) -> float:
            if t in (0, 1):
                return start.f - t * reduction
            return self.objective.evaluate(model.box.clip(start.x + t * step)).f

        # Rounding x changes f by up to the second term.
        round_off = EPS * (abs(start.f) + model.space.dot(np.abs(start.g), np.abs(start.x)))
        return bool(-slope > 100 * level) and has_kink(f, slope, max(level, round_off), round_off)
