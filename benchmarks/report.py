"""Write and open the report of 50 sensors, 2,000 bins and 10,000 slots. It needs chromium.

The recording is 4 GB of float32 on disk. To save time the model is fitted to its first 100 slots,
whose activity then repeats with fresh noise.
"""

import argparse
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
from _scoring import print_table, range_cell
from playwright.sync_api import sync_playwright

from sktensorcart import StructuredCPCartographer
from sktensorcart.export import write_report
from sktensorcart.io import Campaign

N, F, T, FITTED = 50, 2000, 10_000, 100


def record(path: Path, n_sources: int) -> Campaign:
    """Simulate stations of three bins, each on for a third of every 100 slots."""
    rng = np.random.default_rng(0)
    sensors, places = rng.uniform(0, 1000, (N, 2)), rng.uniform(0, 1000, (n_sources, 2))
    gains = np.linalg.norm(sensors[:, None] - places, axis=2) ** -2.5
    spectra = np.abs(np.arange(F)[:, None] - np.linspace(10, F - 10, n_sources).round()) < 2
    activity = (np.arange(T)[:, None] + rng.integers(FITTED, size=n_sources)) % FITTED < 33
    noise = rng.gamma(16, 1 / 16, (F + N, T)).astype(np.float32)
    tensor = np.lib.format.open_memmap(path, "w+", np.float32, (N, F, T))
    for n in range(N):
        clean = (spectra * gains[n]).astype(np.float32) @ activity.T.astype(np.float32) + 1e-8
        tensor[n] = clean * np.roll(noise[n : n + F], 37 * n, axis=1)
    times = np.datetime64("2025-06-01", "us") + np.timedelta64(10, "s") * np.arange(T)
    names = [f"rx{n}" for n in range(N)]
    return Campaign(tensor, sensors, names, 88e6 + 1e4 * np.arange(F), times, None)


def time_in_browser(path: Path) -> tuple[float, float]:
    """Return the seconds until the page is drawn, and until a chosen source is."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("main[aria-busy=false]")
        opened = perf_counter()
        page.select_option("#source", "1")
        page.wait_for_selector("main[aria-busy=false]")
        return opened - start, perf_counter() - opened


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=100)
    parser.add_argument("--keep", type=Path, help="where to leave the report")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        campaign = record(Path(folder) / "Y.npy", options.sources)
        first = np.array(campaign.tensor[:, :, :FITTED])
        model = StructuredCPCartographer(eta=2.5).fit(first, sensors=campaign.sensors)
        activity = np.tile(model._result.activity, (T // FITTED, 1))
        model._result = replace(model._result, activity=activity)
        path = (options.keep or Path(folder) / "report.html").resolve()
        write_report(model, campaign, path)
        opened, shown = np.transpose([time_in_browser(path) for _ in range(3)])
        size = f"{path.stat().st_size / 1e6:.0f} MB"
        row = [*(f"{n:,}" for n in (N, F, T, model.rank_)), size, f"{range_cell(opened, '.0f')} s"]
        print_table(("Sensors", "Bins", "Slots", "Sources", "File", "Opens in"), [row])
        print(f"A chosen source is shown in {range_cell(shown, '.1f')} s.")


if __name__ == "__main__":
    main()
