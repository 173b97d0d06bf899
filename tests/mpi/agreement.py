"""What the ranks' outcomes must have in common."""

import numpy as np

SHARED = ("status", "message", "fun", "nit", "nfev", "njev", "nhev", "cg_niter", "optimality")


def joined(outcomes):
    """The result that the ranks hold between them. They must agree on every scalar to the last bit."""
    assert [outcome.get("text") for outcome in outcomes] == [None] * len(outcomes)
    first = outcomes[0]
    for other in outcomes[1:]:
        assert {key: other[key] for key in SHARED} == {key: first[key] for key in SHARED}
        assert other["history"].tobytes() == first["history"].tobytes()
    slices = ("x", "jac", "active_mask")
    return first | {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in slices}


def common_error(outcomes):
    """The kind and the text of the error, which every rank must have raised."""
    errors = {(outcome.get("error"), outcome.get("text")) for outcome in outcomes}
    assert len(errors) == 1
    return errors.pop()


def assert_minimum(result, model):
    """The conditions of first and second order, from the model's own derivatives."""
    x, gradient = result["x"], model.gradient(result["x"])
    assert result["success"]
    assert np.abs(x - np.clip(x - gradient, model.lower, model.upper)).max() < 1e-6
    free = (x > model.lower + 1e-6) & (x < model.upper - 1e-6)
    assert np.linalg.eigvalsh(model.hessian(x)[free][:, free].toarray()).min() > 0
