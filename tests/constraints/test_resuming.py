import numpy as np
import pytest
from constraints.programs import chain, hs71, nearest, rising

import sparsetr

CASES = {route: lambda route=route: hs71(route) for route in ("hess", "hessp", "gradient", "values")}
CASES["chain"] = lambda: chain(200)
CASES["monotone"] = lambda: nearest(np.sin(np.arange(800.0) ** 2)) | {"constraints": rising(800)}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("stop", [0, 2, 5])
def test_a_resumed_run_is_the_uninterrupted_one(case, stop, tmp_path):
    path = tmp_path / "state.npz"
    whole = sparsetr.minimize(**CASES[case](), checkpoint=tmp_path / "whole.npz")
    sparsetr.minimize(**CASES[case](), checkpoint=path, maxiter=stop)
    resumed = sparsetr.minimize(**CASES[case](), resume=path)
    assert resumed.success and resumed.nit == whole.nit
    np.testing.assert_allclose(resumed.x, whole.x, rtol=0, atol=1e-12)


def test_other_constraints_are_refused(tmp_path):
    path, bare = tmp_path / "state.npz", hs71() | {"constraints": None}
    sparsetr.minimize(**hs71(), checkpoint=path, maxiter=2)
    with pytest.raises(ValueError, match="problem with constraints"):
        sparsetr.minimize(**bare, resume=path)
    with pytest.raises(ValueError, match="other constraints"):
        sparsetr.minimize(**hs71(scales=(1, 2)), resume=path)
    changed = hs71()
    changed["constraints"].fun = lambda x: [x.prod(), x @ x + 1]
    with pytest.raises(ValueError, match="other constraints"):
        sparsetr.minimize(**changed, resume=path)
    path.unlink()
    sparsetr.minimize(**bare, checkpoint=path, maxiter=1)
    with pytest.raises(ValueError, match="without constraints"):
        sparsetr.minimize(**hs71(), resume=path)
