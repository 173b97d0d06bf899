"""The options and the help that only `drive` and `step` have. This loads nothing heavy."""

import argparse
from collections.abc import Callable
from typing import Any

FOLDERS = """\
Each simulation gets a new folder under JOB, with the point in x.txt, one number a
line. It writes its value to f.txt, and if it has a gradient, that to g.txt. The run
stops at --ftol 1e-6, unless an accuracy is asked for.

"""
DRIVE_EXAMPLES = f"""\
{FOLDERS}The program runs in that folder, with no shell. After any interruption, the same
command goes on.

examples:
  sparsetr drive --x0 x0.txt --lower 0 --upper 5 --dir job --check -- ./simulate
  sparsetr drive --x0 x0.txt --lower 0 --upper 5 --dir job -o best.txt -- ./simulate
  sparsetr drive --x0 x0.txt --dir job --copy mesh.dat --workers 8 -- ./simulate mesh.dat

"""
STEP_EXAMPLES = f"""\
{FOLDERS}Each call reads the results that have come, and prints the folders to simulate next.
The first call needs --x0. Later ones remember it, with the bounds and the options.

examples:
  while folder=$(sparsetr step job --x0 x0.txt --lower 0); do (cd "$folder" && ../../simulate); done
  sparsetr step job --output result.npz

exit codes:
  0 simulate and call again   4 solved   1 ended, not converged   2 bad input   3 failed
"""


def add_job_options(drive: Any, step: Any, number: Callable[[str], float], count: Callable[[str], int]) -> None:
    """`number` and `count` read an option's value."""

    def at_least(least: float, read: Callable[[str], Any]) -> Callable[[str], Any]:
        def checked(text: str) -> Any:
            if not least <= (value := read(text)) < 1e9:
                raise argparse.ArgumentTypeError(f"expected a number from {least:g} to 1e9, not {text!r}")
            return value

        return checked

    drive.add_argument("--dir", dest="job", metavar="JOB", required=True, help="the folder of the job")
    step.add_argument("job", metavar="JOB", help="the folder of the job")
    for each in (drive, step):
        each.add_argument("--lower", metavar="L", help="a number or a file (default: -inf)")
        each.add_argument("--upper", metavar="U", help="a number or a file (default: inf)")
        add = each.add_argument_group("simulations").add_argument
        add(
            "--copy", action="append", metavar="PATH", help="copy this file or folder into each folder; may be repeated"
        )
        add("--format", choices=("txt", "npy", "bin"), help="write x.txt, x.npy, or x.bin in raw float64")
        add("--workers", type=at_least(1, count), metavar="N", help="simulations side by side, for differences")
        add("--retries", type=at_least(0, count), metavar="N", help="run a failed simulation again, so many times")
        add("--keep", type=at_least(0, count), metavar="N", help="keep only the latest N folders, and the best")
        add("--no-gradient", action="store_true", default=None, help="take differences, whatever the program writes")
        if each is drive:
            add("--timeout", type=at_least(0.001, number), metavar="SECONDS", help="time limit for one simulation")
            add("--check", action="store_true", help="test the program's gradient at the start, and do no more")
        else:
            add("--failed", action="store_true", help="the last simulations have failed, whatever they wrote")
