"""The four commands on good input, and one-line errors on bad input."""

import gzip
import re
import shlex
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsetr import Status, problems

ROOT = Path(__file__).parents[2]
TORSION_50 = -0.418087  # COPS 3.0, cut to six digits.
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2\n2 1 -1\n2 2 2\n"


@pytest.fixture
def quadratic(folder):
    """H = [[2, -1], [-1, 2]] and c = (-3, 3), whose unconstrained minimiser is (1, -1)."""
    (folder / "H.mtx").write_text(MARKET)
    (folder / "c.txt").write_text("-3\n3\n")


@pytest.mark.parametrize("line", ["--help", "--version", "run --help", "qp -h"])
def test_help_and_version_import_nothing_heavy(process, line):
    run = process(line, "-X", "importtime")
    assert run.code == 0
    assert version("sparsetr") in run.out if line == "--version" else "examples:" in run.out
    assert not re.search(r"\b(numpy|scipy|numba|matplotlib)\b", run.err)


def test_list_shows_every_problem_with_its_parameters(command):
    lines = {line.split()[0]: line for line in command("list").out.splitlines()}
    assert list(lines) == problems.names()
    assert "--grid 100" in lines["torsion"]
    (entry,) = command("list torsion --json").json["problems"]
    assert entry["parameters"] == {"grid": 100}


def test_run_prints_a_line_per_iteration_and_the_published_optimum(command):
    run = command("run torsion --grid 50")
    assert (run.code, run.err) == (0, "")
    value = re.search(r"^f +(\S+)$", run.out, re.MULTILINE)[1]
    assert float(value) == pytest.approx(TORSION_50, abs=1e-6)
    assert len(value.lstrip("-0.")) >= 12
    iterations = int(re.search(r"^iterations +(\d+)", run.out, re.MULTILINE)[1])
    assert re.findall(r"^ +(\d+) ", run.out, re.MULTILINE) == [str(k + 1) for k in range(iterations)]
    assert not {"\r", "\x1b"} & set(run.out)


def test_quiet_prints_the_summary_only(command):
    assert command("run --grid 5 torsion --quiet").out.startswith("status ")


def test_json_has_the_scalars_of_the_result(command):
    record = command("run torsion --grid 50 --json").json
    result = problems.get("torsion", grid=50).solve()
    for name in (
        "fun",
        "success",
        "status",
        "message",
        "nit",
        "nfev",
        "njev",
        "nhev",
        "cg_niter",
        "optimality",
    ):
        assert record[name] == result[name]
    assert (record["n"], record["parameters"], record["status_name"]) == (2500, {"grid": 50}, "CONVERGED")


def test_fatol_and_ftarget_end_the_run_early(command):
    whole, rough, aimed = (
        command(f"run torsion --grid 20 --json {it}") for it in ("", "--fatol 1e-2", "--ftarget -0.4")
    )
    assert rough.code == aimed.code == 0 and max(rough.json["nit"], aimed.json["nit"]) < whole.json["nit"]
    assert rough.json["fun"] <= whole.json["fun"] + 1e-2 and aimed.json["fun"] <= -0.4


def test_solver_options_reach_the_solver_and_a_spent_budget_exits_with_one(command):
    run = command("run torsion --grid 20 --maxiter 1 --subproblem steihaug --preconditioner jacobi --json")
    assert (run.code, run.json["status"], run.json["nit"]) == (1, Status.MAX_ITERATIONS, 1)
    assert (run.json["subproblem"], run.json["preconditioner"]) == ("steihaug", "jacobi")


def test_a_resumed_run_reaches_the_published_optimum(command):
    assert command("run torsion --grid 50 --maxiter 2 --checkpoint state").code == 1
    run = command("run torsion --grid 50 --resume state --checkpoint state")
    assert run.code == 0
    assert re.search(r"^ +(\d+) ", run.out, re.MULTILINE)[1] == "3"
    assert str(TORSION_50) in run.out
    assert command("run torsion --grid 40 --resume state --quiet").code == 2


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ("", [1, -1]),
        ("--lower 0", [1.5, 0]),
        ("--lower -inf --upper -2e0", [-2, -2.5]),
        ("--lower -5e-1 --upper upper.csv", [1.25, -0.5]),
    ],
)
def test_qp_finds_the_closed_form_solution(command, folder, quadratic, bounds, expected):
    (folder / "H.mtx.gz").write_bytes(gzip.compress(MARKET.encode()))
    (folder / "upper.csv").write_text("Inf;0,5\r\n", encoding="utf-16")
    assert command(f"qp H.mtx.gz c.txt {bounds} --output x.txt").code == 0
    assert_allclose(np.loadtxt("x.txt"), expected, atol=1e-6)


