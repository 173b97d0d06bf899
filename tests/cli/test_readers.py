"""Files as people save them give the clean file's numbers, or an error that says where and why."""

import bz2
import gzip
import io
import json
import lzma
import os
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import io as scipy_io
from scipy import sparse

from sparsetr.cli.readers import market
from sparsetr.cli.readers.arrays import number_or_vector, read_hessian, read_vector

VALUES = [-1.5, 2.0, 0.025]
COLUMN = "-1.5\n2\n0.025\n"
MATRIX = np.array([[2.5, -1.25, 0], [-1.25, 1500, 0], [0, 0, 4]])
SYMMETRIC = "%%MatrixMarket matrix coordinate real symmetric\n"
GENERAL = "%%MatrixMarket matrix coordinate real general\n"
MARKET = SYMMETRIC + "3 3 4\n1 1 2.5\n2 1 -1.25\n2 2 1500\n3 3 4\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


def written_by(write, *arrays, **keywords):
    buffer = io.BytesIO()
    write(buffer, *arrays, **keywords)
    return buffer.getvalue()


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


TEXT_VECTORS = {
    "column": COLUMN,
    "no final newline": COLUMN.strip(),
    "crlf": COLUMN.replace("\n", "\r\n"),
    "cr": COLUMN.replace("\n", "\r"),
    "dos end of file": COLUMN + "\x1a",
    "blank lines": "\n-1.5\n\n  2\n \t\n0.025\n\n",
    "comments": "# c\n% 12\n-1.5  # first\n! Fortran\n2 % second\n// C\n0.025\n",
    "title and header": "Loads of run 7, 2024\n=====\nload\n" + COLUMN,
    "title that starts with a number": "3 loads\n" + COLUMN,
    "row with spaces": " -1.5   2 0.025",
    "row with commas": "a,b,c\n-1.5,2,0.025\n",
    "row with commas and spaces": "-1.5, 2, 0.025,\n",
    "row with tabs": "-1.5\t2\t0.025\t\n",
    "semicolons with decimal commas": "sep=;\n-1,5;2;0,025\n",
    "tabs with decimal commas": "-1,5\t2\t0,025\n",
    "column with decimal commas": "Last\n-1,5\n2,0\n0,025\n",
    "column with semicolons": "-1,5;\n2,0;\n2,5E-02;\n;\n",
    "quoted decimal commas": '"-1,5","2","0,025"\n',
    "quoted column": '"x"\n"-1.5"\n"2"\n"0.025"\n',
    "spreadsheet margins": ",,\n,load,\n,-1.5,\n,2,\n,0.025,\n,,\n",
    "pandas": ",0\n0,-1.5\n1,2.0\n2,0.025\n",
    "r": '"","x"\n"1",-1.5\n"2",2\n"3",0.025\n',
    "numbered rows": " i \t c \n1\t-1.5\n2\t2\n3\t0.025\n",
    "numbered rows without a heading": "1 -1.5\n2 2\n3 0.025\n",
    "labelled rows with decimal commas": "a -1,5\nb 2,0\nc 0,025\n",
    "labelled rows under a title": "Loads,\n\nname,load\nwest 1,-1.5\nwest 2,2\nwest 3,0.025\n",
    "petsc with trailing spaces": "Vec Object: 2 MPI processes \nProcess [0] \n-1.5 \nProcess [1] \n2. \n0.025 \n",
    "market vector": "%%MatrixMarket vector coordinate real general\n3 3\n3 0.025\n1 -1.5\n2 2\n",
    "fortran": " -1.5D+00\n  0.2d1\n  2.5E-002\n",
    "fortran without a letter": "-0.15+001 2.0+000 0.25-001",
    "brackets": "[-1.5, 2., .025]\n",
    "matlab": "[-1.5; +2; 25e-3];\n",
    "typographic": "\N{MINUS SIGN}1.5\N{NO-BREAK SPACE}\n\N{FULLWIDTH DIGIT TWO}\n0.025\n",
    "market array": "%%MatrixMarket matrix array real general\n3 1\n" + COLUMN,
    "market coordinates": GENERAL + "1 3 3\n1 3 0.025\n1 1 -1.5\n1 2 2\n",
}


