"""Long files are read by compiled code, to the last bit, and a late fault still has its line."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparsetr.cli.readers import fields
from sparsetr.cli.readers.arrays import read_vector
from sparsetr.kernels.decimals import parse_rows, powers_of_ten

RNG = np.random.default_rng(0)
VALUES = (RNG.normal(size=20_000) * 10.0 ** RNG.integers(-200, 200, 20_000)).tolist()
LAYOUTS = {
    "pandas": (",0\n", "{0},{1!r}\n"),
    "r": ('"","x"\n', '"{0}",{1:.17g}\n'),
    "tabs": ("\t0\n", "{0}\t{1!r}\n"),
    "numpy": ("", "{1:.18e}\n"),
    "names": ("name,value\n", "n{0},{1!r}\n"),
}


def parsed(text, separator=" "):
    out = np.empty(len(text))
    rows, width = parse_rows(np.frombuffer(text.encode(), np.uint8), ord(separator), powers_of_ten(), out)
    return out[: rows * width].reshape(rows, width).tolist()


def written(folder, layout, change=lambda text: text):
    heading, row = LAYOUTS[layout]
    (path := folder / "data").write_text(change(heading + "".join(row.format(*pair) for pair in enumerate(VALUES))))
    return str(path)


@pytest.mark.parametrize("digits", [1, 6, 15, 16, 17, 19])
def test_rounding_is_that_of_python(digits):
    words = [f"{value:.{digits - 1}e}" for value in VALUES]
    found = [parsed(f"{word}\n") for word in words]
    assert all(rows in ([], [[float(word)]]) for word, rows in zip(words, found, strict=True))
    assert found.count([]) < 0.01 * len(words)  # Exact ties are left to Python.


def test_neighbours_of_a_tie_round_apart_and_the_tie_is_left_alone():
    assert parsed("9007199254740992.999 9007199254740993.001\n") == [[2.0**53, 2.0**53 + 2]]
    assert parsed("9007199254740993\n") == []


def test_plain_spellings_are_understood():
    assert parsed(' -.5 ,\t+2.,"1D2"\n-Inf,0.000,1e-3\n', ",") == [[-0.5, 2, 100], [-np.inf, 0, 0.001]]


@pytest.mark.parametrize(
    "text",
    [
        "",
        ".",
        "-",
        "1e",
        "e5",
        "1e+",
        "1.2.3",
        "1-2",
        "--1",
        "1x",
        "1,5",
        '"1',
        '1"',
        "nan",
        "in",
        "infx",
        "1inf",
        "1e999",
        "1" * 20,
        "1 2\n3",
        "1\n\n2",
    ],
)
def test_anything_else_is_left_to_the_careful_reader(text):
    assert parsed(text + "\n") == []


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
