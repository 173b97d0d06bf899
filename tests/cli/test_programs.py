"""`sparsetr qp` reads MPS and QPS files as other programs write them, or names the line that is wrong."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparsetr import Status
from sparsetr.cli.readers.mps import read_program

# 7 + (x - 3)^2 + (y - 1)^2 + (x - y)^2 - 10 + z, with x + y <= 2, x - z = 1, y >= 0.25 and z >= -1.
# On x + y = 2 with z = x - 1 its derivative is 12 x - 15, so x = 1.25.
QPS = """\
NAME          BOWL
* A comment.
ROWS
 N  COST
 L  SUM
 E  TIE
 G  FLOOR
COLUMNS
    X         COST      -6.0           SUM       1.0
    X         TIE       1.0
    Y         COST      -2.0           SUM       1.0
    Y         FLOOR     4.0
    Z         COST      1.0            TIE       -1.0
RHS
    B         COST      -7.0           SUM       2.0
    B         TIE       1.0            FLOOR     1.0
BOUNDS
 LO BND       Z         -1.0
QUADOBJ
    X         X         4.0
    X         Y         -2.0
    Y         Y         4.0
ENDATA
"""
X, F = [1.25, 0.75, 0.25], 7 + 1.75**2 + 0.25**2 + 0.5**2 - 10 + 0.25
FREE = "\n".join(" ".join(line.split()) for line in QPS.splitlines())
SAME = {
    "fixed": QPS,
    "free, from the first column": FREE,
    "tabs": "\n".join("\t" * line.startswith(" ") + "\t".join(line.split()) for line in QPS.splitlines()),
    "crlf and blank lines": QPS.replace("\n", "\r\n\r\n"),
    "lower case": QPS.lower(),
    "long names": FREE.replace("SUM", "sum_of_the_first_two[1,2]"),
    "names with spaces": QPS.replace("FLOOR", "MIN Y"),
    "no names of sets": QPS.replace("    B    ", " " * 9).replace("BND", "   "),
    "a set that is called RHS": FREE.replace("\nB ", "\nRHS "),
    "Fortran's exponents": FREE.replace("-6.0", "-0.6D+01"),
    "both triangles": QPS.replace("QUADOBJ", "QMATRIX\n    Y         X         -2.0"),
    "QSECTION": QPS.replace("QUADOBJ", "QSECTION      COST"),
    "a second N row": QPS.replace(" L  SUM", " N  SPARE\n L  SUM").replace("Y         FLOOR", "Y SPARE 5 FLOOR"),
    "OBJNAME": QPS.replace("ROWS\n", "OBJNAME\n    COST\nROWS\n N  SPARE\n"),
    "OBJSENSE": QPS.replace("ROWS\n", "OBJSENSE MIN\nROWS\n"),
    "no NAME": QPS.partition("\n")[2],
    "text after the end": QPS + "Written by another program.\n",
}


@pytest.fixture
def read(folder):
    def read(text):
        (folder / "p.qps").write_bytes(text.encode())
        return read_program("p.qps")

    return read


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_same_program(read, variant):
    program = read(SAME[variant])
    assert_array_equal(program.H.toarray(), [[4, -2, 0], [-2, 4, 0], [0, 0, 0]])
    assert_array_equal(program.A.toarray(), [[1, 1, 0], [1, 0, -1], [0, 4, 0]])
    assert_array_equal([program.below, program.above], [[-np.inf, 1, 1], [2, 1, np.inf]])
    assert_array_equal([program.c, program.lower, program.upper], [[-6, -2, 1], [0, 0, -1], [np.inf] * 3])
    assert program.constant == 7 and not program.maximise


@pytest.mark.parametrize(
    ("row", "width", "limits"),
    [("SUM", 3, (-1, 2)), ("SUM", -3, (-1, 2)), ("FLOOR", -2, (1, 3)), ("TIE", 2, (1, 3)), ("TIE", -2, (-1, 1))],
)
def test_ranges(read, row, width, limits):
    program = read(QPS.replace("BOUNDS", f"RANGES\n    R  {row}  {width}\nBOUNDS"))
    k = ["SUM", "TIE", "FLOOR"].index(row)
    assert (program.below[k], program.above[k]) == limits


@pytest.mark.parametrize(
    ("lines", "bounds"),
    [
        ("UP B Z 4", (0, 4)),
        ("FX B Z -2", (-2, -2)),
        ("FR B Z", (-np.inf, np.inf)),
        ("FR Z", (-np.inf, np.inf)),
        ("MI B Z 0", (-np.inf, np.inf)),
        ("MI B Z\n UP B Z -1", (-np.inf, -1)),
        ("UP B Z 4\n PL B Z", (0, np.inf)),
        ("LO B Z -1e30\n UP B Z Infinity", (-np.inf, np.inf)),
    ],
)
def test_types_of_bounds(read, lines, bounds):
    program = read(QPS.replace("LO BND       Z         -1.0", lines))
    assert (program.lower[2], program.upper[2]) == bounds


def test_a_negative_upper_bound_alone_frees_the_lower_one_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 18: Z has a negative upper bound"):
        program = read(QPS.replace(" LO BND", " UP BND"))
    assert (program.lower[2], program.upper[2]) == (-np.inf, -1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("COLUMNS\n", "COLUMNS\n    M1  'MARKER'  'INTORG'\n", "line 9: the marker 'INTORG' is for integer variables"),
        (" LO BND       Z         -1.0", " BV BND       Z", "line 18: the bound BV is for an integer"),
        (" LO BND", " XX BND", "line 18: 'XX' is no type of bound"),
        ("-6.0", "-6,0", "line 9: '-6,0' is not a finite number"),
        ("Y         FLOOR", "Y         FLOUR", "line 12: there is no row 'FLOUR'"),
        ("Y         Y ", "Y         W ", "line 22: there is no column 'W'"),
        ("X         TIE", "X         SUM", "line 10: column X has a second entry in row SUM"),
        (" G  FLOOR", " G  SUM", "line 7: row SUM is declared twice"),
        (" G  FLOOR", " Q  FLOOR", "line 7: a row is N, E, L or G"),
        ("BOUNDS", "BONDS", "line 17: 'BONDS' is neither a known section"),
        ("QUADOBJ", "QMATRIX", "line 21: QMATRIX must hold this entry in both triangles"),
        ("QUADOBJ", "QCMATRIX      SUM", "line 19: QCMATRIX gives quadratic or conic constraints"),
        ("QUADOBJ", " UP BND       Z         -3.0\nQUADOBJ", "line 19: no value of Z is within its bounds"),
        ("ENDATA\n", "", "line 22: the file ends with no ENDATA"),
    ],
)
def test_a_fault_is_named_with_its_line(command, folder, old, new, message):
    (folder / "p.qps").write_text(QPS.replace(old, new))
    run = command("qp p.qps")
    assert run.code == 2 and f"p.qps, {message}" in run.error


def test_a_compressed_program_is_solved_and_saved(command, folder):
    (folder / "p.qps.gz").write_bytes(gzip.compress(QPS.encode()))
    run = command("qp p.qps.gz --json --output x.txt --checkpoint state.npz --plot x.png")
    assert run.code == 0 and run.json["fun"] == pytest.approx(F) and run.json["constr_violation"] < 1e-9
    assert np.loadtxt("x.txt") == pytest.approx(X) and (folder / "x.png").exists()


def test_a_linear_program_is_maximised(command, folder):
    linear = QPS.partition("QUADOBJ")[0].replace("ROWS\n", "OBJSENSE\n    MAX\nROWS\n") + "ENDATA"
    (folder / "p.mps").write_text(linear)
    assert command("qp p.mps --json").json["fun"] == pytest.approx(7 - 2 * 0.25 - 1)  # At (0, 0.25, -1).


def test_a_program_without_rows(command, folder):
    (folder / "p.mps").write_text("ROWS\n N C\nCOLUMNS\n X C -2\nBOUNDS\n UP B X 3\nENDATA")
    assert command("qp p.mps --json").json["fun"] == pytest.approx(-6)


def test_an_infeasible_program_is_no_success(command, folder):
    (folder / "p.qps").write_text(QPS.replace("FLOOR     1.0", "FLOOR     9.0"))
    run = command("qp p.qps --json")
    assert run.code == 1 and run.json["status"] == Status.INFEASIBLE


def test_a_matrix_without_c_and_a_program_with_bounds_are_refused(command, folder):
    (folder / "H.txt").write_text("2 0\n0 2\n")
    (folder / "c.txt").write_text("2\n-2\n")
    (folder / "p.qps").write_text(QPS)
    assert "give c as well" in command("qp H.txt").error
    assert "--lower is for a matrix H" in command("qp p.qps --lower 0").error
    assert command("qp H.txt --lower 0 c.txt --json").json["fun"] == pytest.approx(-1)
