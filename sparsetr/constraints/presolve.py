"""Turns linear rows into bounds, where that leaves the general method few rows or none.

A row with one entry is a bound as it stands.
A short row a'x becomes one if it has a pivot: an unbounded variable p that is in no other short row, as in contact.
The variable z_p = a'x / a_p then takes the place of x_p, so x = Tz, where T differs from I only in the pivots' rows.
The Hessian T'HT is still that of a mesh, and multigrid still serves it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array, issparse, vstack

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.checks import is_operator
from sparsetr.constraints.forming import FEW_ROWS
from sparsetr.constraints.substitution import Substitution
from sparsetr.inputs.constraints import Constraint
from sparsetr.inputs.problem import UserProblem
from sparsetr.linalg.box import LEAST_DISTANCE, Box
from sparsetr.options import Options
from sparsetr.preconditioners.automatic import ALWAYS_FACTORISED

# A longer row would fill T'HT.
LONGEST_ROW = 30
# A pivot is at least this fraction of the largest entry in its row, which limits the condition number of T.
LEAST_PIVOT = 0.1


@dataclass(frozen=True)
class ShortRows:
    """The short linear rows of all constraints, with their limits. `places` has those of each constraint."""

    matrix: Matrix
    lower: Vector
    upper: Vector
    kept: Indices
    places: list[Indices]


@dataclass(frozen=True)
class Elimination:
    """The rows that have become bounds, each with its pivot, that variable's entry in it, and the bounds it sets."""

    rows: Indices
    pivots: Indices
    entries: Vector
    box: Box


def presolved(problem: UserProblem, options: Options) -> UserProblem:
    """Return an equivalent problem with bounds in the place of rows, or the same problem if that would not pay."""
    large = problem.metric.size > ALWAYS_FACTORISED
    most_left = FEW_ROWS if large else 0
    if (short := _short_rows(problem, most_left)) is None:
        return problem
    # Differences and the user's preconditioner work in the user's own variables.
    may_substitute = large and not isinstance(problem.jac, str) and not callable(options.preconditioner)
    gone = _eliminated(problem, short, may_substitute)
    left = sum(1 if each.matrix is None else each.matrix.shape[0] for each in problem.constraints) - gone.rows.size
    if not gone.rows.size or left > most_left or (box := _tightened(problem.box, gone)) is None:
        return problem

    is_gone = np.zeros(short.lower.size, bool)
    is_gone[gone.rows] = True
    ends = np.cumsum([places.size for places in short.places])
    removed = [places[mask] for places, mask in zip(short.places, np.split(is_gone, ends[:-1]), strict=True)]
    remains = [_without(each, rows) for each, rows in zip(problem.constraints, removed, strict=True)]
    inner = replace(problem, box=box, constraints=tuple(filter(None, remains)), bounded=False)
    substitution = Substitution.of(short.matrix[gone.rows], gone.pivots, gone.entries)
    restore = partial(_restored, problem, box, gone, removed, remains, substitution)
    return replace(inner if substitution is None else substitution.problem(inner), restore=restore)


def _short_rows(problem: UserProblem, most_left: int) -> ShortRows | None:
    """Collect the short rows, or return None if there are none, or too many others."""
    parts, places, others = [], [], 0
    for each in problem.constraints:
        matrix, rows = each.matrix, np.empty(0, int)
        if matrix is not None and not is_operator(matrix):
            lengths = np.diff(matrix.indptr) if issparse(matrix) else np.count_nonzero(matrix, axis=1)
            rows = np.flatnonzero((lengths > 0) & (lengths <= (LONGEST_ROW if most_left else 1)))
        places.append(rows)
        if (others := others + (1 if matrix is None else matrix.shape[0] - rows.size)) > most_left:
            return None
        if matrix is not None and rows.size:
            lower, upper = each.sides(matrix.shape[0])
            kept = np.broadcast_to(each.kept, lower.shape)
            parts.append((csr_array(matrix[rows]), lower[rows], upper[rows], kept[rows]))
    if not parts:
        return None
    matrices, *vectors = zip(*parts, strict=True)
    lower, upper, kept = map(np.concatenate, vectors)
    return ShortRows(csr_array(vstack(matrices)), lower, upper, kept, places)