@pytest.mark.parametrize("form", TEXT_VECTORS)
def test_every_spelling_of_a_vector_gives_its_values(saved, form):
    assert_array_equal(read_vector(saved(TEXT_VECTORS[form]), 3), VALUES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_encoding_and_compression_do_not_matter(saved, encoding, compress):
    assert_array_equal(read_vector(saved(compress(f"Größe\r\n{COLUMN}".encode(encoding))), 3), VALUES)
    assert_array_equal(dense(read_hessian(saved(compress(MARKET.encode(encoding))))), MATRIX)


def test_binary_vectors_of_any_real_type_and_orientation_are_read(saved):
    values = np.array([-3, 0, 7])
    for array in (values, values[:, None].astype(">f4"), np.asfortranarray(values[None, :] * 1.0)):
        for write in (np.save, np.savez_compressed):
            assert_array_equal(read_vector(saved(written_by(write, array)), 3), values)


def test_a_pipe_can_be_read():
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(COLUMN.encode()))
    os.close(writing)
    assert_array_equal(read_vector(f"/dev/fd/{reading}", 3), VALUES)
    os.close(reading)


def test_bounds_may_be_infinite_in_any_case_and_other_vectors_may_not(saved):
    path = saved("-INF\nInf\n+Infinity\n")
    assert_array_equal(read_vector(path, 3, finite=False), [-np.inf, np.inf, np.inf])
    with pytest.raises(ValueError, match="line 1: '-INF' is not a finite number"):
        read_vector(path, 3)


def test_a_number_stands_for_every_entry():
    assert_array_equal(number_or_vector("--lower", "-1D2", 2), [-100, -100])
    with pytest.raises(ValueError, match="--lower: nan is not"):
        number_or_vector("--lower", "nan", 2, finite=False)
    with pytest.raises(ValueError, match="decimal point"):
        number_or_vector("--lower", "0,5", 2)


@pytest.mark.parametrize(
    ("text", "decimal"),
    [("1,234\n2,500\n7\n", [1.234, 2.5, 7]), ("0,1\n1,5\n2,25\n", [0.1, 1.5, 2.25])],
    ids=["thousands", "two columns"],
)
def test_an_ambiguous_comma_needs_the_option(saved, text, decimal):
    path = saved(text)
    with pytest.raises(ValueError, match=r"line 1: the comma in .* is ambiguous: .*pass --decimal-comma"):
        read_vector(path, 3)
    assert_array_equal(read_vector(path, 3, decimal_comma=True), decimal)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("load\n", "holds no numbers"),
        ("1\n2\n", "holds 2 values, but the problem has 3"),
        ("5\n", "holds 1 value,"),
        ("3\n1\n2\n4\n", "line 1 is a count or a heading"),
        ("O.5\n1\n2\n", "line 1, 'O.5', was taken for a title"),
        ("1\n2.O\n3\n", "line 2: '2.O' is not a number"),
        ("1,x,3\n", "line 1: 'x' is not a number"),
        ("1,,2,3\n", "line 1: a value is missing"),
        (",load\n0,\n1,\n2,\n", "line 2: a value is missing"),
        ("i\t\n1\t\n2\t\n3\t\n", "line 2: a value is missing"),
        ("1\nNaN\n3\n", "line 2: 'NaN' is not a finite"),
        ("NA\n1\n2\n3\n", "line 1: 'NA' is not a number"),
        ("#N/A\n1\n2\n3\n", "line 1: '#N/A' is not a number"),
        ("1\n5%\n3\n", "line 2: '5%' is not a number"),
        ("1\n5 %\n3\n", "line 2: '%' is not a number"),
        ("1\n1.#INF\n3\n", "line 2: '1.#INF' is not a number"),
        ("1\n1_000\n3\n", "line 2: '1_000' is not a number"),
        ("1;1.234,5;3\n", "line 1: .* without thousands separators"),
        ("1.234;2,5;3\n", "line 1: '2,5' has a comma, but '1.234' on line 1 has a point"),
        ("1,5,2,5,3,5\n", "separate its values by semicolons"),
        ("7\n0.5 0.25\n", "line 2: 2 values on one of 2 lines"),
        ("1 0.5\n3 0.5\n2 0.5\n", "it has 2 columns, and the first does not number the rows in order"),
        (",0\n2,0.5\n0,1.5\n1,2.5\n", "line 3: row number 0 follows 2"),
        ("0,3\n1,1\n2,4\n", "line 1: .* the first column may be row numbers"),
        ("0,1e-05\n1,2e-05\n2,3e-05\n", "line 1: .* the first column may be row numbers"),
        ("1,234.5\n2,345.5\n3,456.5\n", "line 1: .* separates thousands"),
        (",lower,upper\n0,1.5,2\n1,1.5,2\n2,1.5,2\n", "line 2: there are 2 columns beside the row numbers"),
        ("a,1.5,2\nb,1.5,2\nc,1.5,2\n", "line 1: there are 2 values beside the label"),
        ('0\n1.0\n""\n4.0\n', "line 3: a value is missing"),
        ('0.25\n1.0\n4.0\n""\n', "line 4: a value is missing"),
        ("3\n1.5\n\n4.5\n", "line 3: a value is missing"),
        ("1.5\n\n4.5\n", "line 2 has no value"),
        ("0\n0.1\n0.2\n0.3\n", "line 1 is a count or a heading"),
        ("0;\n1;\n2;\n", "line 1: a value is missing"),
        ("0 1.5\n1\n", "line 2: a value is missing"),
        ("dof,a,b,c\n0,1.5,2.5,\n", "line 2: a value is missing"),
    ],
)
def test_a_faulty_vector_is_refused_with_its_place_and_cause(saved, text, message):
    path = saved(text)
    with pytest.raises(ValueError, match=message) as caught:
        read_vector(path, 3)
    assert path in str(caught.value)


