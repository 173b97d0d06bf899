"""Long files are read in bulk, to the last bit, and a late fault still has its line."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparsetr.cli.readers import bulk, fields
from sparsetr.cli.readers.arrays import read_vector

RNG = np.random.default_rng(0)
VALUES = (RNG.normal(size=20_000) * 10.0 ** RNG.integers(-200, 200, 20_000)).tolist()
LAYOUTS = {
    "pandas": (",0\n", "{0},{1!r}\n"),
    "r": ('"","x"\n', '"{0}",{1:.17g}\n'),
    "tabs": ("\t0\n", "{0}\t{1!r}\n"),
    "numpy": ("", "{1:.18e}\n"),
    "names": ("name,value\n", "n{0},{1!r}\n"),
}


def repeated(lines):
    return lines * (bulk.LONG_TEXT // len(lines) + 1)


def written(folder, layout, change=lambda text: text):
    heading, row = LAYOUTS[layout]
    (path := folder / "data").write_text(change(heading + "".join(row.format(*pair) for pair in enumerate(VALUES))))
    return str(path)


@pytest.fixture
def without_loadtxt(monkeypatch):
    monkeypatch.setattr(np, "loadtxt", lambda *arguments, **options: pytest.fail("left to the slower parser"))


@pytest.mark.parametrize("digits", [1, 6, 15, 16, 17, 19, 30])
def test_rounding_is_that_of_python(digits, without_loadtxt):
    text = repeated("".join(f"{value:.{digits - 1}e}\n" for value in VALUES))
    assert bulk.parse_rows(text, None).ravel().tolist() == [float(word) for word in text.split()]


def test_ties_signed_zeros_and_the_ends_of_the_range_are_those_of_python():
    ties = "9007199254740992.999 9007199254740993 9007199254740993.001 9007199254740995"
    text = repeated(f"{ties} -0.0 0 -1e-999 5e-324 2e-324 2.2250738585072011e-308 1.7976931348623157e308 -1e999\n")
    assert bulk.parse_rows(text, None).tobytes() == np.array([float(word) for word in text.split()]).tobytes()


@pytest.mark.parametrize("separator", [",", ";", "|", "\t", None])
def test_plain_spellings_are_understood(separator, without_loadtxt):
    text = repeated(' -.5 , +2.,"1D2"\n-Inf,0.000,1e-3\n').replace(",", separator or "\t")
    assert bulk.parse_rows(text, separator)[-2:].tolist() == [[-0.5, 2, 100], [-np.inf, 0, 0.001]]


@pytest.mark.parametrize(
    "line", [".", "-", "1e", "e5", "1e+", "1.2.3", "1-2", "1+2", "--1", "1x", "1,5", '1"', "in", "infx", "1inf", "1 2"]
)
def test_anything_else_is_left_to_the_careful_reader(line):
    assert bulk.parse_rows(repeated("1.5\n") + line + "\n", None) is None


@pytest.mark.parametrize("lines", ["1,2,3\n4\n", "1 2,\n", "1,\n", "1 2,3\n"])
def test_fields_cannot_move_between_rows_or_columns(lines):
    assert bulk.parse_rows(repeated("1.5,2.5\n") + lines, ",") is None


@pytest.mark.parametrize("layout", LAYOUTS)
def test_long_file_is_exact_and_no_field_is_read_singly(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(fields.FieldReader, "value", lambda *arguments: pytest.fail("read field by field"))
    assert_array_equal(read_vector(written(tmp_path, layout), len(VALUES)), VALUES)


def test_long_file_with_decimal_commas_is_exact(tmp_path):
    path = written(tmp_path, "pandas", lambda text: text.replace(",", ";").replace(".", ","))
    assert_array_equal(read_vector(path, len(VALUES)), VALUES)


@pytest.mark.parametrize(
    ("layout", "fault", "message"),
    [
        ("pandas", "", "a value is missing"),
        ("names", "", "a value is missing"),
        ("pandas", "nan", "'nan' is not a finite"),
        ("tabs", "1.5x", "'1.5x' is not a number"),
        ("tabs", "1,5", "'1,5' has a comma, but .* on line 2 has a point"),
    ],
)
def test_late_fault_has_its_line(layout, fault, message, tmp_path):
    path = written(tmp_path, layout, lambda text: text.replace(repr(VALUES[15_000]), fault))
    with pytest.raises(ValueError, match=f"line 15002: {message}"):
        read_vector(path, len(VALUES))
