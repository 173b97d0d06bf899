"""Brings the arrays of an older checkpoint up to the current version. What an older one lacks gets its default."""

import numpy as np

from sparsetr.arrays import Arrays, Matrix, Vector
from sparsetr.linalg.symmetric import lower_triangle
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.coarsening import canonical
from sparsetr.preconditioners.smoothers import with_positive_diagonal
from sparsetr.runs.records import Reader, flattened

# The entries of version 2 that have moved, by the start of their names. The first match counts.
MOVED = {
    "solver.stopping.": "headway.",
    "solver.noise.": "noise.",
    "solver.source.memory.pairs.": "knowledge.memory.store.",
    "solver.source.": "knowledge.",
    "solver.stepper.planner.": "work.",
    "solver.stepper.": "",
    "solver.direction.rejected": "retry.rejected",
    "solver.direction.descent_product": "retry.products.0",
    "solver.direction.": "retry.direction.",
}


def migrated(saved: Arrays, x: Vector, metric: Vector) -> Arrays:
    """`x` and `metric` are the saved point and the user's weights, in the free variables."""
    if saved["version"] == 1:
        saved = _from_version_1(saved, x, metric)
    if saved["version"] <= 2:
        saved = _from_version_2(saved)
    return _from_version_4(saved) if saved["version"] <= 4 else saved


def _from_version_4(saved: Arrays) -> Arrays:
    """Versions 3 and 4 hold the whole matrix of each coarse level."""
    reader, arrays = Reader(saved), dict(saved)
    for level in [name.removesuffix(".restriction.values") for name in saved if name.endswith(".restriction.values")]:
        matrix = canonical(reader.value(Matrix, f"{level}.matrix"))
        matrix, arrays[f"{level}.diagonal"] = with_positive_diagonal(matrix, matrix.diagonal())
        arrays |= flattened(lower_triangle(ThreadPool(), matrix), f"{level}.lower")
    return arrays


def _from_version_2(saved: Arrays) -> Arrays:
    """Version 2 has no preconditioner and no ending, so a success has to be earned again."""
    if "solver.direction.vector" not in saved:  # Any other direction costs no call to find again.
        saved = {name: value for name, value in saved.items() if not name.startswith("solver.direction.")}
    arrays = {_moved(name): value for name, value in saved.items()}
    if "retry.products.0" in arrays:
        arrays["retry.products.length"] = 1
    if arrays.get("knowledge.units.followed"):
        arrays["knowledge.units.diagonal"] = np.empty(0)
    if (rows := arrays.get("knowledge.memory.store.rows")) is not None:
        arrays["knowledge.memory.store.slots"] = np.arange(len(rows) // 2)
        arrays["knowledge.memory.store.capacity"] = len(rows) // 2
    return {"knowledge.secants.leading": False, "knowledge.secants.partial": False} | arrays


def _moved(name: str) -> str:
    return next((new + name.removeprefix(old) for old, new in MOVED.items() if name.startswith(old)), name)


def _from_version_1(saved: Arrays, x: Vector, metric: Vector) -> Arrays:
    """Version 1 has no units and no noise, and its curvature is in the metric."""
    entry = Reader(saved).entry
    # The product belongs to a direction that was scaled in another way.
    outdated = "solver.direction.descent_product", "solver.source.", "solver.stopping."
    arrays = {name: value for name, value in saved.items() if not name.startswith(outdated)}
    # The path is not on record, so each variable counts as having come from zero.
    arrays |= {"spans.size": np.abs(x), "spans.travel": np.abs(x), "solver.source.units.weights": metric}
    arrays |= {"fall": entry("solver.stopping.decrease"), "least_fun": entry("fun")}
    arrays["solver.stopping.marked_f"] = entry("fun")
    memory, secants = (_section(saved, f"solver.source.{name}.") for name in ("memory", "secants"))
    arrays["solver.source.secants.leading"] = bool(secants)
    arrays["solver.source.secants.steps"] = secants.get("recorded", 0)
    pairs = _memory_from_version_1(secants or memory, metric)
    return arrays | {f"solver.source.memory.{name}": value for name, value in pairs.items()}


def _memory_from_version_1(saved: Arrays, metric: Vector) -> Arrays:
    """Its rows are the metric times s, and y. Those of secants form a ring."""
    if not saved:
        return {}
    rows, sigma = Reader(saved).entry("rows").copy(), Reader(saved).value(float, "sigma")
    rows[0::2] /= metric
    rows = np.roll(rows, -2 * int(saved.get("recorded", 0)), axis=0)
    flags = {"scaled": sigma > 0, "useful": saved.get("useful", True), "stepped": "recorded" in saved, "needed": True}
    base = metric * (sigma if sigma > 0 else 1.0)
    return {"base": base, "plain": metric, "learnt": metric, "pairs.rows": rows, **flags}


def _section(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}
