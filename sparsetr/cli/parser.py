"""The commands, their options and their help."""

import argparse
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from sparsetr.cli.jobs.flags import DRIVE_EXAMPLES, STEP_EXAMPLES, add_job_options
from sparsetr.cli.numerals import parse_number, plain
from sparsetr.options import FLAGS

EXIT_CODES = """\
exit codes:
  0 solved   1 not converged   2 bad input   3 failed while running   130 interrupted
"""
EXAMPLES = """\
examples:
  sparsetr list
  sparsetr run torsion --grid 300 --plot torsion.png
  sparsetr check model.py
  sparsetr run model.py --output result.npz
  sparsetr qp H.mtx c.txt --lower 0 --upper upper.txt --json
  sparsetr drive --x0 x0.txt --lower 0 --dir job -- ./simulate mesh.dat

`sparsetr COMMAND --help` gives the options of a command.

"""
MODEL_FILE = """\
A model file is Python that defines fun(x), jac(x), x0 and bounds, and if it can,
hess(x) or hessp(x, v), all as for sparsetr.minimize. Or it defines problem(...),
which returns them in a dict, and whose arguments become options.

"""
LIST_EXAMPLES = """\
examples:
  sparsetr list
  sparsetr list torsion --json
"""
RUN_EXAMPLES = """\
examples:
  sparsetr run torsion --grid 1000
  sparsetr run model.py --tol 1e-10 --output result.npz --plot result.png
  sparsetr run model.py --max-time 3600 --checkpoint state.npz
  sparsetr run model.py --resume state.npz --checkpoint state.npz

"""
CHECK_EXAMPLES = """\
examples:
  sparsetr check model.py
  sparsetr check model.py --x0 result.npz

exit codes:
  0 the derivatives agree   1 they do not   2 bad input
"""
QP_EXAMPLES = """\
Each file is text or CSV, Matrix Market, .npy, .npz, MATLAB's .mat, or PETSc's binary
or text output, and may be gzipped. FILE:NAME picks one of several arrays.

examples:
  sparsetr qp H.mtx c.txt --lower 0
  sparsetr qp H.npz c.npy --lower lower.csv --upper 2.5 --output x.txt
  sparsetr qp model.mat:K model.mat:load --upper model.mat:gap
  sparsetr qp network.qps.gz --output x.txt

"""
COMPILE_EXAMPLES = """\
Run it once when you build an image, or before you start an array of jobs.

examples:
  sparsetr compile
  NUMBA_CACHE_DIR=/shared/cache sparsetr compile
"""
PROBLEM_HELP = "a name from `sparsetr list`, or a model file; set its parameters with --PARAMETER VALUE"


def number(text: str) -> float:
    """Return an option's value as a float."""
    value = parse_number(plain(text))
    if value is None:
        raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")
    return value


def count(text: str) -> int:
    """Return an option's value as an integer, which may be written as 1e6."""
    value = parse_number(plain(text))
    if value is None or not value.is_integer():
        raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(value)


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, or raise `ValueError`.

    The options that `run` and `check` do not know are gathered in `parameters`, for the problem to judge.
    """
    argv, program = split_program(argv)
    argv = _attach_negative_values(argv)
    parser, commands = _build()
    if argv and argv[0] in ("run", "check"):
        for flag in re.findall(r"^--[A-Za-z][\w-]*", "\n".join(argv), re.MULTILINE):
            with suppress(argparse.ArgumentError):  # Raised for the command's own options.
                commands[argv[0]].add_argument(flag, action=_Parameter, nargs="?", help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv or ["--help"])
    if arguments.command == "drive":
        if not program:
            raise ValueError("give the program after --, as in `sparsetr drive --x0 x0.txt --dir JOB -- ./simulate`")
        arguments.program = program
    return arguments


def split_program(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the command's own words, and for `drive` those after --, which are the user's and are not looked at."""
    words = list(argv)
    end = words.index("--") if words[:1] == ["drive"] and "--" in words else len(words)
    return words[:end], words[end + 1 :]


def flag_of(keyword: str) -> str:
    """Return the option that sets `keyword`."""
    return "--" + keyword.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would break as soon as a new option or a problem's parameter began the same way.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


class _Parameter(argparse.Action):
    def __init__(self, option_strings: Sequence[str], dest: str, **settings: Any) -> None:
        super().__init__(option_strings, argparse.SUPPRESS, **settings)
        self.name = dest

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        namespace.parameters = {**namespace.parameters, self.name: values}


