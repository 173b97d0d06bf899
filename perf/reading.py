"""The time to read a vector of a million rows that pandas wrote, beside `pandas.read_csv`."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from sparsetr.cli.readers.arrays import read_vector

# For each form: the options of `to_csv`, which are those of `read_csv` too.
FORMS = {"default": {}, "tabs": {"sep": "\t"}, "decimal commas": {"sep": ";", "decimal": ","}}


def least_time(read: Callable[[], object], repeats: int) -> float:
    """In seconds of the processor."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    values = np.random.default_rng(0).normal(size=arguments.rows)
    print("| form | pandas, s | sparsetr, s | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "c.csv")
        for form, options in FORMS.items():
            pd.Series(values).to_csv(path, **options)
            assert np.array_equal(read_vector(path, values.size), values)
            theirs = least_time(partial(pd.read_csv, path, **options), arguments.repeats)
            ours = least_time(partial(read_vector, path, values.size), arguments.repeats)
            print(f"| {form} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main()
