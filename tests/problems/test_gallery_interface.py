"""Finding a problem by name, setting its parameters, and solving it."""

import dataclasses

import numpy as np
import pytest

from sparsetr import problems


@pytest.mark.parametrize("name", problems.names())
def test_every_problem_is_described_and_starts_in_its_box(name):
    problem = problems.get(name, **({"grid": 6} if "grid" in problems.parameters(name) else {}))
    lower, upper = problem.bounds.lb, problem.bounds.ub
    assert problem.name == name
    assert problems.describe(name).endswith(".") and "\n" not in problems.describe(name)
    assert problem.x0.shape == lower.shape == upper.shape
    assert np.all((lower <= problem.x0) & (problem.x0 <= upper))
    assert problem.shape is None or np.prod(problem.shape) == problem.x0.size


def test_names_may_have_hyphens_and_capitals():
    assert problems.get("Minimal-Surface", grid=3).name == "minimal_surface"


def test_parameters_lists_the_defaults_that_get_uses():
    assert problems.get("genrose_c").x0.size == problems.parameters("GENROSE_C")["n"]


def test_a_whole_number_may_be_written_as_a_float():
    assert problems.get("genrose_u", n=1e2).x0.size == 100


@pytest.mark.parametrize("lookup", [problems.get, problems.parameters, problems.describe])
def test_a_misspelt_name_gets_a_suggestion(lookup):
    with pytest.raises(ValueError, match="no problem named 'torsoin'; did you mean torsion"):
        lookup("torsoin")


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("torsion", {"n": 5}, "torsion has no parameter 'n'; it takes grid"),
        ("torsion", {"grid": 0}, "grid must be at least 1, not 0"),
        ("torsion", {"grid": 2.5}, "grid must be a whole number, not 2.5"),
        ("torsion", {"grid": "ten"}, "grid must be a finite number, not 'ten'"),
        ("torsion", {"grid": True}, "grid must be a finite number, not True"),
        ("composite", {"contrast": np.nan}, "contrast must be a finite number"),
        ("anisotropic", {"ratio": 0}, "ratio must be positive"),
        ("elastic_contact", {"poisson": 0.5}, "poisson must lie strictly between"),
        ("deblurring", {"alpha": -1}, "alpha must be at least 0"),
        ("gensing_u", {"n": 10}, "n must be a multiple of 4, not 10"),
        ("chainwood_c", {"n": 2}, "n must be at least 4, not 2"),
        ("tointbroy_c", {"n": -2}, "n must be at least 2, not -2"),
    ],
)
def test_a_bad_parameter_is_named(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, **parameters)


@pytest.mark.parametrize(
    ("name", "parameters", "optimum"), [("torsion", {"grid": 50}, -0.418087), ("genrose_c", {}, 5.358616)]
)
@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, {"hess"}), ({"hess": None}, {"hessp"}), ({"hess": None, "hessp": None}, set())],
    ids=["matrix", "products", "gradients"],
)
def test_solve_uses_the_derivatives_that_it_is_told_to(name, parameters, optimum, options, expected):
    problem, used = problems.get(name, **parameters), set()

    def watched(derivative):
        def call(*arguments):
            used.add(derivative)
            return getattr(problem, derivative)(*arguments)

        return call

    result = dataclasses.replace(problem, hess=watched("hess"), hessp=watched("hessp")).solve(**options)
    assert result.success
    assert result.fun == pytest.approx(optimum, abs=1e-6)
    assert used == (set() if problem.quadratic and not options else expected)  # solve_qp takes H itself.


@pytest.mark.parametrize("name", ["torsion", "minimal_surface"])
def test_options_take_the_place_of_the_problems_own(name):
    result = problems.get(name, grid=4).solve(bounds=(5, 6))
    assert result.success and np.all((result.x >= 5) & (result.x <= 6))
