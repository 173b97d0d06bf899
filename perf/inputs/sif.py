"""CUTEst problems, evaluated from S2MPJ's description of them many times faster than S2MPJ does it.

A problem is a list of groups. Each is a function of a linear form plus a weighted sum of elements, and each element
is a function of a few variables. S2MPJ's code gives those two kinds of function, and the sums are taken here.
"""

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem
from scipy import sparse


def _entry(source, field, index):
    values = getattr(source, field, ())
    return values[index] if index < len(values) else None


class Sif:
    """One problem. Its objective is the sum of its objective groups, and its residuals are its equations."""

    def __init__(self, name: str, kind: str | None = None):
        """`kind` picks "objgrps" or "congrps", for a problem that has both."""
        self.name, self.reference = name, s2mpj_load(name)
        source = self.source = getattr(_import_native_problem(name), name)()
        source.getglobs()
        self.lower, self.upper = self.reference.xl, self.reference.xu
        self.x0 = np.clip(self.reference.x0, self.lower, self.upper)
        self.is_fit = len(getattr(source, "congrps", ())) > 0 if kind is None else kind == "congrps"
        groups = [int(k) for k in getattr(source, "congrps" if self.is_fit else "objgrps", ())]
        n, linear = self.x0.size, sparse.csr_array(getattr(source, "A", (0, 0)) if hasattr(source, "A") else (1, 1))
        linear.resize(max([linear.shape[0], *(k + 1 for k in groups)]), n)
        self._linear = linear[groups].toarray() if groups else np.zeros((0, n))
        self._quadratic = sparse.csr_array(getattr(source, "H", (n, n))).toarray()
        self._constants = np.array([np.sum(_entry(source, "gconst", k) or 0.0) for k in groups])
        self._scales = np.array([np.sum(_entry(source, "gscale", k) or 1.0) for k in groups])
        kinds = [(row, _entry(source, "grftype", k), k) for row, k in enumerate(groups)]
        self._outer = [(row, getattr(source, kind), k) for row, kind, k in kinds if kind not in (None, "TRIVIAL")]
        self._weights = np.zeros((len(groups), len(getattr(source, "elftype", ()))))
        for row, k in enumerate(groups):
            members, weights = _entry(source, "grelt", k), _entry(source, "grelw", k)
            if members is not None:
                np.add.at(
                    self._weights[row], np.array(members, int), 1.0 if weights is None else np.array(weights, float)
                )
        used = np.flatnonzero(self._weights.any(axis=0))
        self._weights = sparse.csr_array(self._weights[:, used])
        self._elements = [(getattr(source, source.elftype[k]), np.array(source.elvar[k], int), k) for k in used]
        self._latest = None

    @property
    def terms(self) -> int:
        """The calls of S2MPJ's code that one evaluation takes."""
        return len(self._elements) + len(self._outer)

    def fun(self, x):
        values = self._groups(x, 1)[0]
        return values @ values / 2 if self.is_fit else values.sum() + x @ self._quadratic @ x / 2

    def jac(self, x):
        values, jacobian, _ = self._groups(x, 2)
        return values @ jacobian if self.is_fit else jacobian.sum(axis=0) + self._quadratic @ x

    def hess(self, x):
        values, jacobian, second = self._groups(x, 3)
        if self.is_fit:
            return jacobian.T @ jacobian + second(values)
        return second(np.ones(values.size)) + self._quadratic

    def residuals(self, x):
        return self._groups(x, 1)[0].copy()

    def jacobian(self, x):
        return self._groups(x, 2)[1].copy()

    def curvature(self, x, weights):
        return self._groups(x, 3)[2](weights)

    def _groups(self, x, outputs):
        """The groups' values and Jacobian, and a function that sums their Hessians with given weights."""
        if self._latest is None or self._latest[0] != x.tobytes() or self._latest[1] < outputs:
            with np.errstate(all="ignore"):
                self._latest = x.tobytes(), outputs, self._evaluate(np.asarray(x, float), outputs)
        return self._latest[2]

    def _evaluate(self, x, outputs):
        source, column = self.source, x[:, None]
        parts = [element(source, outputs, column[variables], k) for element, variables, k in self._elements]
        parts = [(part,) for part in parts] if outputs == 1 else parts
        inner = self._linear @ x - self._constants + self._weights @ np.array([part[0] for part in parts]).ravel()
        outer = np.array([inner, np.ones_like(inner), np.zeros_like(inner)])
        for row, function, k in self._outer:
            answer = function(source, outputs, inner[row], k)
            outer[:outputs, row] = [answer] if outputs == 1 else [np.sum(value) for value in answer]
        outer /= self._scales
        if outputs == 1:
            return outer[0], None, None
        gradients = np.zeros((len(parts), x.size))
        for row, (_, variables, _), part in zip(gradients, self._elements, parts, strict=True):
            np.add.at(row, variables, np.ravel(part[1]))
        slopes = self._linear + self._weights @ gradients

        def second(factors):
            with np.errstate(all="ignore"):
                total = slopes.T @ ((factors * outer[2])[:, None] * slopes)
                weights = (factors * outer[1]) @ self._weights
                for weight, (_, variables, _), part in zip(weights, self._elements, parts, strict=True):
                    np.add.at(total, (variables[:, None], variables), weight * part[2])
            return total

        return outer[0], outer[1][:, None] * slopes, second

    def agrees(self) -> bool:
        """Whether S2MPJ's own evaluation gives the same at the start."""
        x, reference = self.x0, self.reference
        if self.is_fit:
            theirs = np.r_[reference.aeq @ x - reference.beq, reference.ceq(x)]
            return np.isclose(self.fun(x), theirs @ theirs / 2, rtol=1e-9)
        pairs = (self.fun, reference.fun), (self.jac, reference.grad), (self.hess, reference.hess)
        with np.errstate(all="ignore"):
            return all(np.abs(ours(x) - theirs(x)).max() <= 1e-9 * np.abs(theirs(x)).max() for ours, theirs in pairs)
