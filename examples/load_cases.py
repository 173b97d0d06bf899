"""Recover a conductivity exp(u) from the potentials of eight sources, with total variation. Writes load_cases.png.

The sources are load cases: y has a column for each, and one factorisation serves them all.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sparsetr.pde import ReducedProblem

SOURCES, SENSORS, BOUNDS = 8, 8, (-2, 2)


def along_both_axes(line):
    """Return an operator on a line of cells, applied across a square grid and then up it."""
    identity = sp.eye_array(line.shape[1])
    return [sp.csr_array(sp.kron(identity, line)), sp.csr_array(sp.kron(line, identity))]


def total_variation(cells, weight, smoothing):
    """Return the value, the gradient and the Hessian of the integral of sqrt(|grad u|^2 + smoothing^2)."""
    forward = sp.diags_array([np.r_[-np.ones(cells - 1), 0], np.ones(cells - 1)], offsets=[0, 1])
    across, up = along_both_axes(cells * forward)
    weight = weight / cells**2

    def length(u):
        return np.sqrt((across @ u) ** 2 + (up @ u) ** 2 + smoothing**2)

    def diffusion(u):
        return sum(slope.T @ sp.diags_array(weight / length(u)) @ slope for slope in (across, up))

    def hessian(u):
        along = sp.diags_array(across @ u) @ across + sp.diags_array(up @ u) @ up
        return diffusion(u) - along.T @ sp.diags_array(weight / length(u) ** 3) @ along

    return lambda u: weight * length(u).sum(), lambda u: diffusion(u) @ u, hessian


def tomography(cells=32, weight=30.0, smoothing=0.3):
    """Return the problem, by finite volumes on the unit square, and the u behind its data."""
    x, y = (each.ravel() for each in np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 2))
    jump = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells + 1, cells))
    G = sp.csr_array(sp.vstack(along_both_axes(jump)))
    mean = sp.diags_array(1 / abs(G).sum(axis=1)) @ abs(G)  # From the cells to the faces between them.
    places = 0.5 + 0.5j + 0.35 * np.exp(2j * np.pi * np.arange(SOURCES) / SOURCES)
    sources = 100 / cells**2 * np.exp(-250 * np.abs((x + 1j * y)[:, None] - places) ** 2)
    line = ((np.arange(SENSORS) + 0.5) * cells / SENSORS).astype(int)
    observed = np.isin(np.arange(cells**2), line[:, None] * cells + line)[:, None]

    def operator(u):
        return G.T @ sp.diags_array(np.exp(mean @ u)) @ G

    truth = 1.0 * (np.hypot(x - 0.38, y - 0.6) < 0.16) - 0.8 * (np.maximum(abs(x - 0.65), abs(y - 0.35)) < 0.12)
    exact = splu(sp.csc_array(operator(truth))).solve(sources)
    deviation = 0.01 * exact + 1e-4
    data, W = exact + deviation * np.random.default_rng(0).standard_normal(exact.shape), observed / deviation**2
    variation, its_gradient, its_hessian = total_variation(cells, weight, smoothing)
    problem = ReducedProblem(
        c=lambda Y, u: operator(u) @ Y - sources,
        c_y=lambda Y, u: operator(u),
        c_u=lambda Y, u: [G.T @ sp.diags_array(np.exp(mean @ u) * (G @ case)) @ mean for case in Y.T],
        J=lambda Y, u: np.sum(W * (Y - data) ** 2) / 2 + variation(u),
        J_y=lambda Y, u: W * (Y - data),
        J_u=lambda Y, u: its_gradient(u),
        J_yy=[sp.diags_array(case) for case in W.T],
        J_uu=lambda Y, u: its_hessian(u),
        y0=np.zeros((cells**2, SOURCES)),
    )
    return problem, truth


if __name__ == "__main__":
    problem, truth = tomography()
    result = problem.solve(np.zeros(truth.size), bounds=BOUNDS)
    print(result.message, problem.counts)

    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for panel, (title, field) in zip(axes, {"True": truth, "Recovered": result.x}.items(), strict=True):
        figure.colorbar(panel.imshow(field.reshape(32, 32), origin="lower", vmin=-1, vmax=1, cmap="RdBu_r"))
        panel.set_title(f"{title} log conductivity")
    figure.savefig("load_cases.png")
