"""Reads the lasting part of a checkpoint from a file of an older version."""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.runs.records import Reader

# The lasting entries that have another name in version 5. The others have the same name there.
NAMES_IN_VERSION_5 = {
    "counts.cg_niter": "work.iterations",
    "subproblem": "work.method",
    "preconditioner": "work.preconditioner",
    "total_decrease": "fall",
    "typical.size": "spans.size",
    "typical.path_length": "spans.travel",
    "scaling.weights": "knowledge.units.weights",
    "scaling.hessian_norm": "knowledge.units.stiffness",
    "pairs.rows": "knowledge.memory.store.rows",
    "pairs.diagonal": "knowledge.memory.base",
    "pairs.scaled": "knowledge.memory.scaled",
    "pairs.entropy": "knowledge.secants.entropy",
    "pairs.without_hess_approx": "knowledge.secants.partial",
    "quasi_newton.active": "knowledge.secants.leading",
    "quasi_newton.steps": "knowledge.secants.steps",
    "multipliers": "duals.multipliers",
    "constr_noise": "duals.noise",
}


def migrated(saved: Arrays, x: Vector, metric: Vector) -> Arrays:
    """Add the entries that an older file has under other names. `x` and `metric` are in the free variables."""
    if saved["version"] == 1:
        return saved | _from_version_1(saved, x, metric)
    if saved["version"] == 2:
        raise ValueError("resume: the checkpoint has format version 2, which no release wrote. Pass its point as x0")
    return saved | _from_version_5(saved) if saved["version"] <= 5 else saved


def _from_version_5(saved: Arrays) -> Arrays:
    """Return the lasting entries that version 5 stores in another way.

    This serves versions 3 and 4 too. They differ from 5 only in their multigrid levels, which are rebuilt anyway.
    """
    lasting = {name: saved[old] for name, old in NAMES_IN_VERSION_5.items() if old in saved}
    if "constr" in saved and "ending" in saved:  # A result reports the first-order update of the multipliers.
        entry = Reader(saved).entry
        m, sizes, values = entry("duals.multipliers"), entry("duals.sizes"), entry("constr")
        (lower, upper), penalties = entry("limits"), entry("duals.level") / sizes.size / sizes / sizes
        above, below = m + penalties * (values - upper), m + penalties * (values - lower)
        lasting["multipliers"] = np.maximum(above, 0.0) + np.minimum(below, 0.0)
    return lasting


def _from_version_1(saved: Arrays, x: Vector, metric: Vector) -> Arrays:
    """Return the lasting entries for a file of version 1, which has no scaling, no noise level and no ending.

    It has no path lengths either, so each variable is taken to have started at zero.
    """
    entry = Reader(saved).entry
    memory, secants = _section(saved, "solver.source.memory."), _section(saved, "solver.source.secants.")
    lasting = {
        "counts.cg_niter": entry("solver.stepper.planner.iterations"),
        "total_decrease": entry("solver.stopping.decrease"),
        "least_fun": entry("fun"),
        "typical.size": np.abs(x),
        "typical.path_length": np.abs(x),
        "scaling.weights": metric,
        "pairs.without_hess_approx": False,
        "quasi_newton.active": bool(secants),
        "quasi_newton.steps": int(secants.get("recorded", 0)),
    }
    if pairs := secants or memory:
        # Its rows are the metric times s, and y. Those of quasi-Newton steps are in a circular buffer.
        rows = Reader(pairs).entry("rows").copy()
        sigma = Reader(pairs).value(float, "sigma")
        rows[0::2] /= metric
        lasting["pairs.rows"] = np.roll(rows, -2 * int(pairs.get("recorded", 0)), axis=0)
        lasting |= {"pairs.diagonal": metric * (sigma if sigma > 0 else 1.0), "pairs.scaled": sigma > 0}
    return lasting


def _section(arrays: Arrays, prefix: str) -> Arrays:
    """Return the entries whose names have this prefix, without it."""
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}
