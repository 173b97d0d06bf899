"""Tells a mistake from the error of an inexact model, and from that of a Gauss-Newton product."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from sparsetr.diagnosis.findings import Finding
from sparsetr.diagnosis.integrals import GROSS, Balance, adaptive_error, slight_error

# The error of a loose solve may be this many times its departure from linearity.
LOOSE = 10.0


@dataclass(frozen=True)
class Traverse:
    """What each derivative gave along one long line.

    Attributes
    ----------
    claims
        At each point: the function that is differentiated, the claimed slope, and the norm of that sum's terms.
    curvatures, nonlinearity
        For a Hessian: v'Hv along the line; and how far H(u + v) is from Hu + Hv, as it is for an iterative solve.
    """

    claims: dict[str, list[tuple[float, ...]]] = field(default_factory=lambda: defaultdict(list))
    curvatures: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    nonlinearity: dict[str, float] = field(default_factory=dict)

    def balance(self, name: str) -> Balance:
        return Balance.of(*np.transpose(self.claims[name]))

    def suits_squares(self, name: str) -> bool:
        """Return whether this Hessian G could be J'J for f = r'r/2. By Cauchy's inequality, (g'v)^2 <= 2 f v'Gv."""
        (f, slope, _), curvature = np.transpose(self.claims["jac"]), np.array(self.curvatures[name])
        return bool(np.all((curvature >= 0) & (slope**2 <= 2 * (1 + GROSS) * f * curvature)))


def reconsidered(findings: list[Finding], lines: list[Traverse], n: int) -> list[Finding]:
    """Return the findings, with "wrong" changed to "approximate" where only short differences show an error."""
    found = {finding.name: finding for finding in findings}
    # A product that is not linear shows that the model's solves are loose, and how loose.
    looseness = max((error for line in lines for error in line.nonlinearity.values()), default=0.0)
    # Symmetry goes first, since the verdict on a Hessian rests on it.
    for finding in sorted(findings, key=lambda finding: " " not in finding.name) if lines else ():
        if finding.verdict != "wrong":
            continue
        name, _, symmetry = finding.name.partition(" ")
        allowed = LOOSE * looseness + slight_error(n) * (finding.factor is None)
        if symmetry:
            found[finding.name] = _inexact(finding, finding.error) if finding.error <= min(allowed, GROSS) else finding
            continue
        balances = [line.balance(name) for line in lines]
        allowed += adaptive_error(balances) * (finding.factor is None)
        if all(balance.is_scatter(allowed) for balance in balances):
            found[name] = _inexact(finding, max(balance.accuracy for balance in balances))
        elif name != "jac" and "wrong" not in (found["jac"].verdict, found[f"{name} symmetry"].verdict):
            # The residuals are hidden, so there is no proof. But a constant G would be the Hessian itself, and a
            # constant shortfall is a forgotten term, such as a regulariser.
            marks = all(line.suits_squares(name) for line in lines) and any(balance.drifts for balance in balances)
            found[name] = _gauss_newton(finding) if marks and finding.factor is None else finding
    return list(found.values())


def _inexact(finding: Finding, accuracy: float) -> Finding:
    message = (
        f"{finding.name} is accurate to about {accuracy:.0e}, as single precision or the tolerance of an inner solve "
        "would leave it. If the model has neither, look for a small term."
    )
    return Finding(finding.name, "approximate", accuracy, accuracy, message=message)


def _gauss_newton(finding: Finding) -> Finding:
    message = (
        f"{finding.name} differs from the Hessian by {finding.error:.0e} of its size, and behaves like a Gauss-Newton "
        "product: symmetric, positive, and short of a term that changes with x. The solver can use it. If it is meant "
        "to be exact, look for that term."
    )
    return replace(finding, verdict="approximate", message=message)
