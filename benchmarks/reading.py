"""Time read_sweep against pandas.read_csv on the same text logs, and measure its peak memory.

Run as ``python benchmarks/reading.py [--megabytes 20 200] [--repeats 3]``. It prints the table
of docs/speed.md.
"""

import argparse
import tempfile
import time
import tracemalloc
from datetime import datetime, timedelta
from functools import partial
from itertools import count, cycle
from pathlib import Path

import numpy as np
import pandas as pd

from sktensorcart.io import read_sweep

START = datetime(2024, 3, 5)


def noise_rows(n_values):
    """Return an endless supply of rows of dB, as lists of text."""
    decibels = np.random.default_rng(0).normal(-50, 8, (211, n_values))
    return cycle([[f"{value:.2f}" for value in row] for row in decibels])


def rtl_power_sweeps():
    """Eight hops of 1,024 bins."""
    rows = noise_rows(1024)
    for sweep in count():
        stamp = f"{START + timedelta(seconds=sweep):%Y-%m-%d, %H:%M:%S}"
        for low, values in zip(range(88_000_000, 108_480_000, 2_560_000), rows, strict=False):
            settings = f"{low}, {low + 2_560_000}, 2500.00, 96"
            yield f"{stamp}, {settings}, {', '.join(values)}, {values[-1]}\n"


def hackrf_sweeps():
    """1,200 rows of 5 bins, with a new time in every pair of rows."""
    rows = noise_rows(5)
    for pair in count():
        stamp = (START + timedelta(microseconds=1237 * pair)).isoformat(" ", "microseconds")
        first = 20_000_000 * (pair % 600 // 2) + 5_000_000 * (pair % 2)
        for low in (first, first + 10_000_000):
            settings = f"{low}, {low + 5_000_000}, 1000000.00, 20"
            yield f"{stamp.replace(' ', ', ')}, {settings}, {', '.join(next(rows))}\n"


def fftw_sweeps():
    """One hop of 1,024 bins, a line each."""
    rows = noise_rows(1024)
    frequencies = [f"{1419405750 + 1953.125 * k:.9g}" for k in range(1024)]
    for sweep in count():
        pairs = "\n".join(map(" ".join, zip(frequencies, next(rows), strict=True)))
        yield f"# Acquisition start: {START + timedelta(seconds=sweep)} UTC\n{pairs}\n\n\n"


LOGS = {
    "rtl_power, 1,024 bins a row": (rtl_power_sweeps, {}),
    "hackrf_sweep, 5 bins a row": (hackrf_sweeps, {}),
    "rtl_power_fftw, 1 bin a line": (fftw_sweeps, {"sep": " ", "comment": "#"}),
}


def write_log(path, pieces, megabytes):
    with path.open("w") as file:
        remaining = megabytes * 1e6
        while remaining > 0:
            remaining -= file.write(next(pieces))


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def numbers_by_loadtxt(path, options):
    """Only parse the numbers, with NumPy's fastest reader: the best that one built on it can do."""
    if options:
        return np.loadtxt(path)
    with path.open() as file:
        n_fields = file.readline().count(",") + 1
    return np.loadtxt(path, delimiter=",", comments=None, usecols=range(6, n_fields))


def peak_and_result_bytes(path):
    tracemalloc.start()
    result = read_sweep(path).power.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, nargs="+", default=[20, 200])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| Log | File | `read_sweep` | `np.loadtxt` | Result | Peak memory |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log"
        for name, (pieces, options) in LOGS.items():
            readers = partial(read_sweep, path), partial(pd.read_csv, path, header=None, **options)
            readers += (partial(numbers_by_loadtxt, path, options),)
            for megabytes in arguments.megabytes:
                write_log(path, pieces(), megabytes)
                read_sweep(path)  # warm up
                runs = [[seconds(reader) for reader in readers] for _ in range(arguments.repeats)]
                ours, theirs, numpy = np.min(runs, axis=0)
                peak, result = peak_and_result_bytes(path)
                print(
                    f"| {name} | {megabytes:g} MB | {theirs / ours:.2f} | {theirs / numpy:.2f} | "
                    f"{result / 1e6:.0f} MB | {peak / 1e6:.0f} MB |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
