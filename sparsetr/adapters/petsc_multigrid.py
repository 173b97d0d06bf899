"""A PETSc preconditioner for H + C that lasts from one iterate to the next.

C runs from zero to beyond 1e100, which no multigrid takes well. So PETSc gets B = P + min(C, cap d), with d the
diagonal of P. With T = diag(B) / (d + C), the inverse of P + C is then close to

    T B^-1 T + (1 - T) / (d + C).

That is positive definite, and is B^-1 itself wherever C is below the cap.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetr.adapters.petsc_model import TaoModel, own_block
from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError

# A coarse function that was made before a variable was pinned should not be pinned with it, so GAMG has a low cap.
GAMG_CAP, OTHER_CAP = 2.0, 1e3
# Coarsening anew costs about this many cycles more than new Galerkin products do.
COARSENING_CYCLES = 25
# Gauss-Seidel needs no estimate of eigenvalues, which PETSc's default smoother would make at each iterate.
GAMG_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
# Incomplete Cholesky smooths a diffusion better, and well enough for wider aggregates, which are quicker to set up.
DIFFUSION_SMOOTHER = GAMG_SMOOTHER | {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "icc"}
DIFFUSION_COARSENING = {"pc_gamg_aggressive_square_graph": False, "pc_gamg_aggressive_mis_k": 3}
# A scalar operator counts as a diffusion if its positive couplings sum to less than this fraction of its negative ones.
POSITIVE_COUPLINGS = 0.1
# How far the diagonal of an indefinite P is raised: to its size, until no row sum is negative, until it dominates.
AS_IT_IS, TO_ROW_SUMS, TO_DOMINANCE = range(3)


@dataclass
class Wear:
    """The cycles that an interpolation has cost beyond what it took when new, by the residuals that pass through.

    Attributes
    ----------
    fresh_rate
        Cycles for each digit, in its first solve.
    """

    fresh_rate: float | None = None
    excess: float = 0.0

    def note(self, energies: list[float]) -> None:
        """Record the rate of convergence of one solve, from its values of r'z."""
        if len(energies) < 2 or not (cycles := int(np.argmin(energies))):
            return
        digits = np.log10(energies[0] / energies[cycles]) / 2
        self.fresh_rate = self.fresh_rate or cycles / digits
        self.excess += max(cycles - self.fresh_rate * digits, 0.0)


