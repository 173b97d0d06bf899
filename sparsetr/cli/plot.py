"""The picture of `--plot`: the solution, the active set and the convergence, side by side.

matplotlib is optional, so it is imported inside the functions. No window or backend is involved.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Vector
from sparsetr.cli.save import suffix_of
from sparsetr.files import atomic_write

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
# Blue and orange stay apart for colour-blind readers.
LOWER, FREE, UPPER, INK = "#2f6db3", "#e6e6e6", "#e8862a", "#222222"
MOST_POINTS = 2000  # More than a panel has pixels across. Longer vectors are drawn by groups of variables.
MOST_MARKERS = 60  # Up to here the points of a line can be told apart.
MOST_STRETCH = 4  # A grid longer than this many widths fills the panel, and gives up square cells.


def check_plot_format(path: str) -> None:
    """Raise `ValueError` unless `save_plot` could write `path`."""
    if suffix_of(path) not in PLOT_SUFFIXES:
        raise ValueError(f"--plot: the file's name must end in one of {' '.join(PLOT_SUFFIXES)}")
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise ValueError(
            f"--plot needs matplotlib, the `plot` extra: python -m pip install matplotlib ({error})"
        ) from None


def save_plot(
    path: str,
    result: OptimizeResult,
    title: str,
    shape: tuple[int, ...] | None,
    bounds: tuple[Vector, Vector],
) -> None:
    """Draw `result`, on its grid if `shape` gives one, in the format that `path` ends in."""
    from matplotlib.figure import Figure

    # A constraint with a row for each node, such as a limit on the state, gets a picture too.
    grid = tuple(length for length in shape or () if length > 1)
    fields = [rows for rows in result.get("constr", ()) if len(grid) == 2 and rows.size == result.x.size][:1]
    figure = Figure(figsize=(14 + 4.6 * len(fields), 4.6), dpi=120, layout="constrained")
    outcome = result.status.name.lower().replace("_", " ")
    figure.suptitle(f"{title}: {outcome}, f = {result.fun:.10g}", parse_math=False)
    solution, active, *others, convergence = figure.subplots(1, 3 + len(fields))
    for axes, rows in zip(others, fields, strict=True):
        figure.colorbar(axes.imshow(rows.reshape(grid).T, origin="lower", cmap="magma"), ax=axes)
        axes.set(title="constraint", xlabel="first index", ylabel="second index")
    with np.errstate(all="ignore"):  # An unbounded run ends at values that overflow the axes' arithmetic.
        if len(grid) >= 2:
            _draw_grid(solution, active, result.x.reshape(grid), result.active_mask.reshape(grid))
        else:
            _draw_vector(solution, result.x.ravel(), bounds)
            _draw_active_fractions(active, result.active_mask.ravel())
        _label_active_set(active, result.active_mask)
        _draw_convergence(convergence, result.history, by_simulations="simulations" in result)
        with atomic_write(path) as file:
            figure.savefig(file, format=suffix_of(path)[1:])


def _draw_grid(solution: Any, active: Any, x: Vector, mask: NDArray[Any]) -> None:
    """Images with the first index across. Of three or more dimensions, the middle slice of the later ones."""
    from matplotlib.colors import ListedColormap

    middle = [length // 2 for length in x.shape[2:]]
    where = f" at [:, :, {', '.join(map(str, middle))}]" if middle else ""
    x, mask = x[:, :, *middle], mask[:, :, *middle]
    style = {"origin": "lower", "aspect": "equal" if max(x.shape) <= MOST_STRETCH * min(x.shape) else "auto"}
    solution.figure.colorbar(solution.imshow(x.T, **style), ax=solution)
    colours = ListedColormap([LOWER, FREE, UPPER])
    active.imshow(mask.T, cmap=colours, vmin=-1, vmax=1, interpolation="nearest", **style)
    for axes, name in ((solution, "solution"), (active, "active set")):
        axes.set(title=name + where, xlabel="first index", ylabel="second index")
        axes.locator_params(integer=True)


def _groups(size: int) -> NDArray[np.intp]:
    """Return the edges of at most `MOST_POINTS` groups of neighbouring variables."""
    return np.linspace(0, size, min(size, MOST_POINTS) + 1).round().astype(np.intp)


def _draw_vector(axes: Any, x: Vector, bounds: tuple[Vector, Vector]) -> None:
    """Plot the solution against its index. Each group shows its least and greatest value, so no spike is lost."""
    starts = _groups(x.size)[:-1]

    def draw(values: Vector, **style: Any) -> None:
        extremes = np.column_stack([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])
        axes.plot(np.repeat(starts, 2), np.where(np.isfinite(extremes), extremes, np.nan).ravel(), **style)

    few = x.size <= MOST_MARKERS
    draw(x, color=INK, linewidth=1, marker="o" if few else "", markersize=4, zorder=3, label="x")
    axes.set_ylim(axes.get_ylim())  # A distant bound must not flatten the solution.
    for values, colour, label in zip(bounds, (LOWER, UPPER), ("lower bound", "upper bound"), strict=True):
        if np.isfinite(values).any():
            draw(values, color=colour, linewidth=2.5, alpha=0.7, marker="_" if few else "", label=label)
    axes.set(title="solution", xlabel="variable")
    axes.locator_params(axis="x", integer=True, nbins=6)
    _legend_below(axes)


def _draw_active_fractions(axes: Any, mask: NDArray[Any]) -> None:
    edges = _groups(mask.size)
    lower, upper = (np.add.reduceat(mask == side, edges[:-1], dtype=float) / np.diff(edges) for side in (-1, 1))
    axes.stairs(lower, edges - 0.5, fill=True, color=LOWER)
    axes.stairs(1 - upper, edges - 0.5, baseline=1, fill=True, color=UPPER)
    axes.set(title="active set", xlabel="variable", facecolor=FREE, xlim=(-0.5, mask.size - 0.5), ylim=(0, 1))
    if mask.size > MOST_POINTS:
        axes.set_ylabel("fraction of neighbouring variables")
    else:
        axes.set_yticks([])
    axes.locator_params(axis="x", integer=True, nbins=6)


def _label_active_set(axes: Any, mask: NDArray[Any]) -> None:
    from matplotlib.patches import Patch

    kinds = ((-1, LOWER, "lower"), (0, FREE, "free"), (1, UPPER, "upper"))
    patches = [Patch(color=colour, label=f"{name} {np.sum(mask == side):,}") for side, colour, name in kinds]
    _legend_below(axes, handles=patches)


def _draw_convergence(axes: Any, history: NDArray[Any], by_simulations: bool) -> None:
    axes.set(title="convergence", xlabel="simulations" if by_simulations else "iteration")
    nit, fun, optimality = history["nfev" if by_simulations else "nit"], history["fun"], history["optimality"]
    curves = (
        (optimality, {"color": INK, "marker": "o", "label": "optimality"}),
        (np.abs(fun - fun[-1:]), {"color": LOWER, "marker": "s", "label": "|f - final f|"}),
        (np.where(history["accepted"], 0, optimality), {"color": UPPER, "marker": "x", "label": "rejected"}),
    )
    for values, style in curves:
        shown = np.isfinite(values) & (values > 0)
        if not shown.any():
            continue
        (line,) = axes.semilogy(nit[shown], values[shown], markersize=4 * (nit.size <= MOST_MARKERS), **style)
        if style["label"] == "rejected":
            line.set(linestyle="", markersize=8)
    if axes.lines:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        axes.grid(alpha=0.3)
        _legend_below(axes)
    else:
        axes.text(0.5, 0.5, f"{nit.size} iterations", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])


def _legend_below(axes: Any, **settings: Any) -> None:
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, ncols=3, frameon=False, **settings)
