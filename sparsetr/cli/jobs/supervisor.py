"""Runs one simulation, and notes how it has ended. It outlives a driver that is killed, so the result is not lost.

This is a script, which imports nothing of the package so that it starts quickly. It runs in the simulation's folder,
and has inherited the lock on that. Its arguments are the lock's descriptor, the time limit or 0, and the command.
"""

import os
import signal
import sys
import time

# The files in the folder: the program's output, this process, and the cause of a failure, which is empty for none.
OUTPUT, PROCESS, ENDED = "output.log", ".process", ".ended"
# A program that has been asked to end has so many seconds before it is killed.
GRACE = 3.0


def _end(child: int) -> None:
    """End the program, and all that it has started."""
    deadline = time.monotonic() + GRACE
    try:
        os.killpg(child, signal.SIGTERM)
        while time.monotonic() < deadline:
            time.sleep(0.01)
            try:  # noqa: SIM105 (contextlib takes as long to import as the rest of this script does to run)
                os.waitpid(child, os.WNOHANG)
            except ChildProcessError:
                pass
            os.killpg(child, 0)
        os.killpg(child, signal.SIGKILL)
    except (ProcessLookupError, PermissionError):
        pass


def _run(command: list[str], limit: float) -> str | None:
    """Return the cause of the failure, an empty text if there is none, or None if the run has been called off."""
    awaited = {signal.SIGCHLD, signal.SIGTERM, signal.SIGALRM}
    signal.signal(signal.SIGCHLD, lambda *_: None)  # Some systems drop a signal that has no handler, even if blocked.
    signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    output = (os.POSIX_SPAWN_OPEN, 1, OUTPUT, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666), (os.POSIX_SPAWN_DUP2, 1, 2)
    defaults = signal.SIGPIPE, signal.SIGXFSZ  # Python ignores these, and a program would inherit that.
    try:
        child = os.posix_spawnp(
            command[0], command, os.environ, file_actions=output, setpgroup=0, setsigmask=(), setsigdef=defaults
        )
    except OSError as error:
        return f"{command[0]} cannot be run: {error.strerror}"
    signal.setitimer(signal.ITIMER_REAL, limit)
    ended = number = 0
    while not ended and number not in (signal.SIGTERM, signal.SIGALRM):
        number = signal.sigwait(awaited)
        ended, status = os.waitpid(child, os.WNOHANG)
    _end(child)
    code = os.waitstatus_to_exitcode(status)
    if not ended or (code and signal.SIGTERM in {number, *signal.sigpending()}):
        return f"it was ended at the time limit of {limit:g} s" if number == signal.SIGALRM else None
    return f"it was ended by signal {-code}" if code < 0 else f"it exited with code {code}" if code else ""


def _write(name: str, text: str) -> None:
    with open(name, "w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(text)


def main() -> None:
    _write(PROCESS, f"{os.uname().nodename} {os.getpid()}")
    os.set_inheritable(int(sys.argv[1]), False)
    if (cause := _run(sys.argv[3:], float(sys.argv[2]))) is None:  # It has not finished, and will be run again.
        return
    _write(ENDED + ".tmp", cause)
    try:
        os.replace(ENDED + ".tmp", ENDED)
    except OSError:  # Without this file, the finished simulation would count as failed.
        _write(ENDED, cause)


if __name__ == "__main__":
    main()
