"""Starts simulations under their supervisors, waits for them, and ends them."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from sparsetr.cli.jobs import supervisor
from sparsetr.jobs.locks import try_lock

# A folder's supervisor holds the lock on this file for as long as it lives.
LOCK = ".lock"
# The driver looks for ended simulations after at least the first and at most the second of these seconds.
LEAST_WAIT, MOST_WAIT = 0.001, 0.1


def located(command: list[str], copied: list[str]) -> list[str]:
    """Return the command with a program that can be found from any folder, or raise `ValueError` if there is none."""
    if sys.platform == "win32":
        raise ValueError("sparsetr drive needs Linux or macOS. On Windows, call sparsetr step from a script")
    program = command[0]
    if shutil.which(program) is not None:
        return [os.path.abspath(program) if os.path.dirname(program) else program, *command[1:]]
    if os.path.dirname(program) and Path(program).parts[0] in (os.path.basename(path) for path in copied):
        return command
    cause = "is not executable" if os.path.dirname(program) and os.path.isfile(program) else "was not found"
    hint = f". For the one in this folder, write ./{program}" * (
        not os.path.dirname(program) and os.path.isfile(program)
    )
    raise ValueError(f"the program {program} {cause}{hint}")


def cause_of_end(folder: Path) -> str | None:
    """Return why the program has failed, an empty text if it has not, and None if it has not finished."""
    try:
        return (folder / supervisor.ENDED).read_text("utf-8")
    except FileNotFoundError:
        return None


class Processes:
    """The simulations that are running. Some may have been started by a driver that was killed."""

    def __init__(self, command: list[str], limit: float | None) -> None:
        self._arguments = [repr(limit or 0), *command]
        self.running: dict[Path, subprocess.Popen[bytes] | None] = {}

    def start(self, folder: Path) -> None:
        lock = try_lock(folder / LOCK)
        assert lock is not None
        with lock:
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            given = {"cwd": folder, "pass_fds": [lock.fileno()], "start_new_session": True, **quiet}
            command = [sys.executable, "-I", "-S", supervisor.__file__, str(lock.fileno()), *self._arguments]
            self.running[folder] = None  # An interrupt may come before the process is known.
            self.running[folder] = subprocess.Popen(command, **given)  # type: ignore[call-overload]

    def adopt(self, folder: Path) -> bool:
        """Wait for an earlier driver's simulation too, if that is running or has finished. Return whether so."""
        self.running[folder] = None
        if self._is_alive(folder) or cause_of_end(folder) is not None:
            return True
        del self.running[folder]
        return False

    def next_ended(self) -> Path:
        """Wait until a simulation has ended, and return its folder."""
        start = time.monotonic()
        while (folder := next((each for each in self.running if not self._is_alive(each)), None)) is None:
            time.sleep(min(max((time.monotonic() - start) / 100, LEAST_WAIT), MOST_WAIT))
        del self.running[folder]
        return folder

    def end_all(self) -> None:
        """Ask each supervisor to end its program, and wait for that."""
        deadline = time.monotonic() + 2 * supervisor.GRACE
        while (alive := list(filter(self._is_alive, self.running))) and time.monotonic() < deadline:
            for folder in alive:
                with suppress(OSError, ValueError):  # A supervisor that has only just started is not known yet.
                    host, process = (folder / supervisor.PROCESS).read_text().split()
                    if host == os.uname().nodename:
                        os.kill(int(process), signal.SIGTERM)
            time.sleep(0.02)

    def _is_alive(self, folder: Path) -> bool:
        if (process := self.running[folder]) is not None:
            return process.poll() is None
        if (lock := try_lock(folder / LOCK)) is not None:
            lock.close()
        return lock is None
