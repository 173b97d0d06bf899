"""The scripts' input and output: the parser, Markdown tables, and rows saved in perf/out/."""

import argparse
import json
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

import numpy as np

PERF = Path(__file__).resolve().parent.parent
OUT = PERF / "out"


def output_path(name: str) -> Path:
    """A path under perf/out/, whose folder exists."""
    path = OUT / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def argument_parser(description: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)


def saved(name: str, keys: Container[str] | None = None) -> dict:
    """The rows that `save` has kept under `name`: all of them, or those with the given keys."""
    path = output_path(f"{name}.json")
    rows = json.loads(path.read_text()) if path.exists() else {}
    return {key: row for key, row in rows.items() if keys is None or key in keys}


def save(name: str, key: str, row: object) -> None:
    path = output_path(f"{name}.json")
    draft = path.with_suffix(".part")  # Another run may be reading the file.
    draft.write_text(json.dumps(saved(name) | {key: row}, indent=1))
    draft.replace(path)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as it arrives. Floats get three digits, and None a dash."""
    print("", _line(header), "|---" * len(header) + "|", sep="\n", flush=True)
    for row in rows:
        print(_line(row), flush=True)
    print()


def geometric_mean(values: Sequence[float]) -> float | None:
    return float(np.exp(np.mean(np.log(values)))) if len(values) else None


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(_cell(value) for value in cells) + " |"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "-" if value is None else str(value)
