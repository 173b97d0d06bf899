"""The files that real tools write give the values that those tools were given."""

from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from sparsetr.cli.readers.arrays import read_hessian, read_vector

VECTOR = [-2.5, 1.25, 0.5, -7, 3e-5, 1234.5]
MATRIX = [
    [4, -1.5, 0, 0, 0, 0.25],
    [-1.5, 5, -1.5, 0, 0.25, 0],
    [0, -1.5, 6, -1.25, 0, 0],
    [0, 0, -1.25, 7, -1.5, 0],
    [0, 0.25, 0, -1.5, 8, -1.5],
    [0.25, 0, 0, 0, -1.5, 9],
]
WARNINGS = {
    "c-fortran-full-lines.txt": "2 lines of 3 values were read line by line",
    "c-pandas-no-index.csv": "line 1: 0 was taken for the heading",
    "c-polars.csv": "line 1: 0 was taken for the heading",
}


def samples(*kinds):
    paths = sorted(path for kind in kinds for path in Path(__file__).with_name("samples").glob(f"{kind}-*"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@samples("c", "both")
def test_vector(path, recwarn):
    assert_array_equal(read_vector(str(path), 6), VECTOR)
    assert [WARNINGS[path.name] in str(warning.message) for warning in recwarn] == [True] * (path.name in WARNINGS)


@samples("H", "both")
def test_matrix(path):
    assert_array_equal(sparse.csr_array(read_hessian(str(path))).toarray(), MATRIX)


@samples("gap")
def test_missing_value_is_refused_with_its_line(path):
    line = {"gap-pandas-row.csv": 2, "gap-pandas-no-header.csv": 3}.get(path.name, 4)
    with pytest.raises(ValueError, match=f"line {line}: a value is missing"):
        read_vector(str(path), 6, finite=False)


@samples("c")
@pytest.mark.filterwarnings("ignore:.*(line by line|heading of pandas)")
def test_vector_is_refused_for_a_problem_of_another_size(path):
    # A lone heading 0 cannot be told from a value.
    for size in {3, 5, 7, 12} - ({7} if path.read_text().partition("\n")[0] in ("0", "asset,0") else set()):
        with pytest.raises(ValueError, match=path.name):
            read_vector(str(path), size)
