"""Waveform inversion in JAX: recover the speed of sound between two boreholes from recorded waves.

Writes jax_waveform.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from sparsetr.adapters.jax import minimize

N, H, DT, STEPS = 40, 0.025, 0.006, 150  # Cells a side, km a cell, seconds a step, and steps.
SOURCES, RECEIVERS = np.arange(8, 33, 8), np.arange(6, 34)  # Rows, in the left and in the right borehole.
LEFT, RIGHT = 6, 33
SLOWEST, FASTEST = 1.8, 2.3  # km/s. The upper bound also keeps the time steps stable.

z, x = H * np.mgrid[:N, :N]
edge = np.maximum(0, 1 - np.minimum(np.minimum(x, x.max() - x), np.minimum(z, z.max() - z)) / (6 * H))
damping = 0.3 * edge**2  # A sponge absorbs the waves at the edge.
phase = (np.pi * 8 * (DT * np.arange(STEPS) - 0.14)) ** 2
wavelet = (1 - 2 * phase) * np.exp(-phase)  # Ricker's, at 8 Hz.
shots = np.zeros((SOURCES.size, N, N))
shots[np.arange(SOURCES.size), SOURCES, LEFT] = 1


def simulate(speed):
    """The pressure at each time, shot and receiver, by leapfrog steps of the wave equation."""
    courant = (speed * DT / H) ** 2

    def step(fields, amplitude):
        old, now = fields
        p = jnp.pad(now, ((0, 0), (1, 1), (1, 1)))
        laplacian = p[:, 2:, 1:-1] + p[:, :-2, 1:-1] + p[:, 1:-1, 2:] + p[:, 1:-1, :-2] - 4 * now
        new = (2 * now - (1 - damping) * old + courant * laplacian + amplitude * shots) / (1 + damping)
        return (now, new), new[:, RECEIVERS, RIGHT]

    return jax.lax.scan(step, (jnp.zeros(shots.shape), jnp.zeros(shots.shape)), wavelet)[1]


def objective(speed, data, noise):
    misfit = jnp.sum(((simulate(speed) - data) / noise) ** 2)
    roughness = jnp.sum(jnp.diff(speed, axis=0) ** 2) + jnp.sum(jnp.diff(speed, axis=1) ** 2)
    return (misfit + roughness / 0.03**2) / 2


def lens(depth, distance):
    return np.exp(-((z - depth) ** 2 + (x - distance) ** 2) / 0.12**2)


truth = np.clip(2 + 0.7 * lens(0.35, 0.45) - 0.5 * lens(0.65, 0.55), SLOWEST, FASTEST)
clean = np.asarray(simulate(truth))
noise = 0.02 * float(np.abs(clean).max())
data = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
start = jnp.full((N, N), 2.0)

if __name__ == "__main__":
    result = minimize(objective, start, args=(data, noise), bounds=(SLOWEST, FASTEST))
    print(f"{result.message} ({result.nfev} gradients and {result.nhev} Hessian products)")

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for panel, title, speed in zip(axes, ("True speed", "Recovered speed"), (truth, result.x), strict=False):
        colours = panel.pcolormesh(x, z, speed, vmin=SLOWEST, vmax=FASTEST)
        panel.plot(x[SOURCES, LEFT], z[SOURCES, LEFT], "r*", x[RECEIVERS, RIGHT], z[RECEIVERS, RIGHT], "w.")
        panel.set(title=title, xlabel="km", aspect="equal")
        panel.invert_yaxis()
    figure.colorbar(colours, ax=axes[1], label="km/s")
    for name, traces in {"data": data, "start": simulate(start), "recovered": simulate(result.x)}.items():
        axes[2].plot(DT * np.arange(STEPS), traces[:, 1, 8], "." if name == "data" else "-", label=name)
    axes[2].set(title="One trace", xlabel="s")
    axes[2].legend()
    figure.savefig("jax_waveform.png")
