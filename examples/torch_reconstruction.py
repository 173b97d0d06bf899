"""Tomography in PyTorch: reconstruct an image, known to lie between 0 and 1, from photon counts in 24 views.

Writes torch_reconstruction.png.
"""

import matplotlib.pyplot as plt
import torch

from sparsetr.adapters.torch import minimize

N, VIEWS, PHOTONS = 64, 24, 1e4  # Pixels a side, directions, and photons sent along each ray.

axis = torch.linspace(-1, 1, N)
y, x = torch.meshgrid(axis, axis, indexing="ij")
angles = torch.pi * torch.arange(VIEWS)[:, None] / VIEWS
place = (x.ravel() * angles.cos() + y.ravel() * angles.sin() + 1.5) * N / 2  # On the detector, by view and pixel.
ray, share = place.long(), place.frac()


def project(image):
    """The line integrals. Each pixel is shared between the two rays that pass nearest to it."""
    mass, empty = 2 / N * image.ravel(), torch.zeros(VIEWS, 3 * N // 2)
    return empty.scatter_add(1, ray, (1 - share) * mass).scatter_add(1, ray + 1, share * mass)


def objective(image, counts):
    """The Poisson deviance of the counts under Beer's law, and a smoothed total variation."""
    excess = torch.log(PHOTONS / counts) - project(image)
    deviance = torch.sum(counts * (torch.expm1(excess) - excess))
    down, across = image.diff(dim=0)[:, :-1], image.diff(dim=1)[:-1]
    return deviance + 5 * torch.sqrt(down**2 + across**2 + 0.02**2).sum()


def ellipse(right, down, width, height):
    return ((x - right) / width) ** 2 + ((y - down) / height) ** 2 < 1


truth = torch.zeros(N, N)
for value, *shape in [
    (1.0, 0, 0, 0.75, 0.9),
    (0.4, 0, 0, 0.65, 0.8),
    (0.0, -0.25, -0.1, 0.15, 0.35),
    (0.7, 0.25, -0.2, 0.2, 0.2),
    (1.0, 0.1, 0.45, 0.1, 0.1),
]:
    truth[ellipse(*shape)] = value
counts = torch.poisson(PHOTONS * torch.exp(-project(truth)), torch.Generator().manual_seed(0))
start = torch.full((N, N), 0.5)

if __name__ == "__main__":
    result = minimize(objective, start, args=(counts,), bounds=(0, 1))
    print(f"{result.message} ({result.nfev} gradients and {result.nhev} Hessian products)")

    figure, axes = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
    images = {
        "Counts": counts,
        "True image": truth,
        "Reconstruction": result.x,
        "Active bounds": result.active_mask,
    }
    for panel, (title, image) in zip(axes, images.items(), strict=True):
        figure.colorbar(panel.imshow(image.numpy(), cmap="gray", aspect="auto"))
        panel.set_title(title)
    figure.savefig("torch_reconstruction.png")
