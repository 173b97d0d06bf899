"""The 27 nonlinear regression sets of NIST's Statistical Reference Datasets.

The observations, the two starts and the certified values in nist.json are NIST's, and in the public domain.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _damped_pole(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _two_peaks(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))


def _three_decays(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubic_ratio(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _three_cycles(b, x):
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _damped_pole,
    "Chwirut2": _damped_pole,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}


@dataclass(frozen=True)
class Regression:
    """`deviations` are the certified standard deviations of the parameters, and `squares` the least sum of squares."""

    name: str
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    squares: np.ndarray
    y: np.ndarray
    x: np.ndarray

    def residuals(self, b):
        with np.errstate(all="ignore"):
            return MODELS[self.name](b, self.x) - self.y

    def jacobian(self, b):
        """By complex steps, all in one pass over the model."""
        steps = 1e-30 * np.where(b != 0, np.abs(b), 1.0)
        return self.residuals((b[:, None] + 1j * np.diag(steps))[:, :, None]).imag.T / steps

    def loose_bounds(self) -> tuple:
        """Each parameter keeps its sign, and stays within ten times its largest start or answer."""
        largest = 10 * np.abs([*self.starts, self.certified]).max(axis=0)
        return np.where(self.certified > 0, 0.0, -largest), np.where(self.certified > 0, largest, 0.0)

    def digits(self, b) -> float:
        """Those that the worst parameter shares with its certified value, of which there are 11."""
        if MODELS[self.name] is _three_decays:  # Their order is arbitrary, and is certified by rising rate.
            b = b.reshape(3, 2)[np.argsort(b[1::2])].ravel()
        return float(-np.log10(max(np.abs(b / self.certified - 1).max(), 1e-11)))


def regressions() -> dict[str, Regression]:
    sets = json.loads(Path(__file__).with_suffix(".json").read_text())
    sets["Nelson"]["y"] = np.log(sets["Nelson"]["y"])  # Its model is of the logarithm.
    return {name: Regression(name, **{key: np.array(it) for key, it in sets[name].items()}) for name in sets}
