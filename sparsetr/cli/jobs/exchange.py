"""The files in a simulation's folder: x on the way in, and f and the gradient on the way out."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.cli.readers.arrays import read_vector
from sparsetr.files import atomic_write

FORMATS = ("txt", "npy", "bin")
RESULTS = tuple(f"{name}.{suffix}" for name in "fg" for suffix in FORMATS)


class Results(NamedTuple):
    """`whole_lines` names the text files that end with a line end."""

    f: float
    g: Vector | None
    whole_lines: list[str]


def write_point(folder: Path, x: Vector, suffix: str) -> None:
    with atomic_write(folder / f"x.{suffix}") as file:
        if suffix == "npy":
            np.save(file, x)
        elif suffix == "bin":
            file.write(x.astype("<f8").tobytes())
        else:
            file.write("".join(f"{value:.16e}\n" for value in x.tolist()).encode())


def read_results(folder: Path, size: int, gradient: bool | None, whole_lines: list[str]) -> Results:
    """Read f, and the gradient if that is wanted, or if it is there and None is given. Raise `ValueError` at a fault.

    A last number that has been cut short is still a number. So the files in `whole_lines` must end with a line end.
    """
    values, endings = {}, []
    for name, count, wanted in ("f", 1, True), ("g", size, gradient):
        paths = [path for suffix in FORMATS if (path := folder / f"{name}.{suffix}").exists()]
        if wanted is False or (wanted is None and not paths):
            continue
        if len(paths) != 1:
            raise ValueError(
                f"it wrote both {paths[0].name} and {paths[1].name}" if paths else f"it wrote no {name}.txt"
            )
        values[name] = _read(paths[0], count)
        if paths[0].suffix == ".txt" and paths[0].read_bytes().rstrip(b" \t\0").endswith((b"\n", b"\r")):
            endings.append(paths[0].name)
        elif paths[0].name in whole_lines:
            raise ValueError(f"{paths[0].name} is cut short: unlike the first run's, its last line has no end")
    return Results(float(values["f"][0]), values.get("g"), endings)


def _read(path: Path, count: int) -> Vector:
    if path.suffix != ".bin":
        try:
            return read_vector(str(path), count, role=path.stem)
        except ValueError as error:
            text = str(error).replace(str(path), path.name)
            raise ValueError(text.replace("the problem has 1 variables", "f is one number")) from None
    data, marker = path.read_bytes(), (8 * count).to_bytes(8, "little")[:4]
    if len(data) == 8 * count + 8 and data[:4] == data[-4:] == marker:  # This is one unformatted record of Fortran.
        data = data[4:-4]
    if len(data) != 8 * count:
        raise ValueError(f"{path.name} has {len(data)} bytes, and {count} float64 numbers take {8 * count}")
    if not np.isfinite(values := np.frombuffer(data, "<f8").astype(float)).all():
        raise ValueError(f"{path.name}: entry [{np.argmin(np.isfinite(values))}] is not finite")
    return values
