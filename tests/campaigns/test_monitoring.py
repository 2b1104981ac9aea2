"""What is on, how busy the band is, and what has changed since an earlier run."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sktensorcart import OnlineCartographer, StructuredCPCartographer, from_db, map_campaign
from sktensorcart.campaigns.baseline import Baseline
from sktensorcart.cli import main
from sktensorcart.export.files import write_data
from sktensorcart.export.sources import Source
from sktensorcart.io import Campaign, ReadError
from tests.support.network_logs import write_logs
from tests.support.reports import read_report

N, F, T = 12, 16, 40
RNG = np.random.default_rng(0)
TURNS = np.linspace(0, 2 * np.pi, N, endpoint=False)
SENSORS = np.c_[np.cos(TURNS), np.sin(TURNS)] * np.tile([[500], [250]], (N // 2, 1))
PLACES = np.array([[300, 60], [-300, 100], [50, -330], [-40, 340]])
DISTANCES = np.linalg.norm(SENSORS[:, None] - PLACES, axis=2)
GAINS = 100 * (DISTANCES / 500) ** -3 * from_db(RNG.normal(0, 3, DISTANCES.shape))
SLOTS = np.arange(T)


def day(*devices, seed=1):
    """Record devices, each a place, its bins and its power in each slot, over a floor of 1."""
    power = np.ones((N, F, T))
    for place, bins, sent in devices:
        power[:, bins] += GAINS[:, place, None, None] * sent
    power *= np.random.default_rng(seed).gamma(100, 0.01, power.shape)
    times = np.datetime64("2025-03-01T08:30", "us") + SLOTS * np.timedelta64(2, "m")
    return Campaign(power, SENSORS, [f"s{n}" for n in range(N)], 1e8 + 1e5 * np.r_[:F], times, None)


LOW, MIDDLE, HIGH = slice(1, 3), slice(6, 8), slice(11, 13)
USUAL = (0, LOW, SLOTS < 30), (1, MIDDLE, SLOTS >= 10)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    write_data(folder, map_campaign(day(*USUAL, seed=0))._found)
    return folder


def statuses(mapped):
    rows = mapped.sources.sort_values("low_mhz", kind="stable")
    return list(zip(rows["status"], rows["earlier_source"].fillna(-1), strict=True))


@pytest.mark.parametrize("estimator", [StructuredCPCartographer(), OnlineCartographer()])
def test_a_carrier_whose_power_steps_is_on_throughout(estimator):
    sent = np.where(SLOTS % 20 < 3, 100.0, 1.0) * (SLOTS >= 8) * (SLOTS < 36)
    (row,) = map_campaign(day((0, LOW, sent)), estimator).sources.to_dict("records")
    assert row["duty_cycle"] == 0.7
    assert (row["first_heard"][11:], row["last_heard"][11:]) == ("08:46:00", "09:40:00")


def test_a_source_that_filled_the_band_from_the_first_slot_goes():
    mapped = map_campaign(day((0, slice(None), SLOTS < 15)), OnlineCartographer())
    assert mapped.tracks["slot"].max() == 14


def test_a_source_is_off_while_a_stronger_one_uses_its_channel():
    campaign = day((0, LOW, SLOTS < 10), (1, LOW, 30.0 * (SLOTS >= 20)))
    assert list(map_campaign(campaign).sources["duty_cycle"]) == [0.25, 0.5]


@pytest.mark.parametrize("estimator", [StructuredCPCartographer(), OnlineCartographer()])
def test_occupancy_is_the_share_of_readings_over_each_receivers_floor(estimator):
    campaign = day((0, LOW, (SLOTS >= 10) & (SLOTS < 25)))
    campaign.tensor[0] *= 5  # over the others' threshold, but not its own
    campaign.tensor[1, :, :5] = np.nan
    table = map_campaign(campaign, estimator).occupancy.set_index(["hour", "bin"])
    first, second = (table.loc[f"2025-03-01T{hour}:00:00"] for hour in ("08", "09"))
    assert list(first.loc[1]) == pytest.approx(
        [100.1, 60 / 175, 175, 5 / 15, 15, 5, np.nan], abs=1e-6, nan_ok=True
    )
    assert list(second["occupancy"]) == [0, 0.4, 0.4] + [0] * 13


def test_a_threshold_holds_for_every_receiver():
    campaign = day(*USUAL)
    masked = replace(campaign, tensor=np.ma.masked_invalid(campaign.tensor))
    table = map_campaign(masked, occupancy_threshold=25).occupancy
    above = campaign.tensor[:, :, 15:] > from_db(25)
    np.testing.assert_allclose(table["occupancy"][F:], above.mean(axis=(0, 2)), atol=1e-6)
    np.testing.assert_allclose(table["occupancy_any"][F:], above.any(axis=0).mean(axis=1))
    assert 0 < table["occupancy"].max() < table["occupancy_any"].max()


def test_without_a_floor_there_is_no_occupancy_and_without_times_no_hour():
    campaign = replace(day(*USUAL), times=np.full(T, np.datetime64("NaT", "us")))
    assert map_campaign(campaign, StructuredCPCartographer(noise_floor=0.0)).occupancy is None
    table = map_campaign(campaign).occupancy
    assert len(table) == F and table["hour"].isna().all() and table["occupancy"].max() == 0.75


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"occupancy_margin": 3, "occupancy_threshold": 0}, "not both"),
        ({"occupancy_margin": -1}, "from 0 to 500"),
        ({"occupancy_threshold": np.nan}, "must be in dB"),
        ({"baseline": "nowhere"}, "no sources.csv in nowhere"),
    ],
)
def test_wrong_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        map_campaign(day(), **options)


@pytest.mark.parametrize("estimator", [StructuredCPCartographer(), OnlineCartographer()])
def test_a_source_is_new_known_or_moved(earlier, estimator):
    today = day((2, LOW, SLOTS >= 20), (1, MIDDLE, 10.0 * (SLOTS >= 5)), (3, HIGH, SLOTS >= 30))
    mapped = map_campaign(today, estimator, baseline=earlier)
    assert statuses(mapped) == [("moved", 0), ("known", 1), ("new", -1)]
    assert mapped.gone.empty and estimator.earlier_floor is None


def test_a_second_device_on_a_known_channel_is_new_and_a_silent_one_is_gone(earlier):
    mapped = map_campaign(day((2, LOW, SLOTS < 15), (0, LOW, SLOTS >= 20)), baseline=earlier)
    assert sorted(statuses(mapped)) == [("known", 0), ("new", -1)]
    assert mapped.gone[["earlier_source", "low_mhz"]].to_numpy().tolist() == [[1, 100.55]]


def test_sensors_go_by_name_and_what_is_outside_the_band_has_not_gone(earlier):
    whole = day(*USUAL)
    today = replace(
        whole,
        tensor=whole.tensor[:1:-1, 4:],
        sensors=SENSORS[:1:-1],
        names=whole.names[:1:-1],
        frequencies=whole.frequencies[4:],
    )
    mapped = map_campaign(today, baseline=earlier)
    assert statuses(mapped) == [("known", 1)] and mapped.gone.empty


@pytest.mark.parametrize("estimator", [StructuredCPCartographer(), OnlineCartographer()])
@pytest.mark.parametrize("lost", [[], ["baseline.npz"]], ids=["today's", "an older release's"])
def test_the_earlier_floors_show_a_jammer_that_is_always_on(earlier, tmp_path, estimator, lost):
    shutil.copytree(earlier, tmp_path / "run", ignore=lambda *_: lost)
    mapped = map_campaign(day((2, slice(None), np.ones(T))), estimator, baseline=tmp_path / "run")
    (row,) = mapped.sources.to_dict("records")
    assert (row["status"], row["duty_cycle"], len(mapped.gone)) == ("new", 1, 2)
    assert row["high_mhz"] - row["low_mhz"] == pytest.approx(1.6)


def test_a_quiet_run_is_a_baseline_and_so_is_a_table_saved_by_a_spreadsheet(earlier, tmp_path):
    write_data(tmp_path, map_campaign(day())._found)
    assert statuses(map_campaign(day(*USUAL), baseline=tmp_path)) == [("new", -1)] * 2
    shutil.copytree(earlier, tmp_path, dirs_exist_ok=True)
    table = pd.read_csv(earlier / "sources.csv")[1:]
    table.to_csv(tmp_path / "sources.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert statuses(map_campaign(day(*USUAL), baseline=tmp_path)) == [("new", -1), ("known", 1)]


def test_a_baseline_that_cannot_be_compared_is_refused(earlier, tmp_path):
    shutil.copytree(earlier, tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match=r"Only one of .* has labels"):
        map_campaign(replace(day(), labels=list("abcdefghijklmnop")), baseline=tmp_path)
    with pytest.raises(ValueError, match="no frequencies"):
        map_campaign(replace(day(), frequencies=np.full(F, np.nan)), baseline=tmp_path)
    (tmp_path / "baseline.npz").write_bytes((earlier / "baseline.npz").read_bytes()[:300])
    with pytest.raises(ValueError, match=r"baseline\.npz is damaged"):
        map_campaign(day(), baseline=tmp_path)
    table = pd.read_csv(earlier / "sources.csv").rename(columns={"x": "latitude"})
    table.to_csv(tmp_path / "sources.csv", index=False)
    with pytest.raises(ReadError, match="it lacks x"):
        map_campaign(day(), baseline=tmp_path)


def test_labels_go_by_name_and_position():
    def tag(number, label, x):
        band = (np.nan,) * 3
        return Source(number, np.r_[x, 0.0], np.eye(2), band, [1], 0, "", 0, 1, label=label)

    before = Baseline([tag(0, "006", 0), tag(1, "AA:BB:CC:DD:EE:FF", 0), tag(2, "c", 0)], None)
    today = [tag(0, "aa:bb:cc:dd:ee:ff", 9), tag(1, "d", 0), tag(2, "006", 1)]
    told, gone = before.compare(today, np.full(3, np.nan))
    assert [(s.status, s.earlier) for s in told] == [("moved", 1), ("new", None), ("known", 0)]
    assert [source.label for source in gone] == ["c"]


def test_the_command_prints_and_reports_the_changes(tmp_path, capsys):
    out = tmp_path / "out"
    command = ["map", str(write_logs(tmp_path, day(*USUAL).tensor, SENSORS)), "--out", str(out)]
    assert main(command) == 0
    assert "status" not in (out / "sources.csv").read_text()
    write_logs(tmp_path, day(USUAL[1], (2, HIGH, SLOTS >= 20)).tensor, SENSORS)
    assert main([*command, "--baseline", str(out), "--occupancy-margin", "6"]) == 0
    printed = capsys.readouterr().out
    assert "known (was 1)" in printed and "1 new, 0 moved, 1 known, 1 gone" in printed
    features = json.loads((out / "sources.geojson").read_text())["features"]
    assert [each["properties"]["status"] for each in features] == ["known", "new"]
    assert list(pd.read_csv(out / "gone.csv")["earlier_source"]) == [0]
    page, data = (out / "report.html").read_text(), read_report(out / "report.html")[1]
    assert "15.6% are over 6 dB above" in page and "1 source of the baseline went unheard" in page
    assert data["occupancy"]["percent"] == [
        list(100 * pd.read_csv(out / "occupancy.csv").occupancy)
    ]
