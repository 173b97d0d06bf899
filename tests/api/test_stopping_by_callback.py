"""A callback stops a run by returning True, at every entry point, and by no other answer."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, rosen, rosen_der

import sparsetr
from sparsetr import Status

X0 = np.array([-1.2, 1.0, 0.3])
A = np.vander(np.linspace(0, 1, 6), 3)


def asked_and_told(callback):
    optimizer = sparsetr.Optimizer(X0, callback=callback)
    while not optimizer.done:
        optimizer.tell(rosen(x := optimizer.ask()), rosen_der(x))
    return optimizer.result


ENTRIES = {
    "minimize": lambda callback: sparsetr.minimize(rosen, X0, jac=rosen_der, callback=callback),
    "scipy": lambda callback: scipy.optimize.minimize(rosen, X0, method=sparsetr.minimize, callback=callback),
    "constraints": lambda callback: sparsetr.minimize(
        rosen, X0, jac=rosen_der, constraints=LinearConstraint(np.ones(3), ub=1), callback=callback
    ),
    "solve_qp": lambda callback: sparsetr.solve_qp(A.T @ A, X0, bounds=(-1, 1), callback=callback),
    "least_squares": lambda callback: sparsetr.least_squares(lambda x: np.exp(x) - 2, X0, callback=callback),
    "lsq_linear": lambda callback: sparsetr.lsq_linear(A, np.arange(6), (-1, 1), callback=callback),
    "optimizer": asked_and_told,
}
FORMS = {
    "x": lambda answer: lambda x: answer,
    "result": lambda answer: lambda intermediate_result: answer,
    "both": lambda answer: lambda x, state: answer,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_true_stops_the_run(entry, form):
    result = ENTRIES[entry](FORMS[form](True))
    assert (result.get("solver_status", result.status), result.nit, result.success) == (Status.CALLBACK_STOP, 1, False)


@pytest.mark.parametrize("answer", [np.True_, np.array(True)], ids=repr)
def test_the_true_of_numpy_stops_it_too(answer):
    assert ENTRIES["minimize"](lambda x: answer).status is Status.CALLBACK_STOP


@pytest.mark.parametrize("form", ["x", "result"])
@pytest.mark.parametrize("answer", [None, False, np.False_, 1, np.float64(1), "text", [True], X0 < 9], ids=repr)
def test_any_other_answer_is_ignored(form, answer):
    assert ENTRIES["minimize"](FORMS[form](answer)).success


def test_the_form_of_trust_constr_stops_at_any_true_value_as_there():
    peer = scipy.optimize.minimize(rosen, X0, method="trust-constr", callback=lambda x, state: 1)
    assert ENTRIES["minimize"](lambda x, state: 1).nit == peer.nit == 1
