"""Problems in the user's own file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

OPTIMUM = np.cosh(1) + 1 + np.cosh(2)


@pytest.mark.parametrize(
    "extra",
    [
        "",
        "del hess",
        "hessp = lambda x, v: hess(x) @ v",
        "value, gradient = fun, jac\nfun = lambda x: (value(x), gradient(x))\njac = True",
        "args = (0,)\nfun, jac, hess = (lambda x, a, k=k: k(x + a) for k in (fun, jac, hess))",
        "import types\nproblem = types.SimpleNamespace(fun=fun, jac=jac)\ndel fun, jac",
        "import argparse\nargs = argparse.ArgumentParser().parse_args()",
        "if __name__ == '__main__':\n    raise RuntimeError",
        "import pickle\nassert pickle.loads(pickle.dumps(fun)) is fun",
    ],
)
def test_each_way_to_define_a_model_is_solved_and_checked(command, model, extra):
    model(extra)
    assert command("run model.py --json").json["fun"] == pytest.approx(OPTIMUM)
    assert command("check model.py").code == 0


def test_a_models_constraints_are_checked_met_and_saved(command, folder):
    (folder / "disc.py").write_text(
        "import numpy as np\nx0, bounds = np.zeros(2), (None, 0.6)\n"
        "fun, jac = lambda x: -x.sum(), lambda x: -np.ones(2)\n"
        "constraints = dict(type='ineq', fun=lambda x: 0.5 - x @ x, jac=lambda x: -2 * x)\n"
    )
    assert command("check disc.py").code == 0
    assert command("run disc.py --json -o disc.npz").json["constr_violation"] < 1e-9
    with np.load(folder / "disc.npz") as saved:
        assert_allclose([*saved["x"], *saved["constr"], *saved["v"]], [0.5, 0.5, 0, -1], atol=1e-7)
    (folder / "disc.py").write_text((folder / "disc.py").read_text().replace("-2 * x", "2 * x"))
    assert command("check disc.py").code != 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_saved_on_windows_loads(command, model, folder, encoding):
    model("# Größe")
    path = folder / "model.py"
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert command("run model.py").code == 0


def test_arguments_of_problem_become_options(command, model):
    model(
        "def problem(top, n_copies=1, label='a', fast=False):\n"
        "    return dict(fun=fun, jac=jac, x0=x0, bounds=(0, top))"
    )
    record = command("run model.py --top 2.5 --n-copies 1e3 --label 7 --fast --json -o x.npy").json
    assert record["parameters"] == {"top": 2.5, "n_copies": 1000, "label": "7", "fast": True}
    assert_allclose(np.load("x.npy"), [0, 0.5, 2.5], atol=1e-5)
    assert "needs a value for --top" in command("run model.py").error


def test_a_model_may_import_its_neighbours_and_change_folder(command, model, folder):
    model("import os, neighbour_of_model\nos.chdir(os.path.dirname(__file__))")
    (folder / "code").mkdir()
    (folder / "model.py").rename(folder / "code" / "model.py")
    (folder / "code" / "neighbour_of_model.py").touch()
    (folder / "start.txt").write_text("0.1 0.2 0.3")
    assert command("run code/model.py --x0 start.txt --output x.txt").code == 0
    assert_allclose(np.loadtxt(folder / "x.txt"), [0, 0.5, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("def broken(:", "model.py, line 15: SyntaxError"),
        ("import no_such_module", "model.py, line 15: ModuleNotFoundError"),
        ("raise SystemExit(0)", "line 15: the model called sys.exit(0)"),
        ("def fun(x):\n    raise OSError('two\\nlines')", "line 16, in fun: OSError: two lines"),
        ("del jac", "does not define jac"),
        ("del bounds\nlower = 0", "defines lower but not bounds"),
        ("problem = lambda: dict(fun=fun, jac=jac, x0=x0, bonds=bounds)", "unknown key 'bonds'"),
        ("problem = lambda: (fun, jac)", "must return a dict"),
        ("shape = (2, 2)", "not a layout of the 3 variables"),
        ("jac = lambda x: x[:2]", "jac"),
        ("constraints = [dict(type='equal', fun=sum)]", "constraints[0]"),
    ],
)
def test_a_faulty_model_gets_one_line(command, model, extra, message):
    model(extra)
    run = command("run model.py --quiet")
    assert run.code == 2
    assert message in run.error


def test_the_traceback_is_shown_on_request(command, model):
    model("1 / 0")
    assert "Traceback" in command("run model.py --traceback").err


def test_check_names_a_wrong_factor_and_exits_with_one(command, model):
    model("jac = lambda x: 2 * np.sinh(x - TARGET)\ndel hess")
    run = command("check model.py --json")
    assert (run.code, run.json["ok"]) == (1, False)
    assert run.json["tests"][0]["factor"] == pytest.approx(2)
    assert "2 times" in command("check model.py").out