def _eliminated(problem: UserProblem, short: ShortRows, may_substitute: bool) -> Elimination:
    """Choose the largest eligible entry of each row as its pivot."""
    matrix, box = short.matrix, problem.box
    lengths, columns, sizes = np.diff(matrix.indptr), matrix.indices, np.abs(matrix.data)
    row = np.repeat(np.arange(lengths.size), lengths)
    private = (np.bincount(columns, minlength=box.lower.size) == 1) & np.isinf(box.lower) & np.isinf(box.upper)
    strong = sizes >= LEAST_PIVOT * np.maximum.reduceat(sizes, matrix.indptr[:-1])[row]
    # Round-off in Tz could take x outside a row that is to be kept feasible.
    pivotal = may_substitute & private[columns] & strong & ~short.kept[row]
    # The multiplier of a fixed variable is its slope, which differences cannot find.
    single = (lengths == 1) & ((short.lower < short.upper) | (not isinstance(problem.jac, str)))
    candidates = np.flatnonzero((pivotal | single[row]) & (sizes > 0))
    candidates = candidates[np.lexsort((-sizes[candidates], row[candidates]))]
    rows, first = np.unique(row[candidates], return_index=True)
    entries = matrix.data[candidates[first]]
    limits = np.array([short.lower[rows], short.upper[rows]]) / entries
    return Elimination(rows, columns[candidates[first]], entries, Box.inside(limits.min(axis=0), limits.max(axis=0)))


def _tightened(box: Box, gone: Elimination) -> Box | None:
    """Return the box with the new bounds, or None if they conflict. The general method will then name the row."""
    lower, upper = box.lower.copy(), box.upper.copy()
    np.maximum.at(lower, gone.pivots, gone.box.lower)
    np.minimum.at(upper, gone.pivots, gone.box.upper)
    # Two bounds that meet have each been moved inwards by one float.
    if np.any(lower - upper > 4 * np.abs(np.spacing(lower)) + 2 * LEAST_DISTANCE):
        return None
    lower = np.minimum(lower, box.upper)
    return Box(lower, np.maximum(lower, upper))


def _without(constraint: Constraint, rows: Indices) -> Constraint | None:
    """Return the constraint without these rows, or None if none is left."""
    if constraint.matrix is None or not rows.size:
        return constraint
    count = constraint.matrix.shape[0]
    if not (left := np.delete(np.arange(count), rows)).size:
        return None
    (lower, upper), kept = constraint.sides(count), np.broadcast_to(constraint.kept, count)
    matrix = constraint.matrix[left]
    return replace(constraint, matrix=matrix, lower=lower[left], upper=upper[left], kept=kept[left], numbers=left)


def _restored(
    problem: UserProblem,
    box: Box,
    gone: Elimination,
    removed: list[Indices],
    remains: list[Constraint | None],
    substitution: Substitution | None,
    inner: OptimizeResult,
) -> OptimizeResult:
    """Return the result for the user's own problem. The multiplier of a new bound goes to the row that has set it."""
    result = OptimizeResult(inner)
    if substitution is not None:
        result.update(x=substitution.point(inner.x), jac=substitution.user_gradient(inner.jac))
    # Until the end no bound is known to be active, and the multipliers of these rows are shown as zero.
    forces, pivots = inner.get("multipliers", np.zeros(inner.x.size)).copy(), gone.pivots
    binding = np.where(forces[pivots] > 0, gone.box.lower >= box.lower[pivots], gone.box.upper <= box.upper[pivots])
    taken, first = np.unique(pivots[binding], return_index=True)
    rows = np.flatnonzero(binding)[first]
    y = np.zeros(pivots.size)
    y[rows] = -forces[taken] / gone.entries[rows]

    names = "constr", "v", "constr_nfev", "constr_njev"
    solved = zip(*(inner.get(name, ()) for name in names), strict=False)
    own = np.split(y, np.cumsum([rows.size for rows in removed])[:-1])
    parts, violation = [], inner.get("constr_violation", 0.0)
    for each, rows, remain, multipliers in zip(problem.constraints, removed, remains, own, strict=True):
        part = next(solved) if remain else (None, [], 0, 0)
        if each.matrix is not None and rows.size:
            values, v = each.matrix @ result.x, np.empty(each.matrix.shape[0])
            v[rows], v[np.delete(np.arange(v.size), rows)] = multipliers, part[1]
            violation = max(violation, np.abs(values - np.clip(values, *each.sides(v.size))).max())
            part = values, v, 0, 0
        parts.append(part)
    result.update(zip(names, map(list, zip(*parts, strict=True)), strict=True), constr_violation=float(violation))
    if "multipliers" in inner:
        forces[taken] = 0.0
        result.update(multipliers=forces, active_mask=inner.active_mask.copy())
        result.active_mask[taken] = 0
        result.v += [-forces] * problem.bounded
    return result