class _Version(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        from importlib.metadata import version

        print(f"sparsetr {version('sparsetr')}")
        parser.exit()


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """Turn ``--lower -inf`` into ``--lower=-inf``: argparse takes most negative numbers for options."""
    joined: list[str] = []
    for word in argv:
        negative = word.startswith("-") and parse_number(word.partition(",")[0]) is not None
        if negative and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _build() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="sparsetr",
        description="Minimise a smooth function of many variables subject to bounds.",
        epilog=EXAMPLES + EXIT_CODES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, usage: str, epilog: str) -> _Parser:
        description = f"{summary[0].upper()}{summary[1:]}."
        usage = " ".join(filter(None, ("sparsetr", name, usage, "[options]")))
        return subparsers.add_parser(name, help=summary, description=description, usage=usage, epilog=epilog)

    gallery = command("list", "list the gallery's problems and their parameters", "[NAME]", LIST_EXAMPLES)
    gallery.add_argument("name", nargs="?", metavar="NAME", help="show this problem only")

    problem_usage = "PROBLEM [--PARAMETER VALUE ...]"
    run_epilog = MODEL_FILE + RUN_EXAMPLES + EXIT_CODES
    run = command("run", "solve a gallery problem or a model file", problem_usage, run_epilog)
    check = command("check", "test a model's derivatives", problem_usage, MODEL_FILE + CHECK_EXAMPLES)
    for each in (run, check):
        each.add_argument("problem", metavar="PROBLEM", help=PROBLEM_HELP)
        each.set_defaults(parameters={})

    qp_usage = "(H c [--lower L] [--upper U] | FILE.qps)"
    qp = command("qp", "minimise c'x + x'Hx/2, from matrices or a QPS file", qp_usage, QP_EXAMPLES + EXIT_CODES)
    qp.add_argument("hessian", metavar="H", help="file with the symmetric matrix, or a whole QPS or MPS file")
    # With nargs="?", argparse would refuse an option between H and c.
    qp.add_argument(
        "linear", metavar="c", help="file with the linear term, unless H is a whole program"
    ).required = False
    qp.add_argument("--lower", metavar="L", help="a number or a file (default: -inf)")
    qp.add_argument("--upper", metavar="U", help="a number or a file (default: inf)")
    qp.add_argument("--triangle", action="store_true", help="H is stored as one triangle: mirror it")

    drive_usage = "--x0 X [--lower L] [--upper U] --dir JOB"
    drive = command(
        "drive", "minimise what a program computes, by running it", drive_usage, DRIVE_EXAMPLES + EXIT_CODES
    )
    drive.usage = f"{drive.usage} -- PROGRAM [ARGUMENT ...]"
    step = command("step", "do the same between batch jobs, a simulation at a time", "JOB", STEP_EXAMPLES)
    add_job_options(drive, step, number, count)
    ahead = command("compile", "compile the solver's loops now, so that no run has to", "", COMPILE_EXAMPLES)

    for each in (run, check, qp, drive, step):
        verb = "test at" if each is check else "start from"
        each.add_argument("--x0", metavar="X", help=f"{verb} this number, vector file, saved result or checkpoint")
        each.add_argument("--decimal-comma", action="store_true", help="read an ambiguous 1,234 as 1.234")
    for each in (run, qp, drive, step):
        solver = each.add_argument_group("solver")
        for keyword, flag in FLAGS.items():
            if each in (drive, step) and keyword in ("checkpoint", "resume"):  # The job's folder does that.
                continue
            parse: Any = {float: number, int: count}.get(flag.kind, str)
            solver.add_argument(flag_of(keyword), type=parse, metavar=flag.metavar, help=flag.help)
    for each in (gallery, run, check, qp, drive, step, ahead):
        _add_output_options(each, solves=each not in (gallery, check, ahead))
    return parser, {"run": run, "check": check}


def _add_output_options(parser: _Parser, *, solves: bool) -> None:
    group = parser.add_argument_group("output")
    if solves:
        group.add_argument(
            "-o", "--output", metavar="FILE", help="save the result (.npz), or x alone (.npy .txt .csv .mtx)"
        )
        group.add_argument("--plot", metavar="FILE", help="draw solution, active set and convergence")
        group.add_argument("-q", "--quiet", action="store_true", help="show no progress, only the summary")
    group.add_argument("--json", action="store_true", help="print one JSON object, and no more, on stdout")
    group.add_argument("--traceback", action="store_true", help="show the Python traceback of an error")