def test_an_unbounded_qp_gives_valid_json_and_a_plot(command, folder, quadratic):
    (folder / "H.mtx").write_text(MARKET.replace("1 1 2", "1 1 -2"))
    run = command("qp H.mtx c.txt --json --quiet --plot x.png")
    assert (run.code, run.json["status_name"], run.err) == (1, "UNBOUNDED", "")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "invalid choice"),
        ("run", "PROBLEM"),
        ("run torsoin", "did you mean torsion"),
        ("run H.mtx", "sparsetr qp"),
        ("list nothing", "no problem named"),
        ("run torsion --gird 5", "did you mean --grid"),
        ("run torsion --max-iter 5", "did you mean --maxiter"),
        ("check torsion --tol 1", "an option of `run`"),
        ("run torsion --grid", "--grid: expected a value"),
        ("run torsion --grid 2.5", "--grid: expected a whole number"),
        ("run torsion --grid -3", "grid must be"),
        ("run torsion --grid 1e8", "memory"),
        ("run torsion --tol small", "--tol: expected a number"),
        ("run torsion --tol -1e-3", "tol"),
        ("run torsion --preconditioner ilu", "amg"),
        ("run torsion --resume state", "--resume: state: no such file"),
        ("run torsion --resume c.txt", "c.txt"),
        ("run absent.py", "absent.py: no such file"),
        ("qp H.mtx absent.txt", "absent.txt: no such file"),
        ("qp . c.txt", "folder"),
        ("qp c.txt H.mtx", "c.txt: H must be"),
        ("qp H.mtx H.mtx", "one row or one column"),
        ("qp H.mtx c.txt --lower 2 --upper 1", "lower[0]"),
        ("qp H.mtx c.txt --x0 inf", "--x0"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_two(command, quadratic, line, message):
    run = command(line)
    assert run.code == 2
    assert message in run.error


def test_a_mistake_under_json_is_an_object_too(command):
    run = command("run torsion --maxiter many --json")
    assert run.json["success"] is False
    assert run.json["error"] in run.error


def test_the_commands_in_the_manual_run(command, folder):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    (folder / "examples").mkdir()
    shutil.copy(ROOT / "examples" / "model.py", folder / "examples")
    for source, name in re.findall(r"```python\n(# (\S+)\n.*?)```", page, re.DOTALL):
        (folder / name).write_text(source)
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        first, fallback, _ = line.partition("||")
        if first.startswith("sparsetr "):
            assert command(" ".join(shlex.split(first)[1:])).code == (1 if fallback else 0), line
        else:
            subprocess.run(line, shell=True, check=True)
    assert_allclose(np.loadtxt("x.txt"), [1.5, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["state.npz", "result.npz", "x.txt", "x.mtx"])
def test_any_file_of_a_run_can_be_the_start_of_another(command, name):
    first = command(f"run torsion --grid 9 --maxiter 2 --json {'--checkpoint' if name[0] == 's' else '-o'} {name}")
    again = command(f"run torsion --grid 9 --maxiter 0 --json --x0 {name}")
    assert again.json["fun"] == pytest.approx(first.json["fun"], rel=1e-12)


def test_names_in_another_order_than_those_of_the_matrix_are_refused(command, folder):
    (folder / "H.csv").write_text(",oil,gas\noil,2,0\ngas,0,4\n")
    (folder / "c.csv").write_text(",0\noil,-2\ngas,-8\n")
    assert command("qp H.csv c.csv --json").json["fun"] == pytest.approx(-9)
    (folder / "c.csv").write_text(",0\ngas,-8\noil,-2\n")
    assert "the rows of c.csv are in another order than the rows of H.csv" in command("qp H.csv c.csv").error
