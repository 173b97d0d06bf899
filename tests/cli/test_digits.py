"""`sparsetr qp` warns if the digits of a matrix are too few for its condition, and not otherwise."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sparsetr

SAMPLES = Path(__file__).with_name("samples")
N = 3000


def laplacian(conductivities):
    k = np.asarray(conductivities, dtype=float)
    return sparse.diags_array([-k[1:-1], k[:-1] + k[1:], -k[1:-1]], offsets=[-1, 0, 1]).tocoo()


def uniform(value, n=N):
    return laplacian(np.full(n + 1, value))


GRADED = laplacian(1 + np.random.default_rng(0).random(N + 1))


def write_market(H, style):
    lines = (f"{i + 1} {j + 1} {style % value}\n" for i, j, value in zip(H.row, H.col, H.data, strict=True))
    header = f"%%MatrixMarket matrix coordinate real general\n{H.shape[0]} {H.shape[0]} {H.nnz}\n"
    Path("H").write_text(header + "".join(lines))


@pytest.fixture
def solved(command):
    """Solves with the file H and a uniform load. Gives the run, and the relative error of x against the true H."""

    def solve(H, options="", file="H"):
        np.save("c.npy", -np.ones(H.shape[0]))
        run = command(f"qp {file} c.npy -q -o x.npy {options}")
        x = spsolve(sparse.csc_array(H), np.ones(H.shape[0]))
        return run, np.abs(np.load("x.npy") - x).max() / np.abs(x).max()

    return solve


def stated_change(run):
    return float(re.search(r"too few .* changes x by about ([\d.]+)%", run.err)[1]) / 100


def test_petsc_default_text_gets_a_warning_that_names_its_exact_formats(solved):
    bar = laplacian([0] + [100 / 3] * 59 + [0]) + sparse.eye_array(60) / 7000
    run, error = solved(bar, file=SAMPLES / "bar-petsc-default.txt")
    assert run.code == 0 and 0.1 < error < 2 * stated_change(run)
    assert "6 significant digits" in run.err and "binary viewer" in run.err and "ascii_matlab" in run.err
    for file in ("bar-petsc.bin", "bar-petsc-matlab.txt"):
        run, error = solved(bar, file=SAMPLES / file)
        assert (run.code, run.err) == (0, "") and error < 1e-8


@pytest.mark.parametrize(
    ("H", "style"),
    [(GRADED, "%g"), (GRADED, "%.5E"), (GRADED, "%.5f"), (uniform(100 / 3), "%.8g"), (uniform(1234567.4, 300), "%g")],
    ids=["general", "exponent", "fixed", "equal entries", "rounded to whole numbers"],
)
def test_the_stated_change_is_near_the_true_one(solved, H, style):
    write_market(H, style)
    run, error = solved(H)
    assert run.code == 0 and error > 1e-3 and error / 2 < stated_change(run) < 20 * error


@pytest.mark.parametrize(
    ("H", "warned"),
    [(uniform(3001) + sparse.eye_array(N) / 300, True), (uniform(51**2, 50), False), (uniform(1), False)],
    ids=["a reaction term is lost", "five digits", "one digit"],
)
def test_whole_numbers_in_petsc_default_text_get_a_warning_only_if_much_depends_on_them(solved, H, warned):
    rows = [f"row {i}:" for i in range(H.shape[0])]
    for i, j, value in zip(*sparse.find(H), strict=True):
        rows[i] += f" ({j}, {value:g}.) "
    Path("H").write_text("\n".join(rows))
    run, error = solved(H)
    assert ("too few" in run.err, error > 0.1) == (warned, warned)


def test_single_precision_gets_the_warning_too(solved):
    H = laplacian(1 + np.arange(N + 1) % 2 / 3)
    sparse.save_npz("H.npz", H.astype(np.float32))
    run, error = solved(H, file="H.npz")
    assert error > 1e-3 and error / 2 < stated_change(run) < 20 * error


def test_a_table_with_decimal_commas_gets_the_warning_too(solved):
    H = uniform(1 / 3, 40)
    Path("H").write_text("".join(";".join(f"{v:.4f}" for v in row) + "\n" for row in H.toarray()).replace(".", ","))
    run, error = solved(H)
    assert "4 significant digits" in run.err and error / 2 < stated_change(run)


def test_rounding_that_makes_f_unbounded_is_named(solved):
    write_market(H := uniform(3003**2), "%g")
    run, _ = solved(H)
    assert run.code == 1 and "decides whether f has a minimum" in run.err


@pytest.mark.parametrize(
    ("H", "style"),
    [
        (uniform(1), "%g"),
        (uniform(0.25), "%.6f"),
        (uniform(1.03125), "%g"),
        (uniform(0.1), "%g"),
        (uniform(3005**2), "%d"),
        (laplacian([9030025] * N + [90300250]), "%d"),
        (uniform(501**2), "%.1f"),
        (uniform(1.001), "%.8e"),
        (uniform(1.00001), "%.16e"),
        (GRADED, "%.17g"),
        (GRADED, "%.11g"),
        (GRADED + sparse.eye_array(N), "%g"),
        (uniform(1) + sparse.diags_array(np.r_[np.pi, np.zeros(N - 1)]), "%g"),
    ],
)
def test_exact_entries_and_negligible_effects_get_no_warning(solved, H, style):
    write_market(H.tocoo(), style)
    run, error = solved(H)
    assert (run.code, run.err) == (0, "") and error < 1e-4


@pytest.mark.parametrize("options", ["--upper 0", "--upper 1000"])
def test_bounds_that_hold_x_in_place_need_no_warning(solved, options):
    write_market(GRADED, "%g")
    run, _ = solved(GRADED, options)
    assert (run.code, run.err) == (0, "")


@pytest.mark.parametrize("matrix", ["H", "A"])
@pytest.mark.parametrize(("style", "warned"), [("%.5g", True), ("%.12g", False)])
def test_both_matrices_of_a_qps_file_are_tested(command, matrix, style, warned):
    n, K = 100, uniform(1 / 3, 100)
    entries = [(i, j, style % value) for i, j, value in zip(K.row, K.col, K.data, strict=True)]
    if matrix == "H":
        sections = ["COLUMNS", *(f" X{j} COST -1" for j in range(n)), "QMATRIX"]
        sections += [f" X{i} X{j} {value}" for i, j, value in entries]
    else:
        sections = [*(f" E R{i}" for i in range(n)), "COLUMNS"]
        sections += [f" X{j} R{i} {value}" for i, j, value in entries] + [f" X{j} COST 1" for j in range(n)]
        sections += ["RHS", *(f" B R{i} 1" for i in range(n))]
    Path("bar.qps").write_text("\n".join(["ROWS", " N COST", *sections, "ENDATA", ""]))
    run = command("qp bar.qps -q")
    assert run.code == 0 and ("5 significant digits, which are too few" in run.err if warned else not run.err)


@pytest.mark.parametrize(
    ("failure", "code", "message"), [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 0, "could not be tested")]
)
def test_the_result_survives_a_failure_of_the_further_solves(solved, monkeypatch, failure, code, message):
    solvers = [sparsetr.solve_qp]

    def only_once(*arguments, **options):
        if not solvers:
            raise failure
        return solvers.pop()(*arguments, **options)

    monkeypatch.setattr(sparsetr, "solve_qp", only_once)
    write_market(GRADED, "%.11g")
    run, error = solved(GRADED)
    assert run.code == code and message in run.err and "converged" in run.out and error < 1e-4
