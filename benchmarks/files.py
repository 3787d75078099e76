"""`read_samples` against pandas and pyarrow on clean, synthetic CSV files of four columns.

Usage: python benchmarks/files.py [ROWS ...]. Each reading has a process of its own. Linux only.
"""

import io
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

import pandapower_risk as ppr

READERS = {
    "read_samples": ppr.read_samples,
    "pandas": pd.read_csv,
    "pyarrow": lambda path: pyarrow.csv.read_csv(path).to_pandas(),
}
REPEATS, DISTINCT_ROWS = 3, 100_000


def write(path, rows):
    text = io.StringIO()
    np.savetxt(text, np.random.default_rng(0).uniform(0, 100, (DISTINCT_ROWS, 4)), "%.2f", ",")
    with path.open("w") as file:
        file.write("a,b,c,d\n")
        file.writelines([text.getvalue()] * (rows // DISTINCT_ROWS))


def measure(name, path):
    """CPU seconds, and the MB that the reading adds to the process's peak."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    READERS[name](path)
    return time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def main(sizes):
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool,
    ):
        for rows in sizes:
            write(path := Path(folder) / "samples.csv", rows)
            for name in READERS:
                seconds, memory = np.array([pool.apply(measure, (name, path)) for _ in range(REPEATS)]).T
                print(
                    f"{rows:>10,} rows  {name:12}  {seconds.min():.2f} to {seconds.max():.2f} s  {memory.max():.0f} MB"
                )


if __name__ == "__main__":
    main([int(rows) for rows in sys.argv[1:]] or [1_000_000, 10_000_000])
