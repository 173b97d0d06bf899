"""Draws the pictures of gallery.md, from the commands below each of them."""

import io
import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from sparsetr.cli.parser import parse_arguments
from sparsetr.cli.task import gallery_task
from sparsetr.problems.diffusion import _disc_points

PAGE = Path(__file__).with_suffix(".md")
IMAGES = ("deblurring", "emission_tomography", "total_variation")
PANEL_INCHES, DPI, COLOURS = 1.9, 100, 96


def families():
    """The file of each picture, and its commands."""
    found = re.findall(r"\]\((gallery/\S+)\)\n\n```sh\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    return {name: commands.splitlines() for name, commands in found}


def plane(task, values):
    """A plane of the solution, or of its mask, with the first index across."""
    grid = task.parameters.get("grid")
    if task.name == "elastic_contact":
        return values.reshape(grid + 1, grid, 2)[..., 1]
    if task.name == "contact_3d":
        return values.reshape(grid + 1, grid + 1, grid, 3)[:, :, 0, 2]
    array = values.reshape((grid,) * 3 if task.name == "tetrahedra" else task.shape)
    return array[len(array) // 2] if array.ndim == 3 else array


def draw(axes, task, result):
    held = (result.active_mask != 0).astype(float)
    axes.set(xticks=[], yticks=[])
    axes.set_title(task.name, fontsize=9)
    if task.name == "unstructured":
        points = _disc_points(task.size)[: task.size].T
        axes.tricontourf(*points, result.x, 30)
        axes.tricontour(*points, held, [0.5], colors="white", linewidths=0.8)
        axes.set_aspect("equal")
    elif "grid" not in task.parameters:
        axes.scatter(np.arange(task.size), result.x, c=held, cmap="coolwarm", s=8)
    elif task.name in (*IMAGES, "topology"):
        axes.imshow(plane(task, result.x).T, origin="lower", cmap="gray" if task.name in IMAGES else "gray_r")
    else:
        axes.imshow(plane(task, result.x).T, origin="lower")
        if 0 < plane(task, held).mean() < 1:
            axes.contour(plane(task, held).T, [0.5], colors="white", linewidths=0.8)


def draw_family(commands, path):
    figure = Figure(figsize=(PANEL_INCHES * len(commands), PANEL_INCHES + 0.2), dpi=DPI, layout="constrained")
    for axes, command in zip(figure.subplots(1, len(commands)), commands, strict=True):
        task = gallery_task(parse_arguments(command.split()[1:]))
        result = task.solve()
        if not result.success:
            raise RuntimeError(f"{command}: {result.message}")
        draw(axes, task, result)
    figure.savefig(picture := io.BytesIO(), format="png")
    Image.open(picture).convert("RGB").quantize(COLOURS).save(path, optimize=True)


if __name__ == "__main__":
    for name, commands in families().items():
        draw_family(commands, PAGE.parent / name)
