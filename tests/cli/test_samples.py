"""The files that real tools write give the values that those tools were given."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from sparsetr.cli.readers.arrays import read_hessian, read_vector

SAMPLES = Path(__file__).with_name("samples")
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
    paths = sorted(path for kind in kinds for path in SAMPLES.glob(f"{kind}-*"))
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
    for size in {3, 5, 7, 12} - ({7} if path.read_bytes().splitlines()[0] in (b"0", b"asset,0") else set()):
        with pytest.raises(ValueError, match=path.name):
            read_vector(str(path), size)


@pytest.mark.parametrize(
    ("file", "names"),
    [("several-petsc.bin", "Mat1, Vec1, Mat2, Vec2"), ("several-petsc.txt", "K, u, lumped_mass, u.2")],
)
def test_one_of_several_petsc_objects_is_chosen_by_name_and_is_exact(file, names):
    stiffness, first, mass, second = (f"{SAMPLES / file}:{name}" for name in names.split(", "))
    assert_array_equal(read_hessian(stiffness).toarray(), MATRIX)
    assert_array_equal(read_hessian(mass).toarray(), np.diag([1 / 3, 1, 1, 1, 1, 0]))
    assert_array_equal(read_vector(first, 6), VECTOR)
    assert_array_equal(read_vector(second, 6), np.divide(VECTOR, 3))
    with pytest.raises(ValueError, match=f"several arrays \\({names}\\)"):
        read_hessian(str(SAMPLES / file))


@pytest.mark.parametrize("file", ["both-petsc-32.bin", "both-petsc-matlab.txt"])
def test_the_vector_of_a_linear_system_is_not_taken_for_a_bound(file):
    with pytest.raises(ValueError, match="several arrays"):
        read_vector(str(SAMPLES / file), 6, role="--lower")


def test_the_precision_of_a_petsc_file_is_told_from_its_length(tmp_path):
    single = SAMPLES / "single-petsc.bin"
    assert_array_equal(read_hessian(str(single)).toarray(), MATRIX)
    assert_array_equal(read_vector(str(single), 6), np.float32(VECTOR))
    (tmp_path / "alone").write_bytes(single.read_bytes()[-32:])
    with pytest.warns(UserWarning, match="read in single precision"):
        assert_array_equal(read_vector(str(tmp_path / "alone"), 6), np.float32(VECTOR))
    with pytest.raises(ValueError, match="holds complex"):
        read_vector(str(SAMPLES / "complex-petsc.bin"), 6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  1 2  -1.5000000000000000e+00\n", "", "line 7: .* should have 60 numbers, and has 57"),
        ("1 2  -1.5", "1 7  -1.5", "outside the matrix"),
        ("1 2  -1.5", "1 2  -1.x5", "line 8: .* is not a number"),
        ("% Size = 6 6", "", "line 6: a sparse matrix needs"),
        ("e+03\n];", "e+0", "never closed"),
    ],
)
def test_a_faulty_petsc_script_is_refused_with_its_cause(tmp_path, old, new, message):
    (tmp_path / "H.m").write_text((SAMPLES / "both-petsc-matlab.txt").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_hessian(str(tmp_path / "H.m"))
