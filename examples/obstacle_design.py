"""The design of an obstacle by gradient descent through the contact problem.

A heavy membrane is clamped at the edge of a square, and sags onto a support. The support's shape is a sum of 49 bumps.
Their heights are chosen so that the membrane takes a wanted shape. JAX differentiates the whole loss, and `argmin`
supplies the derivative of the membrane by its lower bound.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from sparsetr.adapters.jax import argmin

SIDE, BUMPS, STEPS = 31, 7, 35
t = np.arange(1, SIDE + 1) / (SIDE + 1)
bumps = np.exp(-(((t[:, None] - np.linspace(0.1, 0.9, BUMPS)) / 0.12) ** 2)) / 1.6


def energy(u):
    clamped = jnp.pad(u, 1)
    stretch = jnp.sum(jnp.diff(clamped, axis=0) ** 2) + jnp.sum(jnp.diff(clamped, axis=1) ** 2)
    return stretch / 2 + 12 * jnp.mean(u)


def support(heights):
    return bumps @ heights @ bumps.T - 0.5


def membrane(heights, start):
    return argmin(energy, start, bounds=(support(heights), None))


# The wanted shape is that of the membrane on a ring.
radius = np.hypot(*np.meshgrid(t - 0.5, t - 0.5))
ring = 0.45 * np.exp(-(((radius - 0.28) / 0.1) ** 2)) - 0.5
wanted = argmin(energy, jnp.zeros((SIDE, SIDE)), bounds=(ring, None))


def loss(heights, start):
    u = membrane(heights, start)
    return jnp.sum((u - wanted) ** 2) / jnp.sum(wanted**2), u


@jax.jit
def descend(heights, velocity, u):
    (value, u), gradient = jax.value_and_grad(loss, has_aux=True)(heights, u)
    velocity = 0.8 * velocity - 0.2 * gradient
    return heights + velocity, velocity, u, value


heights = jnp.full((BUMPS, BUMPS), 0.25)
velocity, u, losses = jnp.zeros_like(heights), jnp.zeros((SIDE, SIDE)), []
for _ in range(STEPS):
    heights, velocity, u, value = descend(heights, velocity, u)
    losses.append(float(value))
print(f"In {STEPS} steps the loss has fallen from {losses[0]:.1e} to {losses[-1]:.1e}.")

figure, (plan, section, history) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
u = membrane(heights, u)
figure.colorbar(plan.pcolormesh(t, t, support(heights)))
plan.contour(t, t, u - support(heights), [1e-4], colors="w")
plan.set(title="The support, and the edge of contact", aspect="equal")
section.fill_between(t, -0.6, support(heights)[SIDE // 2], color="lightgrey", label="the support")
section.plot(t, u[SIDE // 2], "navy", label="the membrane")
section.plot(t, wanted[SIDE // 2], "r--", label="wanted")
section.set(title="A section through the middle")
section.legend(loc="lower left")
history.semilogy(losses)
history.set(title="The loss", xlabel="step")
figure.savefig("obstacle_design.png", dpi=75)
