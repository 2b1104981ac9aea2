"""The time until the package is of use, as a multiple of ``import sklearn.decomposition``."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from _scoring import print_table

YARDSTICK = "-c", "import sklearn.decomposition"
DEMO = "-m", "sktensorcart", "demo", "--out", "demo"
IMPORT = "from sktensorcart import StructuredCPCartographer"
STEPS = {
    "`sktensorcart map --help`": ("-m", "sktensorcart", "map", "--help"),
    f"`{IMPORT}`": ("-c", IMPORT),
    "The first `sktensorcart demo`": DEMO,
    "The second": DEMO,
}
ALONE = "The first, with no second core"


def seconds(arguments: tuple[str, ...], folder: str, **variables: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "loops"))} | variables
    start = perf_counter()
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return perf_counter() - start


def one_install() -> list[float]:
    """Take the steps in turn, starting with no compiled loop."""
    with TemporaryDirectory() as folder:
        times = [seconds(each, folder) for each in (YARDSTICK, *STEPS.values())]
    with TemporaryDirectory() as folder:
        return [*times, seconds(DEMO, folder, LOKY_MAX_CPU_COUNT="1")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    yardstick, *times = np.median([one_install() for _ in range(parser.parse_args().repeats)], 0)
    rows = zip([*STEPS, ALONE], times, strict=True)
    print_table(
        ("With no loop compiled yet", "Time, over `import sklearn.decomposition`"),
        ([name, f"{time / yardstick:.2f}"] for name, time in rows),
    )


if __name__ == "__main__":
    main()
