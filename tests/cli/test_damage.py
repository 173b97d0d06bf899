"""A binary file that is cut short, has bytes to spare or has a wrong byte gives its data or an error that names it."""

import gzip
import io
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

from sparsetr.cli.readers.arrays import read_hessian, read_vector

SAMPLES = Path(__file__).with_name("samples")
MATRIX = np.load(SAMPLES / "both-numpy.npz")["H"]


def written_by(write, *arrays, **keywords):
    buffer = io.BytesIO()
    write(buffer, *arrays, **keywords)
    return buffer.getvalue()


def sample(name):
    return (SAMPLES / name).read_bytes()


WITH_CHECKSUM = {
    "npz": written_by(np.savez, K=2 * MATRIX, H=MATRIX),
    "sparse npz": written_by(sparse.save_npz, sparse.csr_array(MATRIX)),
    "gzipped npy": gzip.compress(written_by(np.save, MATRIX), mtime=0),
    "mat 7": sample("both-octave-v7.mat"),
}
WITHOUT_CHECKSUM = {
    "npy": written_by(np.save, MATRIX),
    "mat 4": sample("both-octave-v4.mat"),
    "sparse mat 4": written_by(savemat, {"H": sparse.csc_array(MATRIX)}, format="4"),
    "mat 6": written_by(savemat, {"H": MATRIX}),
    "sparse mat 6": sample("H-octave-v6.mat"),
    "petsc": sample("both-petsc-32.bin"),
    "petsc 64": sample("both-petsc-64.bin"),
    "dense petsc": sample("both-petsc-dense-32.bin"),
}
FILES = WITH_CHECKSUM | WITHOUT_CHECKSUM


@pytest.fixture
def wrong_entries(tmp_path):
    """Counts the entries that are read wrongly from these bytes, or gives None if they are refused."""

    def count(content):
        path = tmp_path / "data"
        path.write_bytes(content)
        try:
            return np.count_nonzero(sparse.csr_array(read_hessian(str(path))).toarray() != MATRIX)
        except ValueError as error:
            assert str(path) in str(error)
            return None

    return count


@pytest.mark.parametrize("form", FILES)
def test_a_file_that_is_cut_short_is_never_misread_in_silence(wrong_entries, form, recwarn):
    assert wrong_entries(FILES[form]) == 0
    for length in range(0, len(FILES[form]), 8):
        recwarn.clear()
        # Half the values of a PETSc object have the length of the whole in single precision.
        assert not wrong_entries(FILES[form][:length]) or "cut short" in str(recwarn.pop().message), length


@pytest.mark.parametrize("form", FILES)
def test_a_wrong_byte_is_refused_or_changes_no_more_than_its_own_entry(wrong_entries, form):
    generator = np.random.default_rng(0)
    allowed = 0 if form in WITH_CHECKSUM else 2  # A wrong index moves an entry from one position to another.
    for place in range(0, len(FILES[form]), 3):
        content = bytearray(FILES[form])
        content[place] ^= generator.choice([1, 8, 64, 128, 255])
        assert (wrong_entries(content) or 0) <= allowed, place


@pytest.mark.parametrize("form", FILES)
@pytest.mark.parametrize("spare", [b"\1", bytes(range(1, 41))])
def test_bytes_to_spare_are_refused(wrong_entries, form, spare):
    assert wrong_entries(FILES[form] + spare) is None


@pytest.mark.parametrize("form", ["npy", "npz", "sparse npz"])
def test_two_numpy_files_in_one_are_refused(tmp_path, form):
    (tmp_path / "twice").write_bytes(2 * FILES[form])
    with pytest.raises(ValueError, match="bytes to spare"):
        read_hessian(str(tmp_path / "twice"))


@pytest.mark.parametrize("form", ["npz", "sparse npz"])
def test_a_member_with_bytes_to_spare_is_refused(tmp_path, form):
    with zipfile.ZipFile(io.BytesIO(FILES[form])) as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name) + bytes(8 * (name in ("H.npy", "data.npy"))))
    with pytest.raises(ValueError, match="bytes to spare"):
        read_hessian(str(tmp_path / "new"))


def test_a_damaged_npz_is_bad_input(command, folder):
    content = bytearray(FILES["npz"])
    content[content.rindex(b"PK\1\2") + 10] = 99  # The method of compression, in the directory.
    (folder / "H.npz").write_bytes(content)
    run = command("qp H.npz H.npz")
    assert run.code == 2 and "H.npz: the file is damaged" in run.error


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def variable(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_beside_the_arrays_are_passed_over(tmp_path, compressed):
    def nameless(kind, data):
        return variable(kind, element(5, struct.pack("<ii", 2, 1)), element(1, b""), data)

    # A string, a table or a datetime points into an array with no name, at the end of the file.
    pointer = nameless(13, element(6, struct.pack("<II", 0xDD000000, 2)))
    objects = [
        variable(17, *(element(1, word) for word in (name, b"MCOS", b"table")), pointer) for name in (b"T", b"U")
    ]
    objects.append(nameless(9, element(2, b"\0\1")))
    if compressed:
        objects = [struct.pack("<II", 15, len(packed)) + packed for packed in map(zlib.compress, objects)]
    arrays = written_by(savemat, {"H": MATRIX, "f": [1, 2]}, do_compression=compressed)
    path = tmp_path / "model.mat"
    path.write_bytes(arrays[:128] + objects[0] + arrays[128:] + objects[1] + objects[2])
    assert_array_equal(read_hessian(str(path)), MATRIX)
    assert_array_equal(read_vector(str(path), 2), [1, 2])
    with pytest.raises(ValueError, match="T is of class object"):
        read_hessian(f"{path}:T")
    with pytest.raises(ValueError, match=r"it holds T, H, f, U$"):
        read_hessian(f"{path}:K")


@pytest.mark.parametrize("compressed", [False, True])
def test_every_class_of_matlab_numbers_is_read(tmp_path, compressed):
    table = np.array([[1, 0, 3], [0, 1, 1]])
    arrays = {
        f"a{kind}": table.astype(kind) for kind in ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "bool"]
    }
    arrays |= {"column": sparse.csc_array(table / 3), "logical": sparse.csc_array(table > 0)}
    arrays |= {"empty": sparse.csc_array((2, 3))}
    savemat(
        tmp_path / "all.mat", arrays | {"text": "title", "cell": np.array([1, "a"], object)}, do_compression=compressed
    )
    for name, array in arrays.items():
        expected = sparse.csr_array(array).toarray().ravel()
        assert_array_equal(read_vector(f"{tmp_path / 'all.mat'}:{name}", (2, 3)), expected)
