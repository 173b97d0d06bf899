"""Runs the installed SciPy's own tests of its bounded solvers, with sparsetr swapped in for them.

Only a test that reaches sparsetr counts. It needs pytest. A failure that is expected has its reason in REASONS.
"""

import contextlib
import fnmatch
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from harness.report import argument_parser, print_table
from scipy.optimize import _minimize, _minpack_py

import sparsetr

FILES = "least_squares lsq_linear minpack nnls optimize tnc"
REASONS = {
    "SciPy's wording": """option_lsmr_tol option_lsmr_maxiter gh20155_error_mentions_x0 2D_not_singleton_RHS_input_2
        l_bfgs_b_maxiter callback_stopiteration""",
    "SciPy's internals: a line search, the accuracy of LSMR, or TNC's way of counting calls": """
        l_bfgs_maxls sparse_ill_conditioned callback_copies_array?tnc""",
    "SciPy refuses what works here": """TRF::test_exact_tr_solver TRF::test_linear_operator x_scale_jac_scale
        TRF::test_infeasible TRF::test_inconsistent_shape fun_wrong_dimensions all_tolerances_below_eps""",
    "a complex number is a TypeError here": "x0_complex x_scale_options",
    "tol is a share of x here, and maxiter a whole number": "minimize_tol_parameter maxiter_noninteger",
    "a loose ftol may be met with room to spare here": "l_bfgs_b_ftol",
    "SciPy's first step happens to land on the minimum, so it is held to 1e-10 or to nine calls": """
        TRF::test_options TRF::test_full_result least_squares.py::test_basic""",
    "of many solutions with the same cost, an active-set method finds a vertex": "gh21021_ex1 gh_22791_32bit",
}
EXCEPTIONS = {pattern: reason for reason, patterns in REASONS.items() for pattern in patterns.split()}


class Swap:
    """A pytest plugin, which puts sparsetr in place before the tests import SciPy's solvers."""

    def __init__(self):
        self.reached, self.outcomes = False, {}
        least_squares = self._instead(scipy.optimize.least_squares, sparsetr.least_squares, 4)
        scipy.optimize.least_squares = _minpack_py.least_squares = least_squares
        scipy.optimize.lsq_linear = self._instead(scipy.optimize.lsq_linear, sparsetr.lsq_linear, 3)
        scipy.optimize.nnls = self._nnls
        _minimize._minimize_lbfgsb, _minimize._minimize_tnc = self._lbfgsb, self._tnc

    def _instead(self, theirs, ours, place):
        """Ours where the method, whose argument has this place, is trf."""

        def call(*given, **named):
            trf = (given[place] if len(given) > place else named.get("method", "trf")) == "trf"
            self.reached |= trf
            return (ours if trf else theirs)(*given, **named)

        return call

    def _nnls(self, A, b, *, maxiter=None):
        self.reached = True
        result = sparsetr.lsq_linear(A, b, (0, np.inf), max_iter=maxiter)
        if not result.success:
            raise RuntimeError(result.message)
        return result.x, np.linalg.norm(result.fun)

    def _tnc(self, fun, x0, args, jac, bounds, callback, **options):
        self.reached = True
        return sparsetr.minimize(fun, x0, args, jac=jac, bounds=bounds, constraints=(), callback=callback, **options)

    def _lbfgsb(self, *given, callback, **options):
        """SciPy has wrapped the callback, in one that takes a result."""
        listen = callback and (lambda intermediate_result: callback(intermediate_result))
        return self._tnc(*given, callback=listen, **options)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and self.reached:
            reason = report.longrepr.reprcrash.message.strip().splitlines()[0] if report.failed else None
            self.outcomes[report.nodeid.rpartition("/test_")[2]] = reason
        self.reached = False


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "-k",
        default="not Dogbox and not TestLM and not BVLS",
        metavar="EXPRESSION",
        help="only the tests that match, as for pytest",
    )
    options, swap = parser.parse_args(), Swap()
    folder = Path(scipy.optimize.__file__).parent / "tests"
    files = [str(folder / f"test_{name}.py") for name in FILES.split()]
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([*files, "-k", options.k, "-c", "/dev/null", "--noconftest", "-p", "no:cacheprovider"], [swap])

    def excuse(name):
        return next((reason for pattern, reason in EXCEPTIONS.items() if fnmatch.fnmatch(name, f"*{pattern}*")), None)

    failed = {name: error for name, error in swap.outcomes.items() if error is not None}
    print_table(("failed", "reason"), [(name, excuse(name) or f"UNEXPECTED: {failed[name][:90]}") for name in failed])
    unexpected = sum(excuse(name) is None for name in failed)
    print(f"{len(swap.outcomes) - len(failed)} of {len(swap.outcomes)} pass. {unexpected} failures are unexpected.")


if __name__ == "__main__":
    main()
