"""Wide, narrow and overlapping bins lie where their writers mean them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import from_db
from sktensorcart.io import read_campaign
from sktensorcart.io.sweeps.writers import RowSettings, bin_centres
from tests.support.sweep_logs import (
    HOP_ORDER,
    START,
    at,
    fftw_hop,
    hackrf_record,
    hackrf_row,
    keenerd_row,
    read,
    rtl_power_row,
)


def campaign_of(folder, **logs):
    for name, rows in logs.items():
        (folder / name).write_text("".join(rows))
    table = "".join(f"{name},{n},0,{name}\n" for n, name in enumerate(logs))
    (folder / "sensors.csv").write_text("name,x,y,file\n" + table)
    return read_campaign(folder / "sensors.csv")


@pytest.mark.parametrize("step", [1e6, 2e6])
def test_wide_bins_of_both_rtl_powers_agree(tmp_path, step):
    osmocom, keenerd = (
        [write(at(t), 144e6 + k * step, step, [-20 - k]) for t in (0, 5) for k in range(3)]
        for write in (rtl_power_row, keenerd_row)
    )
    campaign = campaign_of(tmp_path, a=osmocom, b=keenerd)
    assert_array_equal(campaign.frequencies, 144e6 + step * np.array([0.5, 1.5, 2.5]))
    assert_array_equal(campaign.tensor[0], campaign.tensor[1])


@pytest.mark.parametrize("percent", [10, 15, 20, 25, 30, 50, 60])
@pytest.mark.parametrize("length", [2**13, 2**15, 2**17])
def test_narrow_cropped_bins(percent, length):
    crop = percent / 100
    for rate in np.random.default_rng(percent).integers(1_000_000, 2_800_000, 5):
        step, kept = rate / length, length - 2 * int(length * crop / 2)
        half = int(step * int(length * (1 - crop)) / 2)
        row = RowSettings(1e8 - half, 1e8 + half, round(step, 2), 9, kept + 1, False)
        true = 1e8 + (np.arange(kept) - kept / 2) * step
        assert np.abs(bin_centres(row, "rtl_power") - true).max() < 0.15 * step


def hackrf_hops(tunings):
    return [1e6 * (tuning + 5 * hop) for tuning in tunings for hop in HOP_ORDER]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("tunings", "n_sweeps"),
    [
        ([400, 420, 430], 1),
        ([400, 420, 430], 4),
        ([410, 400], 4),  # the first hop comes twice
        ([400, 420, 420, 440], 2),  # a whole tuning does
        ([420, 400, 420, 440], 4),  # and it is the first
        ([400, 405, 410], 3),
        ([400, 440, 420], 3),  # no overlap
    ],
)
def test_overlapping_hackrf_ranges(tmp_path, tunings, n_sweeps, binary):
    lows = hackrf_hops(tunings)
    rows = [
        hackrf_record(low, [-k - t]) if binary else hackrf_row(at(t + k / 100), low, [-k - t])
        for t in range(n_sweeps)
        for k, low in enumerate(lows)
    ]
    power = from_db(-np.add.outer(np.arange(len(lows)), np.arange(n_sweeps)))
    expected = [power[np.equal(lows, low)].mean(axis=0) for low in np.unique(lows)]
    assert_allclose(read(tmp_path, rows).power, expected)


@pytest.mark.parametrize("lost", [0, 5, 12, 17, 20, 22, 47])
def test_overlapping_hackrf_ranges_with_a_lost_row(tmp_path, lost):
    rows = [hackrf_row(at(t), low, [-t]) for t in range(4) for low in hackrf_hops([400, 420, 430])]
    sweep = read(tmp_path, rows[:lost] + rows[lost + 1 :])
    assert sweep.times.tolist() == [at(t) for t in range(4)]
    assert np.isnan(sweep.power).sum() <= 1
    assert_allclose(np.nanmin(sweep.power, axis=0), np.nanmax(sweep.power, axis=0))


@pytest.mark.parametrize(
    "sweeps",
    [
        [[400, 420], [400, 420, 440], [400, 440], [400, 420, 440]],
        [[400, 420, 440], [420, 440]],
        [[400, 420, 440], [420, 440], [400, 420, 440]],
        [[400, 420], [400, 420], [410, 430], [410, 430], [410, 430]],
    ],
)
def test_restarts_and_lost_tunings_are_no_overlap(tmp_path, sweeps):
    rows = [
        hackrf_row(at(t), low, [-1]) for t, own in enumerate(sweeps) for low in hackrf_hops(own)
    ]
    assert read(tmp_path, rows).times.tolist() == [at(t) for t in range(len(sweeps))]


def test_overlapping_fftw_hops_keep_their_bin_width(tmp_path):
    def log(low):
        hops = [(t, low + shift) for t in (0, 10) for shift in (0, 30_400)]
        return [fftw_hop(at(t), start, 1000, [-50] * 100) for t, start in hops]

    assert read(tmp_path, log(1e8)).bin_width == pytest.approx(1000)
    campaign = campaign_of(tmp_path, a=log(1e8), b=log(1e8 + 1300))
    assert_allclose(np.diff(campaign.frequencies), 1000)
    assert np.isnan(campaign.tensor).mean() < 0.02
    assert_allclose(campaign.tensor[~np.isnan(campaign.tensor)], 1e-5)
    assert campaign.times[0] == START
