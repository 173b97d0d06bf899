import numpy as np
import pytest
from constraints.programs import FORMS, hs71
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import sparsetr

X = [2.0, 3, 4, 1.5]


def checked(given):
    given.pop("x0")
    return sparsetr.check_derivatives(x=X, verbose=False, **given)


@pytest.mark.parametrize("form", FORMS)
def test_right_derivatives_pass(form):
    verdicts = {test.name: test.verdict for test in checked(hs71(form=form)).tests}
    assert set(verdicts.values()) == {"ok"} and {"constraints jac", "constraints hess"} <= set(verdicts)


def test_a_slip_in_a_tiny_row_is_found_and_located():
    given = hs71("gradient", scales=(1e9, 1e-9))
    right = given["constraints"].jac
    given["constraints"].jac = lambda x: right(x) * [[1], [2]]
    report = checked(given)
    assert not report.ok and report.tests[0].verdict == "ok"
    assert "constraints: in row 1, jac is 2 times" in str(report)


def test_a_wrong_hessian_of_the_rows():
    given = hs71()
    given["constraints"].hess = lambda x, v: 2 * v[1] * np.eye(4)
    wrong = [test for test in checked(given).tests if test.verdict == "wrong"]
    assert [test.name for test in wrong] == ["constraints hess"] and "row 0" in wrong[0].message


def test_an_operator_whose_products_disagree():
    A = np.arange(16.0).reshape(4, 4)
    rows = NonlinearConstraint(lambda x: A @ x, 0, 1, lambda x: LinearOperator((4, 4), A.T.dot, A.T.dot))
    assert "not the transpose" in str(checked(hs71() | {"constraints": rows}))
