"""What `check_derivatives` returns: a verdict on each derivative, in numbers and in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from sparsetr.diagnosis.taylor import Comparison, common_factor

# A Hessian from an iterative solve or in single precision is this far from symmetric, and that does no harm.
HARMLESS_ASYMMETRY = 1e-5


@dataclass(frozen=True)
class Finding:
    """The outcome of one test.

    Attributes
    ----------
    name : str
        ``"jac"``, ``"hess"``, ``"hessp"``, ``"hess symmetry"`` or ``"hessp symmetry"``. Those of a constraint
        follow its name, as in ``"constraints[1] jac"``.
    verdict : {"ok", "approximate", "wrong", "inconclusive"}
        A derivative is approximate if an inexact model or the Gauss-Newton method explains its error. A test is
        inconclusive when round-off or noise hides the differences that it needs.
    error, uncertainty : float
        The relative disagreement, and the relative accuracy with which it could be measured.
    factor : float or None
        The constant by which a wrong derivative is a multiple of the right one, if it is.
    message : str
        What is amiss, or empty.
    """

    name: str
    verdict: Literal["ok", "approximate", "wrong", "inconclusive"]
    error: float
    uncertainty: float
    factor: float | None = None
    message: str = ""


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """The findings of `sparsetr.check_derivatives`. It prints as a table.

    Attributes
    ----------
    tests : tuple of Finding
        One for each test.
    """

    tests: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no test found a derivative wrong."""
        return all(test.verdict != "wrong" for test in self.tests)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<DerivativeReport: {', '.join(f'{test.name} {test.verdict}' for test in self.tests)}>"

    def __str__(self) -> str:
        width = max(15, *(len(test.name) for test in self.tests))
        lines = [f"{'test':<{width}} {'verdict':<12} {'error':>8} {'uncertainty':>12}"]
        lines += [f"{t.name:<{width}} {t.verdict:<12} {t.error:8.1e} {t.uncertainty:12.1e}" for t in self.tests]
        messages = [test.message for test in self.tests if test.message]
        return "\n".join(lines + (messages or ["The derivatives agree with the differences."]))


def slope_finding(name: str, differenced: str, comparisons: Sequence[Comparison]) -> Finding:
    """Return the verdict on the derivative `name`, from its comparisons with differences of another function."""
    if wrong := [each for each in comparisons if each.wrong]:
        worst = max(wrong, key=lambda each: each.error)
        factor = common_factor(*comparisons)
        if factor is None:
            cause = f"disagrees with differences of {differenced}. Look for a wrong term or entry"
        elif factor == 0:
            cause = f"is zero, but {differenced} changes"
        elif f"{factor:.4g}" == "-1":
            cause = f"has the wrong sign: it is -1 times the derivative of {differenced}"
        else:
            digits = 4 if abs(factor - 1) > 0.01 else 8
            cause = f"is {factor:.{digits}g} times the derivative of {differenced}. Look for a lost constant"
        return Finding(name, "wrong", worst.error, worst.doubt, factor, f"{name} {cause}.")
    if conclusive := [each for each in comparisons if each.conclusive]:
        best = min(conclusive, key=lambda each: each.doubt)
        return Finding(name, "ok", best.error, best.doubt)
    best = min(comparisons, key=lambda each: each.doubt)
    message = f"{name} could not be tested: round-off or noise in {differenced} hides its changes. Try another x."
    return Finding(name, "inconclusive", best.error, best.doubt, message=message)


def symmetry_finding(name: str, error: float, rounding: float) -> Finding:
    """Return the verdict on the Hessian `name`, whose u'Hv and v'Hu have the relative difference `error`."""
    if error <= HARMLESS_ASYMMETRY:
        return Finding(f"{name} symmetry", "ok", error, rounding)
    message = f"{name} is not symmetric: u'Hv differs from v'Hu. Look for a missing triangle or transpose."
    return Finding(f"{name} symmetry", "wrong", error, rounding, message=message)