MARKET_FORMS = {
    "clean": MARKET,
    "upper triangle": MARKET.replace("2 1 -", "1 2 -"),
    "title and comments": "Stiffness\n\n" + MARKET.replace("\n", "\n% note\n\n"),
    "capitals and crlf": MARKET.upper().replace("\n", "\r\n"),
    "fortran": MARKET.replace("1500", "1.5D+03"),
    "small fortran": MARKET.replace("1500", "0.15d4"),
    "decimal commas": MARKET.replace(".", ","),
    "semicolons": MARKET.replace(".", ",").replace(" ", ";"),
    "commas": MARKET.replace(" ", ","),
    "tabs": MARKET.replace(" ", "\t"),
    "float indices": MARKET.replace("2 2 ", "2.0e0 2.0e0 "),
    "scipy general": written_by(scipy_io.mmwrite, sparse.coo_array(MATRIX), symmetry="general"),
    "scipy dense": written_by(scipy_io.mmwrite, MATRIX, symmetry="general"),
    "scipy dense symmetric": written_by(scipy_io.mmwrite, MATRIX, symmetry="symmetric"),
    "npy": written_by(np.save, MATRIX),
    **{
        f"npz {kind}": written_by(sparse.save_npz, sparse.coo_array(MATRIX).asformat(kind))
        for kind in ("csr", "csc", "coo", "dia", "bsr")
    },
}


@pytest.mark.parametrize("form", MARKET_FORMS)
def test_every_spelling_of_a_matrix_gives_its_entries(saved, form):
    assert_array_equal(dense(read_hessian(saved(MARKET_FORMS[form]))), MATRIX)


def test_a_long_matrix_is_exact_and_a_late_fault_has_its_line(saved, monkeypatch):
    monkeypatch.setattr(market, "CHUNK_LINES", 7)
    rng = np.random.default_rng(0)
    half = rng.normal(size=(20, 20)) * (rng.random((20, 20)) < 0.2)
    lines = written_by(scipy_io.mmwrite, sparse.coo_array(half + half.T), precision=17).decode().splitlines()
    assert_array_equal(dense(read_hessian(saved("\n".join(lines)))), half + half.T)
    lines[40] += "x"
    with pytest.raises(ValueError, match="line 41: "):
        read_hessian(saved("\n".join(lines)))


@pytest.mark.parametrize("part", [np.tril, np.triu])
def test_one_triangle_is_mirrored_only_on_request(saved, part):
    for content in (
        written_by(scipy_io.mmwrite, sparse.coo_array(part(MATRIX))),
        written_by(np.save, part(MATRIX)),
    ):
        with pytest.raises(ValueError, match="pass --triangle"):
            read_hessian(saved(content))
        assert_array_equal(dense(read_hessian(saved(content), triangle=True)), MATRIX)


