"""Brings the arrays of an older checkpoint up to the current version."""

from dataclasses import asdict

import numpy as np

from sparsetr.arrays import Arrays, Saved, Vector, section, sections
from sparsetr.solver.referee import Noise
from sparsetr.solver.stopping import Progress, unbounded_from


def migrated(saved: Arrays, x: Vector, metric: Vector) -> Arrays:
    """`x` and `metric` are the saved point and the user's weights, in the free variables."""
    return _from_version_1(saved, x, metric) if saved["version"] == 1 else saved


def _from_version_1(saved: Arrays, x: Vector, metric: Vector) -> Arrays:
    """Version 1 has no units and no noise, and its curvature is in the metric. Its verdict has to be earned again."""
    f, length = float(saved["fun"]), float(saved["solver.stopping.length"])
    # The product belongs to a direction that was scaled in another way.
    outdated = "solver.direction.descent_product", "solver.source."
    kept = {name: value for name, value in saved.items() if not name.startswith(outdated)}
    memory, secants = section(saved, "solver.source.memory"), section(saved, "solver.source.secants")
    source = sections(
        units={"weights": metric, "stiffness": 0.0, "drift": np.inf, "travel": 0.0, "followed": False},
        differences={"step": 0.0, "deaf": 0.0, "error": 0.0},
        memory=_memory_from_version_1(secants or memory, metric),
        secants={
            "leading": bool(secants),
            "steps": int(secants.get("recorded", 0)),
            "entropy_sought": False,
            "partial": False,
        },
    )
    solver = sections(
        stopping=asdict(Progress(unbounded_from(length), f)) | {"tolerance_met": np.inf, "by_step": False},
        noise=asdict(Noise()),
        source=source | {"due": 0},
    )
    # The path is not on record, so each variable counts as having come from zero.
    spans = {"size": np.abs(x), "travel": np.abs(x)}
    scalars = {"fall": saved["solver.stopping.decrease"], "least_fun": f}
    return Saved(kept | scalars | sections(spans=spans, solver=solver))


def _memory_from_version_1(saved: Arrays, metric: Vector) -> Arrays:
    """Its rows are the metric times s, and y. Those of secants form a ring."""
    if not saved:
        return {}
    rows, sigma = saved["rows"].copy(), float(saved["sigma"])
    rows[0::2] /= metric
    rows = np.roll(rows, -2 * int(saved.get("recorded", 0)), axis=0)
    flags = {"scaled": sigma > 0, "useful": saved.get("useful", True), "stepped": "recorded" in saved}
    flags |= {"needed": True, "plain": metric, "learnt": metric, "merit": 0.0, "heard": 0, "frozen": 0}
    return {"base": metric * (sigma if sigma > 0 else 1.0), "pairs.rows": rows, "pairs.sy": np.empty((0, 0)), **flags}
