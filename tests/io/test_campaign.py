"""Receivers are joined on one grid, with the right values in the right cells."""

import sys
import tracemalloc
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import from_db, to_db
from sktensorcart.exceptions import TooLargeError
from sktensorcart.io import Projection, read_campaign, read_sweep

pd = pytest.importorskip("pandas")
pyproj = pytest.importorskip("pyproj")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

NOON = np.datetime64("2024-06-01T12:00:00")
POWER = np.arange(1.0, 49.0).reshape(8, 6) * 1e-6


def rtl_power(power=POWER, seconds=None, first=100e6, step=1000, start=NOON):
    """Return a log whose first bin is centred on `first`."""
    seconds = 10 * np.arange(power.shape[1]) if seconds is None else seconds
    span = f"{first:.0f}, {first + step * len(power):.0f}, {step:.2f}, 16"
    return "".join(
        f"{str(start + int(second)).replace('T', ', ')}, {span}, "
        + ", ".join(f"{level:.9f}" for level in to_db(np.r_[sweep, sweep[-1]]))
        + "\n"
        for second, sweep in zip(seconds, power.T, strict=True)
    )


def network(folder, *logs, **columns):
    names = [f"rx{n}" for n in range(len(logs))]
    for name, log in zip(names, logs, strict=True):
        (folder / f"{name}.log").write_text(log)
    table = {"name": names, "x": range(len(logs)), "y": 0, "file": [f"{n}.log" for n in names]}
    pd.DataFrame(table | columns).to_csv(folder / "sensors.csv", index=False)
    return folder / "sensors.csv"


def long_table(folder, rows, header="time,sensor,frequency,power_db", **options):
    (folder / "s.csv").write_text("name,x,y\na,0,0\nb,1,1\n")
    (folder / "r.csv").write_text("\n".join([header, *(",".join(map(str, r)) for r in rows)]))
    return read_campaign(folder / "s.csv", folder / "r.csv", **options)


@pytest.mark.parametrize("count", [1, 3])
def test_logs_on_one_grid_are_unchanged(tmp_path, count):
    logs = [rtl_power(POWER * (n + 1), [0, 10, 11, 25, 900, 10**7]) for n in range(count)]
    campaign = read_campaign(network(tmp_path, *logs))
    for n in range(count):
        sweep = read_sweep(tmp_path / f"rx{n}.log")
        assert_array_equal(campaign.tensor[n], sweep.power)
        assert_array_equal(campaign.frequencies, sweep.frequencies)
        assert_array_equal(campaign.times, sweep.times)
    assert campaign.projection is None


def test_missing_sweeps_and_bins_are_gaps(tmp_path):
    partial = rtl_power(POWER[4:, [1, 2, 4]], [10, 20, 40], first=100.004e6)
    campaign = read_campaign(network(tmp_path, rtl_power(), partial))
    expected = np.array([POWER, POWER])
    expected[1, :4] = expected[1, :, [0, 3, 5]] = np.nan
    assert_allclose(campaign.tensor, expected)


def test_fine_receiver_is_averaged_in_linear_power_onto_the_coarse_one(tmp_path):
    means = POWER.reshape(4, 2, 3, 2).mean(axis=(1, 3))
    coarse = rtl_power(means, [0, 20, 40], first=100.0005e6, step=2000)
    campaign = read_campaign(network(tmp_path, rtl_power(), coarse))
    assert_allclose(campaign.tensor, [means, means])
    assert_array_equal(campaign.frequencies, 100.0005e6 + 2000 * np.arange(4))
    assert_array_equal(campaign.times, NOON + np.array([0, 20, 40]))


def test_bins_that_straddle_an_edge_count_by_their_overlap(tmp_path):
    campaign = read_campaign(network(tmp_path, rtl_power(), rtl_power(first=100.00025e6)))
    assert_allclose(campaign.tensor[0], POWER)
    assert_allclose(campaign.tensor[1, 1:], 0.75 * POWER[1:] + 0.25 * POWER[:-1])


@pytest.mark.parametrize("seconds", [[1, 9, 21, 31, 39, 49], [4, 14, 25, 35, 44, 54]])
def test_jitter_neither_doubles_nor_empties_slots(tmp_path, seconds):
    campaign = read_campaign(network(tmp_path, rtl_power(), rtl_power(seconds=seconds)))
    assert_allclose(campaign.tensor, [POWER, POWER])


MAKES = st.tuples(
    st.sampled_from([500, 1000, 1300, 4000]),  # bin width
    st.integers(-900, 900),  # tuning
    st.sampled_from([2, 5, 7, 10]),  # seconds a sweep
    st.integers(0, 9),  # late start
)