class ShiftedPC:
    """The `preconditioner(x, shift)` of a run. It is the user's `pc`, or else one from the options database."""

    def __init__(
        self, petsc: Any, model: TaoModel, like: Any, prefix: str | None, pc: Any, modes: Vector | None
    ) -> None:
        self._petsc, self._model, self._prefix, self._own = petsc, model, prefix, pc is None
        self._source, self._image = like.duplicate(), like.duplicate()
        self._pc, self._modes, self._diffusion = pc, modes, True
        self._matrix: Any = None
        self._nonzeros, self._raised = 0, AS_IT_IS
        self._wear, self._energies = Wear(), list[float]()
        self._any_fixed = bool(model.comm.allreduce(model.fixed.any()))

    @property
    def name(self) -> str:
        return self._pc.getType() or ""

    def __call__(self, x: Vector, shift: Vector) -> Callable[[Vector], Vector]:
        entries = self._model.entries(x)
        if not np.isfinite(entries.norm()):
            raise EvaluationError("the matrix P is not finite")
        self._wear.note(self._energies)
        self._energies, self._raised = [], max(self._raised - 1, AS_IT_IS)
        damping, rest = self._set_up(entries, shift)

        def inverse(r: Vector) -> Vector:
            nonlocal damping, rest
            while not self._cycle(damping * r) and self._raised < TO_DOMINANCE:
                self._retreat()
                damping, rest = self._set_up(entries, shift)
            return damping * self._image.array_r + rest * r

        return inverse

    def close(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
            if self._own:
                self._pc.destroy()
        self._matrix = None

    def _retreat(self) -> None:
        """Respond to an indefinite preconditioner by giving up incomplete Cholesky, or else by raising P's diagonal."""
        if self._own and self._diffusion and self.name == "gamg":
            self._diffusion, self._wear.excess = False, np.inf
        else:
            self._raised += 1

    def _cycle(self, r: Vector) -> bool:
        """Apply the preconditioner. False if that shows it not to be positive definite."""
        self._source.setArray(r)
        self._pc.apply(self._source, self._image)
        if 0 < (energy := self._source.dot(self._image)) < np.inf:
            self._energies.append(energy)
            return True
        if not np.isfinite(energy):
            self._wear.excess = np.inf
        return energy == 0

    def _set_up(self, entries: Any, shift: Vector) -> tuple[Vector, Vector]:
        """Give PETSc B. Return T and (1 - T) / (d + C)."""
        self._copy(entries)
        size, cap = self._diagonal(), GAMG_CAP if self.name == "gamg" else OTHER_CAP
        capped = size + np.minimum(shift, cap * size)
        whole = size + shift
        self._source.setArray(capped)
        self._matrix.setDiagonal(self._source)
        self._pc.setOperators(self._matrix)
        self._pc.setFailedReason(self._petsc.PC.FailedReason.NOERROR)
        with self._defaults():
            self._pc.setUp()
            self._pc.setUpOnBlocks()
        damping = capped / whole
        return damping, (1 - damping) / whole

    def _copy(self, entries: Any) -> None:
        """Bring B up to date with P. The preconditioner starts afresh if it is worn, or if the pattern has changed."""
        options, structure = self._petsc.Mat.Option, self._petsc.Mat.Structure
        nonzeros = self._count(entries)
        if self._matrix is not None and nonzeros == self._nonzeros and not self._worn:
            same = self._count(self._matrix) == nonzeros  # B has more if P lacks a part of its diagonal.
            entries.copy(self._matrix, structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN)
        else:
            self.close()
            self._matrix, self._nonzeros, self._wear = entries.duplicate(copy=True), nonzeros, Wear()
            self._matrix.setOption(options.NEW_NONZERO_LOCATION_ERR, False)
            self._matrix.setOption(options.NEW_NONZERO_LOCATIONS, True)
            if self._any_fixed:  # Their rows may have left the pattern, and GAMG can hang if it trusts it to be even.
                self._matrix.setOption(options.SYMMETRIC, False)
                self._matrix.setOption(options.STRUCTURALLY_SYMMETRIC, False)
            if modes := self._near_null_space():
                self._matrix.setNearNullSpace(modes)
            if self._own:
                self._diffusion = self._diffusion and not modes and self._like_a_diffusion(entries)
                self._pc = self._from_options()
        if self._any_fixed:
            rows = entries.getOwnershipRange()[0] + np.flatnonzero(self._model.fixed)
            self._matrix.zeroRowsColumns(rows.astype(self._petsc.IntType), 0.0)

    @property
    def _worn(self) -> bool:
        """Whether coarsening anew is worth its cost. Only GAMG keeps anything that depends on the entries."""
        return self._own and self.name == "gamg" and self._wear.excess > COARSENING_CYCLES

    def _like_a_diffusion(self, entries: Any) -> bool:
        block = own_block(entries)
        positive = np.maximum(block.data, 0.0).sum() - np.maximum(block.diagonal(), 0.0).sum()
        excess = positive + POSITIVE_COUPLINGS * np.minimum(block.data, 0.0).sum()
        return entries.getBlockSize() == 1 and self._model.comm.allreduce(excess) <= 0

    def _near_null_space(self) -> Any:
        """Return that which the user has passed, or else that of P or H. It is false if there is none."""
        if self._modes is None:
            return self._model.P.getNearNullSpace() or self._model.H.getNearNullSpace()
        values, axes = np.linalg.eigh(self._model.comm.allreduce(self._modes.T @ self._modes))
        independent = values > 1e-12 * values[-1]
        orthonormal = self._modes @ (axes[:, independent] / np.sqrt(values[independent]))
        return self._petsc.NullSpace().create(False, list(map(self._model.vec, orthonormal.T)), self._source.getComm())

    def _count(self, matrix: Any) -> int:
        return int(matrix.getInfo(self._petsc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def _diagonal(self) -> Vector:
        """Return the diagonal d of B, which is positive, and raised if P has proved indefinite."""
        self._matrix.getDiagonal(self._image)
        diagonal = self._image.array_r.copy()
        size = np.abs(diagonal)
        if self._raised:
            pointers, _, values = self._matrix.getValuesCSR()
            rows = np.repeat(np.arange(size.size), np.diff(pointers))
            if self._raised == TO_ROW_SUMS:
                size = np.maximum(size, diagonal - np.bincount(rows, values, size.size))
            else:
                size = np.maximum(size, 1.01 * (np.bincount(rows, np.abs(values), size.size) - size))
        typical = self._image.norm(self._petsc.NormType.N1) / self._image.getSize() or 1.0
        # A variable with no curvature is held by its shift alone, which a tiny d leaves in charge.
        return np.where(size > 0, size, 1e-8 * typical)

    def _from_options(self) -> Any:
        pc = self._petsc.PC().create(self._source.getComm())
        pc.setOptionsPrefix(self._prefix)
        pc.setType("gamg")
        with self._temporary({"pc_gamg_reuse_interpolation": True} | (DIFFUSION_COARSENING if self._diffusion else {})):
            pc.setFromOptions()
        return pc

    def _defaults(self) -> Any:
        """GAMG reads the options of its smoothers when it first makes them."""
        ours = self._own and self.name == "gamg"
        chosen = any(name.startswith("mg_levels_") for name in self._petsc.Options(self._prefix).getAll())
        smoother = DIFFUSION_SMOOTHER if self._diffusion else GAMG_SMOOTHER
        return self._temporary(smoother if ours and not chosen else {})

    @contextmanager
    def _temporary(self, defaults: dict[str, Any]) -> Iterator[None]:
        """Have these in the options database for a while, unless the user has set them."""
        database = self._petsc.Options(self._prefix)
        added = [name for name in defaults if not database.hasName(name)]
        for name in added:
            database[name] = defaults[name]
        try:
            yield
        finally:
            for name in added:
                del database[name]
