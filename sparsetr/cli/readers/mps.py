"""A linear or quadratic program from an MPS or QPS file, in the free or the fixed format."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.cli.numerals import parse_number
from sparsetr.cli.readers.fields import END_OF_FILE, quote
from sparsetr.cli.readers.precision import Spelling
from sparsetr.cli.readers.source import as_text, open_source

# The columns of the six fields of the fixed format, in which a name may hold spaces.
FIXED_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
# A limit of this size stands for infinity.
INFINITE = 1e20
ONE_TRIANGLE, BOTH_TRIANGLES = ("QUADOBJ", "QSECTION"), ("QMATRIX",)
SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *ONE_TRIANGLE, *BOTH_TRIANGLES)
UNSUPPORTED = {
    **dict.fromkeys(("QCMATRIX", "CSECTION"), "quadratic or conic constraints"),
    **dict.fromkeys(("SOS", "SETS", "INDICATORS"), "discrete conditions"),
}
DISCRETE_BOUNDS = ("BV", "LI", "UI", "SC", "SI")
CONTINUOUS_ONLY = "sparsetr solves continuous problems only"


@dataclass(frozen=True)
class Program:
    """Minimise, or `maximise`, constant + c'x + x'Hx/2 subject to lower <= x <= upper and below <= Ax <= above."""

    H: Matrix
    c: Vector
    constant: float
    maximise: bool
    A: Matrix
    below: Vector
    above: Vector
    lower: Vector
    upper: Vector
    spelling: Spelling


class _Fault(Exception):
    """What is wrong with a line, whose number is known once the fault has left it."""

    line = 0


def read_program(path: str) -> Program:
    """Read the file as free format, or failing that as fixed. The error is that of the reading that came further."""
    with open_source(path) as stream:
        lines = as_text(stream, path).read().partition(END_OF_FILE)[0].splitlines()
    faults = []
    for split in (_free_fields, _fixed_fields):
        reader = _Reader(split)
        try:
            program = reader.read(lines)
        except _Fault as fault:
            faults.append(fault)
            continue
        for line, remark in reader.remarks.values():
            warnings.warn(f"{path}, line {line}: {remark}", stacklevel=2)
        return program
    furthest = max(faults, key=lambda fault: fault.line)
    raise ValueError(f"{path}, line {furthest.line}: {furthest}")


def _free_fields(text: str) -> list[str]:
    """Split at blanks. A field that begins with a dollar sign, after the first two, begins a comment."""
    fields = text.split()
    return fields[: next((k for k, field in enumerate(fields) if k > 1 and field.startswith("$")), None)]


def _fixed_fields(text: str) -> list[str]:
    gaps = text[0:1] + text[3:4] + text[12:14] + text[22:24] + text[36:39] + text[47:49]
    if gaps.strip():
        raise _Fault(f"{quote(text.strip())} does not keep to the columns of the fixed format")
    return [field for columns in FIXED_FIELDS if (field := text[columns].strip())]


def _number(field: str, infinite: bool = False) -> float:
    value = parse_number(field)
    if value is None or np.isnan(value) or (np.isinf(value) and not infinite):
        raise _Fault(f"{quote(field)} is not a finite number")
    return float(np.copysign(np.inf, value)) if infinite and abs(value) >= INFINITE else value


class _Reader:
    """One reading of a file. Each section has a method that takes the fields of a line.

    Attributes
    ----------
    remarks
        The first line and the text of each kind of warning.
    """

    def __init__(self, split: Callable[[str], list[str]]) -> None:
        self._split, self._line, self._section = split, 0, ""
        self.remarks: dict[str, tuple[int, str]] = {}
        self._maximise, self._objective = False, ""
        self._spelling = Spelling()
        self._kinds: dict[str, str] = {}
        self._columns: dict[str, int] = {}
        self._entries: dict[tuple[str, int], float] = {}
        self._vectors: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self._first_sets: dict[str, str] = {}
        self._bounds: tuple[dict[int, float], dict[int, float]] = {}, {}
        self._bound_lines: dict[int, int] = {}
        self._quadratic: dict[tuple[int, int], tuple[float, int]] = {}

    def read(self, lines: Iterable[str]) -> Program:
        try:
            for self._line, text in enumerate(lines, start=1):
                if text.strip() and not text.lstrip().startswith("*") and self._take(text):
                    return self._program()
            raise _Fault("the file ends with no ENDATA, so it may have been cut short")
        except _Fault as fault:
            fault.line = self._line
            raise

    def _take(self, text: str) -> bool:
        """Take one line, and return whether it ends the data."""
        word, *rest = text.split()
        keyword = word.upper()
        # In the free format, data may begin in the first column too, and a set may be called RHS.
        is_header = not rest or (
            not text[0].isspace() and keyword not in ("RHS", "RANGES", "BOUNDS") and len(rest) == 1
        )
        if keyword == "NAME" and not self._section:
            self._section = keyword
        elif keyword == "ENDATA" and is_header:
            return True
        elif keyword in UNSUPPORTED and (is_header or not text[0].isspace()):
            raise _Fault(f"{keyword} gives {UNSUPPORTED[keyword]}, which sparsetr does not read")
        elif keyword in SECTIONS and is_header:
            self._begin(keyword, rest)
        elif self._section in ("", "NAME"):
            raise _Fault(f"{quote(text.strip())} is no section of an MPS or QPS file. For a matrix H, give c as well")
        else:
            self._data(text.split() if self._section.startswith("OBJ") else self._split(text))
        return False

    def _begin(self, section: str, rest: list[str]) -> None:
        self._section = section
        if section == "QSECTION" and rest and rest[0] != self._objective:
            raise _Fault(f"QSECTION gives row {rest[0]} a quadratic term, which only the objective may have")
        if rest and section.startswith("OBJ"):
            self._data(rest)

    def _data(self, fields: list[str]) -> None:
        section = self._section
        if section == "OBJSENSE":
            if (sense := " ".join(fields).upper()) not in ("MIN", "MINIMIZE", "MAX", "MAXIMIZE"):
                raise _Fault(f"OBJSENSE must be MIN or MAX, not {quote(sense)}")
            self._maximise = sense.startswith("MAX")
        elif section == "OBJNAME":
            self._objective = " ".join(fields)
        elif len(fields) == 1:
            raise _Fault(f"{quote(fields[0])} is neither a known section nor a whole line of {section}")
        elif section == "ROWS":
            self._row(fields)
        elif section == "COLUMNS":
            self._column(fields)
        elif section == "BOUNDS":
            self._bound(fields)
        elif section in self._vectors:
            self._vector(fields)
        else:
            self._quadratic_terms(fields)

    def _row(self, fields: list[str]) -> None:
        kind, name = fields[0].upper(), fields[1]
        if len(fields) != 2 or kind not in ("N", "E", "L", "G"):
            raise _Fault(f"a row is N, E, L or G and a name, not {quote(' '.join(fields))}")
        if name in self._kinds:
            raise _Fault(f"row {name} is declared twice")
        self._kinds[name] = kind
        if kind == "N":
            self._objective = self._objective or name

    def _column(self, fields: list[str]) -> None:
        if fields[1].strip("'\"").upper() == "MARKER" and fields[1] not in self._kinds:
            raise _Fault(f"the marker {fields[-1]} is for integer variables, and {CONTINUOUS_ONLY}")
        column = self._columns.setdefault(fields[0], len(self._columns))
        for row, value in self._pairs(fields[1:], self._kinds, "row"):
            if (row, column) in self._entries:
                raise _Fault(f"column {fields[0]} has a second entry in row {row}")
            self._entries[row, column] = _number(value)
            if row != self._objective:
                self._spelling.note(value)

    def _vector(self, fields: list[str]) -> None:
        """Take a line of RHS or RANGES, whose set need not be named."""
        named, vector = len(fields) % 2, self._vectors[self._section]
        if not self._is_first_set(fields[0] if named else ""):
            return
        for row, value in self._pairs(fields[named:], self._kinds, "row"):
            if row in vector:
                raise _Fault(f"{self._section} has a second value for row {row}")
            vector[row] = _number(value, infinite=row != self._objective)
            if self._section == "RHS" and np.isinf(vector[row]) and self._kinds[row] in ("E", "GL"[vector[row] < 0]):
                raise _Fault(f"no point can meet row {row}, whose limit is infinite")

    def _bound(self, fields: list[str]) -> None:
        kind, *rest = fields
        kind, (lower, upper) = kind.upper(), self._bounds
        if kind in DISCRETE_BOUNDS:
            raise _Fault(f"the bound {kind} is for an integer or semi-continuous variable, and {CONTINUOUS_ONLY}")
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL"):
            raise _Fault(f"{quote(kind)} is no type of bound; the types are LO, UP, FX, FR, MI and PL")
        if kind in ("FR", "MI", "PL"):  # Some programs write a value that means nothing.
            rest = [*rest[: 2 if rest[1:2] and rest[1] in self._columns else 1 + (len(rest) == 3)], "0"]
        if len(rest) not in (2, 3):
            raise _Fault(f"expected the type, a set, a column and a value, not {quote(' '.join(fields))}")
        if not self._is_first_set(rest[0] if len(rest) == 3 else ""):
            return
        ((name, field),) = self._pairs(rest[-2:], self._columns, "column")
        column, value = self._columns[name], _number(field, infinite=True)
        if kind == "UP" and value < 0 and column not in lower:
            self._remark("negative", f"{name} has a negative upper bound and no lower one, so that is taken as -inf")
            lower[column] = -np.inf
        if kind in ("LO", "FX", "FR", "MI"):
            lower[column] = value if kind in ("LO", "FX") else -np.inf
        if kind in ("UP", "FX", "FR", "PL"):
            upper[column] = value if kind in ("UP", "FX") else np.inf
        self._bound_lines[column] = self._line

    def _quadratic_terms(self, fields: list[str]) -> None:
        if fields[0] not in self._columns:
            raise _Fault(f"there is no column {quote(fields[0])}")
        for name, field in self._pairs(fields[1:], self._columns, "column"):
            i, j = self._columns[fields[0]], self._columns[name]
            if (i, j) in self._quadratic:
                raise _Fault(f"the entry of {fields[0]} and {name} is given twice. Only QMATRIX holds both triangles")
            self._quadratic[i, j] = _number(field), self._line
            self._spelling.note(field)
            if self._section in ONE_TRIANGLE:
                self._quadratic[j, i] = self._quadratic[i, j]

    def _pairs(self, fields: list[str], known: Iterable[str], noun: str) -> Iterator[tuple[str, str]]:
        """Yield the one or two pairs of a known name and a value."""
        if len(fields) not in (2, 4):
            raise _Fault(f"expected one or two pairs of a {noun} and a value, not {quote(' '.join(fields))}")
        for name, value in zip(fields[::2], fields[1::2], strict=True):
            if name not in known:
                raise _Fault(f"there is no {noun} {quote(name)}")
            yield name, value

    def _is_first_set(self, name: str) -> bool:
        """Return whether this is the first set of its section, which is the one that counts. A blank goes with it."""
        first = self._first_sets.setdefault(self._section, name)
        if name and name != first:
            self._remark(self._section, f"{self._section} has a further set {name}, which is ignored")
        return not name or name == first

    def _remark(self, kind: str, text: str) -> None:
        self.remarks.setdefault(kind, (self._line, text))

    def _program(self) -> Program:
        """Assemble what has been read. An N row other than the objective limits nothing, and is left out."""
        n, objective = len(self._columns), self._objective
        if not n:
            raise _Fault("the file has no COLUMNS")
        if objective and self._kinds.get(objective) != "N":
            raise _Fault(f"OBJNAME names {objective}, which is no N row")
        rows = {name: i for i, name in enumerate(name for name, kind in self._kinds.items() if kind != "N")}
        A = _matrix({(rows[row], j): value for (row, j), value in self._entries.items() if row in rows}, len(rows), n)
        c = np.array([self._entries.get((objective, j), 0.0) for j in range(n)])
        below, above = np.reshape([self._limits(name) for name in rows], (-1, 2)).T
        constant = -self._vectors["RHS"].get(objective, 0.0)
        return Program(self._hessian(), c, constant, self._maximise, A, below, above, *self._box(), self._spelling)

    def _limits(self, row: str) -> tuple[float, float]:
        kind, rhs = self._kinds[row], self._vectors["RHS"].get(row, 0.0)
        width = self._vectors["RANGES"].get(row, 0.0 if kind == "E" else np.inf)
        if np.isinf(rhs):
            return -np.inf, np.inf
        return (rhs, rhs + abs(width)) if kind == "G" or (kind == "E" and width >= 0) else (rhs - abs(width), rhs)

    def _box(self) -> tuple[Vector, Vector]:
        lower, upper = np.zeros(len(self._columns)), np.full(len(self._columns), np.inf)
        for side, given in zip((lower, upper), self._bounds, strict=True):
            side[list(given)] = list(given.values())
        for j in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            self._line = self._bound_lines[j]
            raise _Fault(f"no value of {list(self._columns)[j]} is within its bounds, {lower[j]:g} and {upper[j]:g}")
        return lower, upper

    def _hessian(self) -> Matrix:
        for (i, j), (value, line) in self._quadratic.items():
            if abs(value - self._quadratic.get((j, i), (0.0, 0))[0]) > 1e-8 * abs(value):
                self._line = line
                raise _Fault("QMATRIX must hold this entry in both triangles alike. QUADOBJ takes one triangle")
        n = len(self._columns)
        return _matrix({place: value for place, (value, _) in self._quadratic.items()}, n, n)


def _matrix(entries: dict[tuple[int, int], float], rows: int, columns: int) -> Matrix:
    places = np.array(list(entries), dtype=int).reshape(-1, 2).T
    return csr_array((np.array(list(entries.values()), dtype=float), tuple(places)), shape=(rows, columns))