def test_repeated_entries_are_added_with_a_warning(saved):
    with pytest.warns(UserWarning, match="added up"):
        assert_array_equal(dense(read_hessian(saved(GENERAL + "1 1 2\n1 1 2\n1 1 3\n"))), [[5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MARKET.replace("3 3 4\n1", "3 3 5\n1"), "line 2: 5 entries are declared, but the file ends after 4"),
        (MARKET + "3 1 1\n", "line 7: more entries than the 4"),
        (MARKET.replace("1 1 2.5", "0 0 2.5"), "line 3: row 0 .* counts from 1"),
        (MARKET.replace("2 1 -", "2 4 -"), "line 4: column 4 is not one of 1 to 3"),
        (MARKET.replace("2 1 -", "2.5 1 -"), "line 4: row 2.5 "),
        (MARKET.replace("1500", "nan"), "line 5: 'nan' is not a finite"),
        (MARKET.replace("1500", "15 00"), "line 5: expected a row, a column and a value"),
        (MARKET.replace("1500", "1,500"), "line 5: '1,500' has a comma"),
        (SYMMETRIC + "1 1 1\n1 1 1,500\n", "line 3: the comma in '1,500' is ambiguous"),
        (SYMMETRIC + "2 2 2\n2 1 1\n1 2 1\n", r"both \(2, 1\) and \(1, 2\) are stored"),
        (SYMMETRIC + "2 2\n", "line 2: expected the numbers of rows, columns and entries"),
        (GENERAL + "2 3 0\n", "square"),
        (MARKET.replace("real", "complex"), "line 1: the entries are complex"),
        (MARKET.replace("real", "pattern"), "line 1: a pattern file"),
        (MARKET.replace("symmetric", "skew-symmetric"), "line 1: the matrix is skew"),
        ("1 0 0\n0 1 0\n", "this table is 2 x 3"),
        ("1 0 0\n0 1\n0 0 1\n", "line 2: this row has 2 values, and others have 3"),
        ("1 1 2.5\n2 1 -1\n1 2 -1\n2 2 2.5\n", "put the lines '%%MatrixMarket"),
        (",-1,5\n-1,2,-1\n4,-1,2\n", "line 1: a value is missing"),
        (",1,0\n0,1.5,2\n1,2,1.5\n", "line 1: .* its numbers are not those of the rows"),
        (",b,a\na,1.5,2\nb,2,1.5\n", "the columns of .* are in another order than the rows"),
        ("row 0: (0, 1.)\nrow 2: (1, 1.)\n", "line 2: expected row 1"),
        ("row 0: (0, 1.) (1, 2.)\n", "outside the matrix"),
        ("# name: H\n# type: matrix\n# rows: 2\n# columns: 2\n1 0\n", "should have 4 numbers, and has 2"),
        ("# name: H\n# type: double_range\n# base, limit, increment\n0 1 0.5\n", "save -v7"),
        (gzip.compress(MARKET.encode())[:-12], "cut short"),
        (written_by(np.save, MATRIX)[:-8], "cut short"),
        (written_by(np.save, MATRIX)[:20], "header is damaged"),
        (written_by(sparse.save_npz, sparse.csr_array(MATRIX))[:-30], "damaged"),
        (written_by(np.save, MATRIX * 1j), "complex128"),
        (written_by(np.save, MATRIX * np.nan), r"entry \[0, 0\] is nan"),
        (written_by(np.savez, K=MATRIX, M=MATRIX), r"several arrays \(K, M\); .*:NAME"),
        (written_by(scipy_io.savemat, {"H": MATRIX})[:-20], "MATLAB file is damaged"),
        (written_by(scipy_io.savemat, {"H": {"K": MATRIX}}), "save -struct"),
        (written_by(scipy_io.savemat, {"H": 1j * MATRIX}), "complex"),
        (b"MATLAB 7.3 MAT-file" + bytes(500), "save -v7"),
        (MATRIX.tobytes(), "binary format"),
    ],
    ids=lambda value: value if isinstance(value, str) and "%" not in value else "",
)
def test_a_faulty_matrix_is_refused_with_its_place_and_cause(saved, content, message):
    path = saved(content)
    with pytest.raises(ValueError, match=message) as caught:
        read_hessian(path)
    assert path in str(caught.value)