@given(st.lists(MAKES, min_size=1, max_size=3))
def test_any_makes_see_a_ramp_in_the_same_place(tmp_path_factory, makes):
    def ramp(hertz, seconds):
        return 1e-6 * (10 + (hertz[:, None] - 1e8) / 1000 + seconds / 10)

    logs = []
    for width, tuning, step, late in makes:
        hertz = 1e8 + tuning + width * np.arange(24_000 // width // 2 * 2)
        seconds = np.arange(late, 100, step)
        logs.append(rtl_power(ramp(hertz, seconds), seconds, hertz[0], width))
    campaign = read_campaign(network(tmp_path_factory.getbasetemp(), *logs))
    expected = ramp(campaign.frequencies, (campaign.times - NOON) / np.timedelta64(1, "s"))
    widest, _, longest, _ = np.max(makes, axis=0)
    assert np.nanmax(np.abs(campaign.tensor - expected)) <= 1e-6 * (widest / 2000 + longest / 10)
    assert np.isnan(campaign.tensor).mean() < 0.35


def test_time_zones_and_gains(tmp_path):
    logs = [rtl_power(start=NOON + hours * 3600) for hours in (2, -6)]
    table = network(tmp_path, *logs, timezone=["Europe/Berlin", ""], gain_db=[10, None])
    campaign = read_campaign(table, timezone="-06:00")
    assert_allclose(campaign.tensor, [POWER / 10, POWER])
    assert campaign.utc
    assert campaign.times[0] == NOON
    with pytest.raises(ValueError, match=r"'rx1'.*unknown time zone"):
        read_campaign(table)


def test_selection_and_coarsening(tmp_path):
    campaign = read_campaign(
        network(tmp_path, rtl_power(), rtl_power()),
        band=(100.002e6, 100.005e6),
        period=("2024-06-01 12:00:10", NOON + 50),
        bin_width=2000,
        slot=timedelta(seconds=20),
    )
    assert_allclose(campaign.tensor[1], POWER[2:6, 1:5].reshape(2, 2, 2, 2).mean(axis=(1, 3)))
    assert_array_equal(campaign.frequencies, [100.0025e6, 100.0045e6])
    assert_array_equal(campaign.times, NOON + np.array([10, 30]))


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ({"start": np.datetime64("1970-01-01T00:00:07")}, "clock of 'rx1' in .*rx1.log.*1970"),
        ({"seconds": [-int(NOON.astype(int)), 10, 20, 30, 40, 50]}, "clock of 'rx1'.*1970"),
        ({"start": NOON + 3600}, "share no time: 'rx1'.*13:00:00"),
        ({"first": 433e6}, "share no band: 'rx1'.*433"),
    ],
)
def test_the_receiver_at_fault_is_named(tmp_path, odd, message):
    with pytest.raises(ValueError, match=message):
        read_campaign(network(tmp_path, rtl_power(), rtl_power(**odd), rtl_power()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (100, 101)}, "No readings lie in the band.*Hz"),
        ({"band": (2, 1)}, "band should"),
        ({"period": ("2025-01-01", None)}, "No readings lie in the period"),
        ({"period": ("2024-06-01T12:00Z", None)}, "period has a UTC offset"),
        ({"period": ("noon", None)}, "period should"),
        ({"bin_width": 10}, "only be made wider"),
        ({"bin_width": np.nan}, "bin_width should"),
        ({"slot": 0}, "slot should"),
        ({"unit": "volts"}, "unit should"),
        ({"encoding": "morse"}, "encoding should"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        read_campaign(network(tmp_path, rtl_power()), **options)


@pytest.mark.parametrize(("file", "cause"), [("gone.log", "not a file"), ("./rx0.log", "repeats")])
def test_wrong_log_paths(tmp_path, file, cause):
    with pytest.raises(ValueError, match=f"sensors.csv, line 3: .*{cause}"):
        read_campaign(network(tmp_path, rtl_power(), rtl_power(), file=["rx0.log", file]))


@given(st.randoms(use_true_random=False), st.sampled_from([None, 30]))
def test_long_table_in_any_order_with_rows_missing(tmp_path_factory, random, slot):
    hertz, seconds = [2412, 2437, 5180], [0, 3, 4, 70, 10**7]
    cells = list(np.ndindex(2, 3, 5))
    random.shuffle(cells)
    expected, rows = np.full((2, 3, 5), np.nan), []
    for n, f, t in cells:
        if f == 0 or t == 0 or random.random() < 0.6:
            expected[n, f, t] = from_db(level := random.randint(-90, -30))
            rows.append((NOON + seconds[t], "ab"[n], hertz[f], level))
    folder = tmp_path_factory.getbasetemp()
    campaign = long_table(folder, rows, "Time,Sensor,Frequency (MHz),RSSI", slot=slot)
    if slot:
        expected = np.dstack([np.nanmean(expected[..., :3], axis=2), expected[..., 3:]])
    assert_allclose(campaign.tensor, expected)
    assert_array_equal(campaign.frequencies, np.array(hertz) * 1e6)


def test_long_table_with_a_clock_for_each_sensor(tmp_path):
    rows = [(NOON + 10 * t + 2 * n, "ab"[n], 1e8, -t) for t in range(4) for n in range(2)]
    assert_allclose(to_db(long_table(tmp_path, rows).tensor[:, 0]), [[0, -1, -2, -3]] * 2)


def test_hour_that_comes_twice_in_a_table_sorted_by_frequency(tmp_path):
    clock = ["01:40", "02:00", "02:20", "02:40", "02:00", "02:20", "02:40", "03:00"]
    rows = [
        (f"2024-10-27 {time}", name, hertz, -t)
        for name in "ab"
        for hertz in (1e8, 2e8)
        for t, time in enumerate(clock)
    ]
    campaign = long_table(tmp_path, rows, timezone="Europe/Berlin")
    assert_array_equal(campaign.times, np.datetime64("2024-10-26T23:40") + 20 * np.arange(8))
    assert_allclose(to_db(campaign.tensor), np.broadcast_to(-np.arange(8), (2, 2, 8)))


def test_repeats_strangers_and_silent_sensors_are_reported(tmp_path):
    rows = [(NOON, "a", 1e8, 0), (NOON, "a", 1e8, 10), (NOON, "c", 1e8, 0)]
    with pytest.warns(UserWarning) as caught:
        campaign = long_table(tmp_path, rows)
    assert_allclose(campaign.tensor.ravel(), [5.5, np.nan])
    parts = ["line 4: left out the readings of 'c'", "line 3: repeats", "no readings for 'b'"]
    assert all(part in str(w.message) for part, w in zip(parts, caught, strict=True))


def test_too_large_is_refused_before_allocating(tmp_path):
    rows = [(1_700_000_000 + i, "a", 10**8 + i, -50) for i in range(16_000)]
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match="2 x 16,000 x 16,000"):
            long_table(tmp_path, rows)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_powder_comes_through_row_for_row(data_dir):
    folder = data_dir / "powder"
    campaign = read_campaign(folder / "sensors.csv", folder / "readings.csv")
    table = pd.read_csv(folder / "readings.csv", parse_dates=["time"])
    assert_allclose(to_db(campaign.tensor[:, 0]), table[campaign.names].to_numpy().T, rtol=1e-12)
    assert_array_equal(campaign.times, table["time"].to_numpy())
    assert_array_equal(campaign.frequencies, [np.nan])
    degrees = pd.read_csv(folder / "sensors.csv")[["latitude", "longitude"]].to_numpy().T
    assert_allclose(campaign.projection.to_latlon(campaign.sensors), degrees, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("north", "east"),
    [
        ([40.7, 40.71], [-111.8, -111.82]),
        ([-17, -17.01], [179.99, -179.99]),
        ([89.99] * 2, [0, 170]),
    ],
)
def test_projection_keeps_distances(north, east):
    projection = Projection.around(north, east)
    xy = projection.to_xy(north, east)
    distance = pyproj.Geod(ellps="WGS84").inv(east[0], north[0], east[1], north[1])[2]
    assert_allclose(np.linalg.norm(xy[1] - xy[0]), distance, rtol=1e-6)
    assert np.abs(xy).max() < distance
    assert_allclose(projection.to_latlon(xy), [north, east], atol=1e-6)


def test_projection_shapes_and_errors():
    projection = Projection(10, 20)
    assert_array_equal(np.sign(projection.to_xy(9, 21)), [1, -1])
    assert projection.to_xy(np.zeros((4, 1)), np.zeros(3)).shape == (4, 3, 2)
    assert projection.to_latlon(np.empty((0, 2)))[0].shape == (0,)
    assert np.isnan(projection.to_xy([np.nan], [20])).all()
    with pytest.raises(ValueError, match="swapped"):
        projection.to_xy(-111, 40)


@pytest.mark.parametrize("module", ["pandas", "pyproj"])
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, module):
    table = network(tmp_path, rtl_power(), lat=[1], lon=[2])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"{module}.*pip install.*\[io\]"):
        read_campaign(table)
