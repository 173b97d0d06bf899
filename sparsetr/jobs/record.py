"""The results of simulations, by the digest of their x, in memory or in a folder.

A run repeats bit for bit. So it can go on from a checkpoint by asking for the same points again, and getting their
recorded results. docs/programs.md gives the format of the folder.
"""

import hashlib
import json
import os
import shutil
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.files import Location, atomic_write, remove, rename
from sparsetr.jobs.locks import try_lock

VERSION = 1
# So many results stay in memory, since the solver may come back to a recent point.
RECENT = 8


class Simulation(NamedTuple):
    """What has been told of a point. It has failed if f is NaN. What was not needed is None."""

    f: float
    g: Vector | None = None
    constr: Vector | None = None
    constr_jac: Vector | None = None


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array, float).data)
    return total.hexdigest()[:32]


def write_json(path: Path, content: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1).encode())


def read_json(path: Path) -> Any:
    """Return the content, or None if there is no such file."""
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def require_version(content: Any, path: Path) -> None:
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise ValueError(f"{path} was not written by sparsetr. Name another folder")
    if content["format_version"] > VERSION:
        raise ValueError(f"{path} has format version {content['format_version']}, and needs a newer sparsetr")


class Record:
    """A record in memory, which holds the results that the solver is waiting for and a few before them.

    Attributes
    ----------
    asked
        The digests of the points that the user was last given, until their results are told.
    """

    def __init__(self) -> None:
        self._results: dict[str, Simulation] = {}
        self.asked: list[str] = []

    def get(self, key: str) -> Simulation | None:
        return self._results.get(key)

    def put(self, key: str, simulation: Simulation) -> None:
        self._results[key] = simulation

    def note_asked(self, keys: list[str]) -> None:
        self.asked = keys

    def forget_old(self) -> None:
        self._results = dict(list(self._results.items())[-RECENT:])

    def options(self) -> dict[str, Any]:
        """Return the options of `minimize` by which it goes on from this record."""
        return {}

    def note_accepted_step(self) -> None:
        pass

    def forget_failures(self) -> None:
        """Have the points that have failed asked for again by the next run."""

    def close(self) -> None:
        pass


class FolderRecord(Record):
    """A record on disk, which one process holds at a time. `problem` has a digest for each part of the problem."""

    def __init__(self, folder: str | os.PathLike[str], problem: dict[str, str]) -> None:
        super().__init__()
        self._folder = path = Path(folder).absolute()
        self._description = {"format_version": VERSION, "problem": problem}
        try:
            (path / "results").mkdir(parents=True, exist_ok=True)
            lock = try_lock(path / "lock")
        except OSError as error:
            raise ValueError(f"folder: cannot keep a record in {folder}: {error.strerror}") from None
        if lock is None:
            raise RuntimeError(f"folder: another optimizer is using {folder}")
        self._lock = lock
        try:
            self._check(problem, folder)
        except BaseException:
            lock.close()
            raise

    def _check(self, problem: dict[str, str], name: object) -> None:
        """Refuse the record of another problem. One that has no result yet is of none."""
        if (saved := read_json(path := self._folder / "record.json")) is None:
            return
        require_version(saved, path)
        differing = [part for part, value in problem.items() if saved["problem"].get(part) != value]
        if differing and any((self._folder / "results").iterdir()):
            raise ValueError(f"{name} holds the record of a problem with another {differing[0]}. Name another folder")
        self.asked = [] if differing else saved["asked"]

    def get(self, key: str) -> Simulation | None:
        if key not in self._results:
            if (self._folder / "failures" / key).exists():
                return Simulation(np.nan)
            try:
                with np.load(path := self._folder / "results" / f"{key}.npz") as saved:
                    self._results[key] = Simulation(**{**saved, "f": float(saved["f"])})
            except FileNotFoundError:
                return None
            except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
                raise ValueError(f"{path} is damaged. Delete it, and its point will be simulated again") from None
        return self._results[key]

    def put(self, key: str, simulation: Simulation) -> None:
        if np.isnan(simulation.f):
            (self._folder / "failures").mkdir(exist_ok=True)
            (self._folder / "failures" / key).touch()
            return
        given: dict[str, Any] = {name: value for name, value in simulation._asdict().items() if value is not None}
        with atomic_write(self._folder / "results" / f"{key}.npz") as file:
            np.savez(file, **given)
        super().put(key, simulation)

    def note_asked(self, keys: list[str]) -> None:
        if keys != self.asked:
            write_json(self._folder / "record.json", self._description | {"asked": keys})
        super().note_asked(keys)

    def options(self) -> dict[str, Any]:
        """The solver writes its state to a draft, which counts only once a step has been accepted.

        So a run that failures have brought to a halt can go on from before them.
        """
        state, draft = self._folder / "state.npz", self._folder / "draft.npz"
        remove(draft)
        resume = Location(str(state), str(state), replayed=True) if state.exists() else None
        return {"checkpoint": draft, "resume": resume}

    def note_accepted_step(self) -> None:
        rename(self._folder / "draft.npz", self._folder / "state.npz")

    def forget_failures(self) -> None:
        shutil.rmtree(self._folder / "failures", ignore_errors=True)

    def close(self) -> None:
        self._lock.close()
