"""Draws reflective-path.png, with the solver's own kernel."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sparsetr.kernels.paths import path_step

X, P, LOWER, UPPER = np.array([0.25, 0.3]), np.array([1.15, -0.62]), np.zeros(2), np.array([1.8, 0.7])


def path(reflect, margin, times):
    steps = np.empty((len(times), 2))
    for t, step in zip(times, steps, strict=True):
        path_step(0, 2, X, P, float(t), reflect, margin, LOWER, UPPER, step)
    return (X + steps).T


figure, axes = plt.subplots(figsize=(7, 4.2))
axes.add_patch(plt.Rectangle(LOWER, *UPPER, facecolor="0.95", edgecolor="0.3"))
axes.annotate("", X + P, X, arrowprops={"arrowstyle": "->", "linestyle": ":", "color": "0.4"})
for reflect, colour in ((False, "tab:orange"), (True, "tab:blue")):
    axes.plot(*path(reflect, 0.0, np.linspace(0 if reflect else 0.49, 1, 200)), color=colour, linewidth=2)
    axes.plot(*path(reflect, 0.1, [1.0]), "o", color=colour)
axes.plot(*X, "ko")
for text, place, colour in (
    ("x", (0.2, 0.33), "k"),
    ("the box", (0.03, 0.63), "0.3"),
    ("first breakpoint", (0.5, -0.07), "k"),
    ("x + p, outside", (1.42, -0.33), "0.4"),
    ("reflective path", (1.2, 0.37), "tab:blue"),
    ("projected path,\nstepped back", (1.44, 0.03), "tab:orange"),
):
    axes.text(*place, text, color=colour)
axes.set(xlim=(-0.05, 1.85), ylim=(-0.38, 0.75), aspect="equal")
axes.axis("off")
figure.savefig(Path(__file__).with_name("reflective-path.png"), dpi=90, bbox_inches="tight")