def test_sparse_indices_out_of_range_never_reach_compiled_code(saved):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 1.0], "indices": [0, 10**6], "indptr": [0, 1, 2]}
    with pytest.raises(ValueError, match="not a valid SciPy sparse matrix"):
        read_hessian(saved(written_by(np.savez, **parts)))


def test_archives_are_named_as_such(saved):
    workbook, archive = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(workbook, "w") as file:
        file.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="workbook"):
        read_vector(saved(workbook.getvalue()), 3)
    with tarfile.open(fileobj=archive, mode="w:gz") as file:
        file.add(saved(MARKET), "H.mtx")
    with pytest.raises(ValueError, match="tar archive"):
        read_hessian(saved(archive.getvalue()))


def test_a_declared_size_beyond_memory_is_refused(saved):
    huge = 10**14
    header = {"descr": "<f8", "fortran_order": False, "shape": (huge,)}
    for content in (
        f"{SYMMETRIC}{huge} {huge} 1\n1 1 1\n",
        f"{SYMMETRIC}3 3 {huge}\n1 1 1\n",
        "%%MatrixMarket matrix array real general\n9999999 9999999\n1\n",
        written_by(np.lib.format.write_array_header_1_0, header),
        written_by(np.savez, format="coo", shape=[huge, huge], data=[1.0], row=[0], col=[0]),
    ):
        with pytest.raises(ValueError, match="GB of memory"):
            read_hessian(saved(content))


def test_nothing_is_unpickled(saved, tmp_path):
    marker = tmp_path / "unpickled"

    class LeavesAMark:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    objects = np.array([LeavesAMark()], dtype=object)
    in_sparse = written_by(np.savez, format="csr", shape=[1, 1], data=objects, indices=[0], indptr=[0, 1])
    for content in (
        pickle.dumps(objects),
        written_by(np.save, objects),
        written_by(np.savez, objects),
        in_sparse,
    ):
        with pytest.raises(ValueError, match="pickle"):
            read_vector(saved(content), 1)
    assert not marker.exists()


def test_whole_numbers_under_a_heading_of_two_names_are_numbered_rows(saved):
    assert_array_equal(read_vector(saved("dof,load\n0,3\n1,1\n2,4\n"), 3), [3, 1, 4])
    assert_array_equal(read_hessian(saved("2,1\n1,3\n")), [[2, 1], [1, 3]])


def test_a_block_is_a_wrapped_list_only_if_it_cannot_be_a_table_in_another_order(saved):
    block = "5 6 7\n8 9 4\n"
    assert_array_equal(read_vector(saved(block), (2, 3)), [5, 6, 7, 8, 9, 4])
    for text, shape in ((block, (3, 2)), (block.replace(" ", ","), 6), ("a b c\n" + block, 6)):
        with pytest.raises(ValueError, match="leave the order ambiguous"):
            read_vector(saved(text), shape)


@pytest.mark.parametrize("write", [lambda file, arrays: np.savez(file, **arrays), scipy_io.savemat])
def test_an_array_among_several_is_chosen_by_name(saved, write):
    path = saved(written_by(write, {"K": MATRIX, "load": VALUES, "ub": [1, 2, 3]}))
    assert_array_equal(read_hessian(f"{path}:K"), MATRIX)
    assert_array_equal(read_vector(f"{path}:load", 3), VALUES)
    assert_array_equal(number_or_vector("--upper", path, 3), [1, 2, 3])
    with pytest.raises(ValueError, match="several arrays"):
        number_or_vector("--lower", path, 3)
    with pytest.raises(ValueError, match="no array named M; it holds K, load, ub"):
        read_hessian(f"{path}:M")


@pytest.mark.parametrize("layout", [{}, {"separators": (",", ":")}, {"indent": 2}])
def test_a_matrix_in_json_gives_its_values(saved, layout):
    assert_array_equal(dense(read_hessian(saved(json.dumps(MATRIX.tolist(), **layout)))), MATRIX)
