"""Runs one simulation, and notes how it has ended. It outlives a driver that is killed, so the result is not lost.

This is a script, which imports nothing of the package so that it starts quickly. It runs in the simulation's folder,
and has inherited the lock on that. Its arguments are the time limit in seconds, or 0, and then the command.
"""

import os
import signal
import subprocess
import sys
import time

# The files in the folder: the program's output, this process, and the cause of a failure, which is empty for none.
OUTPUT, PROCESS, ENDED = "output.log", ".process", ".ended"
# A program that has been asked to end has so many seconds before it is killed.
GRACE = 3.0


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt


def _end(child: "subprocess.Popen[bytes]") -> None:
    """End the program, and all that it has started."""
    deadline = time.monotonic() + GRACE
    try:
        os.killpg(child.pid, signal.SIGTERM)
        while time.monotonic() < deadline:
            child.poll()
            os.killpg(child.pid, 0)
            time.sleep(0.01)
        os.killpg(child.pid, signal.SIGKILL)
    except (ProcessLookupError, PermissionError):
        pass


def _run(command: list[str], limit: float) -> str:
    """Return the cause of the failure, if there is one."""
    children, wanted = [], []
    signal.signal(signal.SIGTERM, lambda *_: wanted.append(True))  # It must not strike before the child is known.
    try:
        with open(OUTPUT, "wb") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            children.append(subprocess.Popen(command, start_new_session=True, **streams))  # type: ignore[call-overload]
    except OSError as error:
        return f"{command[0]} cannot be run: {error.strerror}"
    try:
        signal.signal(signal.SIGTERM, _interrupt)
        if wanted:
            raise KeyboardInterrupt
        code = children[0].wait(limit or None)
    except subprocess.TimeoutExpired:
        return f"it was ended at the time limit of {limit:g} s"
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _end(children[0])
    return f"it was ended by signal {-code}" if code < 0 else f"it exited with code {code}" if code else ""


def main() -> None:
    with open(PROCESS, "w") as file:
        file.write(f"{os.uname().nodename} {os.getpid()}")
    try:
        cause = _run(sys.argv[2:], float(sys.argv[1]))
    except KeyboardInterrupt:  # It has not finished, and will be run again.
        return
    with open(ENDED + ".tmp", "w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(cause)
    os.replace(ENDED + ".tmp", ENDED)


if __name__ == "__main__":
    main()
