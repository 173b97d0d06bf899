"""The folder of a job: its problem and settings, and a numbered folder for each simulation."""

import os
import shutil
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.cli.jobs.exchange import RESULTS, write_point
from sparsetr.files import atomic_write, remove
from sparsetr.jobs.locks import try_lock
from sparsetr.jobs.record import VERSION, digest, read_json, require_version, write_json


@dataclass
class Ledger:
    """What job.json holds. None of it grows with the number of simulations.

    Attributes
    ----------
    settings, command
        The options of the command line, and the program if `drive` has run it.
    gradient, whole_lines
        Whether the gradient is used, once a first simulation has shown that, and which of its files ended a line.
    folders, simulations
        The number of the last folder, and of the simulations that have ended.
    began, seconds
        When the job began, in seconds since 1970, and the time spent so far.
    started
        The folders whose results have not been told yet, by the digest of their x.
    attempts
        For the same, how often each has failed and been run again.
    best, least, removed
        The folder with the least f, that f, and the number up to which other folders have been removed.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    command: list[str] | None = None
    gradient: bool | None = None
    whole_lines: list[str] = field(default_factory=list)
    folders: int = 0
    simulations: int = 0
    began: float = 0.0
    seconds: float = 0.0
    started: dict[str, int] = field(default_factory=dict)
    attempts: dict[str, int] = field(default_factory=dict)
    best: int = 0
    least: float | None = None
    removed: int = 0


class Job:
    """Holds the lock on the folder until it is closed."""

    def __init__(self, name: str, create: bool) -> None:
        self.name, self.path = name, Path(os.path.expanduser(name)).absolute()
        if not create and not (self.path / "job.json").exists():
            raise ValueError(f"{name} holds no job yet. Give --x0, and any bounds, to begin one")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = try_lock(self.path / "lock")
        except OSError as error:
            raise ValueError(f"cannot keep a job in {name}: {error.strerror}") from None
        if lock is None:
            raise ValueError(f"{name} is in use by another driver. Wait for that one, or name another folder")
        self.close = lock.close
        try:
            saved = read_json(path := self.path / "job.json")
            if saved is not None:
                require_version(saved, path)
        except ValueError:
            lock.close()
            raise
        self.ledger = Ledger(**{key: value for key, value in (saved or {}).items() if key != "format_version"})

    def save(self) -> None:
        write_json(self.path / "job.json", {"format_version": VERSION, **asdict(self.ledger)})

    def saved_problem(self) -> dict[str, Vector]:
        """Return x0, lower and upper, or nothing for a new job."""
        if not (path := self.path / "problem.npz").exists():
            return {}
        with np.load(path) as arrays:
            return dict(arrays)

    def bind(self, problem: dict[str, Vector], command: list[str] | None) -> None:
        """Make this the job's problem. Another is refused once a simulation has succeeded."""
        saved, ledger = self.saved_problem(), self.ledger
        differing = [f"--{name}" for name in problem if not np.array_equal(saved.get(name, ()), problem[name])]
        if command is not None and ledger.command not in (None, command):
            differing.append("command")
        if differing and ledger.gradient is not None:
            raise ValueError(f"{self.name} holds a job with another {differing[0]}. Name another folder for this one")
        if differing:
            ledger.started.clear()
            self.save()
            with atomic_write(self.path / "problem.npz") as file:
                np.savez(file, x0=problem["x0"], lower=problem["lower"], upper=problem["upper"])
        ledger.command = command or ledger.command

    def folder(self, number: int) -> Path:
        return self.path / f"run-{number:06d}"

    def shown(self, folder: Path) -> str:
        return os.path.join(os.path.expanduser(self.name), folder.name)

    def started(self, x: Vector) -> Path | None:
        """Return the folder that was last made for this point, if its result has not been told."""
        number = self.ledger.started.get(digest(x))
        return self.folder(number) if number and self.folder(number).is_dir() else None

    def new_folder(self, x: Vector) -> Path:
        """Make a folder with x and the files to copy. It is never one that has been used, and has no result in it."""
        ledger = self.ledger
        ledger.folders += 1
        while (folder := self.folder(ledger.folders)).exists():
            ledger.folders += 1
        folder.mkdir()
        for source in map(Path, ledger.settings.get("copy", ())):
            if source.is_dir():
                shutil.copytree(source, folder / source.name)
            else:
                shutil.copy(source, folder)
        for name in RESULTS:
            remove(folder / name)
        write_point(folder, x, ledger.settings.get("format", "txt"))
        ledger.started[digest(x)] = ledger.folders
        self.save()
        return folder

    def may_retry(self, x: Vector) -> bool:
        """Count a failure at this point, and return whether it is to be simulated again."""
        attempts, key = self.ledger.attempts, digest(x)
        attempts[key] = attempts.get(key, 0) + 1
        return bool(attempts[key] <= self.ledger.settings.get("retries", 0))

    def forget(self, x: Vector) -> None:
        """Note that the folder of this point has served its turn."""
        self.ledger.started.pop(key := digest(x), None)
        self.ledger.attempts.pop(key, None)

    def forget_others(self, points: list[Vector]) -> None:
        """Do so for all other points. A process may have been killed between telling a result and noting that."""
        wanted = set(map(digest, points))
        self.ledger.started = {key: number for key, number in self.ledger.started.items() if key in wanted}

    def count(self, x: Vector, f: float | None) -> None:
        """Count the simulation of this point, whose value is None if it has failed."""
        ledger = self.ledger
        ledger.simulations += 1
        if f is not None and (ledger.least is None or f < ledger.least):
            if ledger.best <= ledger.removed:
                shutil.rmtree(self.folder(ledger.best), ignore_errors=True)
            ledger.best, ledger.least = ledger.started[digest(x)], f

    def remove_old(self) -> None:
        """Keep only the latest folders, the best, and those whose results have not been told, if that is asked for."""
        ledger, keep = self.ledger, self.ledger.settings.get("keep")
        last = 0 if keep is None else min([ledger.folders - keep, *(number - 1 for number in ledger.started.values())])
        for number in range(ledger.removed + 1, last + 1):
            if number != ledger.best:
                shutil.rmtree(self.folder(number), ignore_errors=True)
        ledger.removed = max(ledger.removed, last)
