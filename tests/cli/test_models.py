"""Problems in the user's own file."""

import sys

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
        "from numpy import *",
        "lower, upper = np.char.lower, np.char.upper\nimport os as constraints",
        "bounds = zip([0, 0, 0], [1, 1, 1])\nx0 = map(float, x0)",
        "x_scale = 0.5",
        "args = TARGET\nfun, jac, hess = (lambda x, t=0, k=k: k(x - t + TARGET) for k in (fun, jac, hess))",
        "args = {'at': 0}\nfun, jac, hess = (lambda x, a={'at': 1}, k=k: k(x + a['at']) for k in (fun, jac, hess))",
        "import argparse\nargs = argparse.Namespace(at=0)\nfun = lambda x, a, k=fun: k(x + a.at)\n"
        "jac = lambda x, a, k=jac: k(x)\ndel hess",
        "def problem(n=3):\n    return dict(fun=fun, jac=jac, x0=np.zeros(n))",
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
    assert command("check disc.py --x0 0.3").code == 1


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
        ("problem = lambda: dict(fun=fun, jac=jac, x0=x0 * bounds[1])", "reads bounds but does not return it"),
        ("del bounds\nif __name__ == '__main__':\n    bounds = (0, 1)", "bounds is set only under"),
        ("del bounds\nlb = 0\nproblem = lambda: dict(fun=fun, jac=jac, x0=x0)", "defines lb but not bounds"),
        ("x_scale = -1", "x_scale[0] = -1.0 is not positive"),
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


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("args = {'verbose': True}", "args is not passed to fun"),
        ("problem = lambda: dict(bounds=[(0, 1)] * 3)", "gives its own bounds, so the top-level one is not used"),
        ("problem = dict(fun=fun, bonds=(0, 2))", "the key 'bonds' of problem is unknown"),
        ("cons = dict(type='eq', fun=sum)", "defines cons, which is not used"),
    ],
)
def test_a_name_that_goes_unused_is_reported(command, model, extra, message):
    model(extra)
    run = command("run model.py --json")
    assert run.json["fun"] == pytest.approx(OPTIMUM) and message in run.err


def test_top_level_constraints_join_what_problem_returns(command, model):
    model("constraints = dict(type='eq', fun=lambda x: x[1] - 0.25)\nproblem = lambda: dict(fun=fun, jac=jac, x0=x0)")
    assert command("run model.py --json").json["fun"] == pytest.approx(OPTIMUM - 1 + np.cosh(0.25))


def test_bounds_that_can_be_read_only_once_are_plotted_too(command, model, folder):
    model("bounds = zip([0, 0, 0], [1, 1, 1])")
    assert command("run model.py --plot x.svg").code == 0
    assert "upper bound" in (folder / "x.svg").read_text()


def test_a_start_with_a_shape_is_saved_plotted_and_read_back(command, model, folder):
    model("TARGET = np.arange(6.0).reshape(2, 3)\nx0, bounds = np.ones((2, 3)), (0, [9, 3, 9])\ndel hess")
    for name in ("x.txt", "x.npz"):
        best = command(f"run model.py --json --plot x.png -o {name}").json["fun"]
        assert command(f"run model.py --json --maxiter 0 --x0 {name}").json["fun"] == pytest.approx(best)
    assert_allclose(np.loadtxt("x.txt"), [0, 1, 2, 3, 3, 5], atol=1e-5)


TYPED = """
import collections, enum, os, pathlib
Size, Scheme = collections.namedtuple("Size", "x y"), enum.Enum("Scheme", {{"UPWIND": "up", "CENTRAL": "c"}})
def problem(value={}):
    assert repr(value) == repr({}), repr(value)
    return {{}}
"""


@pytest.mark.parametrize(
    ("default", "text", "expected"),
    [
        ("pathlib.Path('d.txt')", "x.txt", "pathlib.Path('x.txt')"),
        ("pathlib.Path('d.txt')", "2024", "pathlib.Path('2024')"),
        ("(2, 3)", "4,5", "(4, 5)"),
        ("(2, 3)", "(4,5,6)", "(4, 5, 6)"),
        ("(0.0, 1.0)", "-1.5,2", "(-1.5, 2.0)"),
        ("('a', 1, True)", "7,7,no", "('7', 7, False)"),
        ("[]", "1,b", "[1, 'b']"),
        ("np.ones(2)", "3,4", "np.array([3.0, 4.0])"),
        ("Size(1, 2)", "3,4", "Size(3, 4)"),
        ("Scheme.UPWIND", "c", "Scheme.CENTRAL"),
        ("np.float32(1)", "2", "2.0"),
        ("1j", "1+2j", "1 + 2j"),
    ],
)
def test_an_option_takes_the_type_of_its_default(command, model, default, text, expected):
    model(TYPED.format(default, expected))
    run = command(f"run model.py --value {text} --json")
    assert run.code == 0, run.err


def test_a_faulty_entry_of_an_option_is_named(command, model):
    model(TYPED.format("(2, 3)", None))
    assert "--value: expected a whole number, not '4x5'" in command("run model.py --value 4x5").error


def test_a_path_option_survives_a_model_that_changes_folder(command, model, folder):
    model(TYPED.format("pathlib.Path()", f"pathlib.Path({str(folder / 'x.txt')!r})") + "os.chdir('..')")
    assert command("run model.py --value x.txt --json").json["parameters"] == {"value": str(folder / "x.txt")}


WORKERS = """
import multiprocessing
import numpy as np

def part(v):
    return (v - 2) ** 2

def start():
    return multiprocessing.get_context("{method}").Pool(1, part, [0])

pool = {at_import}

def fun(x):
    global pool
    pool = pool or start()
    return sum(pool.map_async(part, x).get(timeout=100))

jac, x0, bounds = lambda x: 2 * (x - 2), np.zeros(3), (0, 1)
"""


@pytest.mark.parametrize(
    ("name", "method"), [("pool-v1.2.py", "spawn"), ("pool.py", "spawn"), ("shutil.py", "forkserver")]
)
def test_workers_that_start_afresh_find_the_model_under_any_name(process, folder, name, method):
    (folder / "code").mkdir()
    method = "spawn" if sys.platform == "win32" else method
    (folder / "code" / name).write_text(WORKERS.format(method=method, at_import=None))
    assert process(f"run code/{name} --json").json["fun"] == pytest.approx(3)


def test_workers_that_cannot_load_the_model_give_a_message_and_do_not_hang(process, folder):
    (folder / "model.py").write_text(WORKERS.format(method="spawn", at_import="start()"))
    run = process("run model.py --quiet")
    assert run.code == 2 and "start them inside problem() or at the first call" in run.error
