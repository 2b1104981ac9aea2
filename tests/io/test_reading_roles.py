"""The columns of readings are told by their content, and transmitters are kept apart."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktensorcart import to_db
from sktensorcart.io import read_campaign, read_route
from tests.io.following.test_following import Follower, append, trickle
from tests.io.test_fuzz import EDITS, FUZZ, damaged, result_or_none
from tests.support.reading_tables import (
    DB,
    EXPORTS,
    OTHER_DB,
    SENSORS,
    TIMES,
    rows,
    table,
    two_tags,
    wide,
)
from tests.support.route_tables import HEADER, drive, levels, write

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*(left out|Waiting|header|no row)"
)


def read(folder, text, sensors=SENSORS, **options):
    (folder / "sensors.csv").write_text(sensors)
    (folder / "readings.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_campaign(folder / "sensors.csv", folder / "readings.csv", **options)


def assert_holds(campaign, *bins):
    assert_allclose(to_db(campaign.tensor), np.stack(bins, axis=1))
    assert_array_equal(campaign.times, TIMES)


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_read_like_the_plain_table(tmp_path, name):
    for text in (EXPORTS[name], ("Exported today\n\n" + EXPORTS[name]).upper().encode("utf-16")):
        campaign = read(tmp_path, text)
        assert_holds(campaign, DB)
        assert campaign.labels is None


def test_a_word_for_no_reading_is_a_gap(tmp_path):
    campaign = read(tmp_path, EXPORTS["home assistant"].replace("-64", "unavailable"))
    assert_holds(campaign, np.where(DB == -64, np.nan, DB))


def test_the_campaign_says_what_was_taken(tmp_path):
    taken = read(tmp_path, EXPORTS["influx 1"]).columns
    assert taken == {"time": "time", "sensor": "host", "level": "value"}


@pytest.mark.parametrize(
    ("header", "form", "role", "heading"),
    [
        ("time,a,b,rssi", "{time},{name},{other},{level}", "sensor", "a"),
        ("time,node,a,b", "{time},{name},{level},-9{t}", "level", "a"),
        ("a,b,node,rssi", "{time},2025-04-01 00:00:0{t},{name},{level}", "time", "a"),
    ],
)
def test_two_readings_are_refused_with_what_settles_them(tmp_path, header, form, role, heading):
    lines = rows(form, other="@")
    text = table(header, [x.replace("@", ("barn", "shed")[k % 2]) for k, x in enumerate(lines)])
    with pytest.raises(ValueError, match=re.escape(f"columns={{'{role}': '{heading}'}}")):
        read(tmp_path, text)
    assert_holds(read(tmp_path, text, columns={role: heading}), DB)


def test_a_count_is_not_taken_for_sensors_with_numbers_for_names(tmp_path):
    sensors = "name,x,y\n0,0,0\n1,9,0\n2,0,9\n3,9,9\n"
    text = table("id,time,seq,anchor,rssi", rows("{row},{time},{t},{n},{level}"))
    assert_holds(read(tmp_path, text, sensors), DB)
    with pytest.raises(ValueError, match="the sensor could be any of 'seq', 'foo'"):
        read(tmp_path, text.replace("anchor", "foo"), sensors)


def test_a_stranger_is_not_taken_for_the_sensor_in_its_name(tmp_path):
    text = table("time,entity,value", rows("{time},{slug}_rssi,{level}"))
    with pytest.warns(UserWarning, match="left out the readings of 'shed_2_rssi'"):
        assert_holds(read(tmp_path, text + f"{TIMES[0]},shed_2_rssi,-30\n"), DB)


@pytest.mark.parametrize(
    "heading", ["tag", "MAC", "Device ID", "dev_eui", "Beacon Name", "ids.device_id"]
)
def test_each_label_is_a_bin(tmp_path, heading):
    campaign = read(tmp_path, two_tags(heading))
    assert campaign.labels == ["keys", "cat"] and np.isnan(campaign.frequencies).all()
    assert_holds(campaign, DB, OTHER_DB)
    assert_holds(read(tmp_path, two_tags(heading), label="cat"), OTHER_DB)
    with pytest.raises(ValueError, match="no reading has the label 'dog'"):
        read(tmp_path, two_tags(heading), label="dog")


def test_labels_of_a_wide_table_and_addresses_under_any_heading(tmp_path):
    first, second = (
        wide("{}", db, "time,beacon", "{}," + tag) for db, tag in ((DB, "a"), (OTHER_DB, "b"))
    )
    assert_holds(read(tmp_path, first + second), DB, OTHER_DB)
    addresses = ["02:00:00:00:00:0A", "02:00:00:00:00:0B"]
    text = two_tags("Quelle", *addresses).replace("0A,-6", "0a,-6")
    assert read(tmp_path, text).labels == addresses


@pytest.mark.parametrize("tags", [("keys", "cat"), (7, 12)])
@pytest.mark.parametrize("together", [True, False])
def test_labels_under_an_unknown_heading_are_not_averaged(tmp_path, tags, together):
    text = two_tags("Ding", *tags)
    if not together:
        text = re.sub(rf"0(,[^,]+,{tags[1]},)", r"3\1", text)
    with pytest.raises(ValueError, match=r"columns=\{'label': 'Ding'\}"):
        read(tmp_path, text)
    assert_holds(read(tmp_path, text, columns={"label": "Ding"}, slot=10), DB, OTHER_DB)
    with warnings.catch_warnings(action="ignore"):
        assert read(tmp_path, text, columns={"label": None}).labels is None


def test_tags_that_differ_by_little_more_than_fading_are_noticed(tmp_path):
    rng = np.random.default_rng(0)
    lines = ["time,node,Ding,rssi"]
    for t, (n, tag) in enumerate(rng.integers(2, size=(1000, 2))):
        level = -60 - 5 * (n == tag) + 3 * rng.normal()
        lines += [f"{TIMES[0] + t},{['attic', 'shed'][n]},{tag},{level:.0f}"]
    sensors = SENSORS.partition("Front")[0]
    with pytest.raises(ValueError, match="'Ding' may say which transmitter"):
        read(tmp_path, "\n".join(lines), sensors)
    assert (
        read(tmp_path, "\n".join(lines).replace("Ding", "channel"), sensors, slot=9).labels is None
    )


def test_a_topic_may_name_both_ends_of_the_link(tmp_path):
    form = "{time},home/{tag}/{slug},{level}"
    text = table("time,topic,rssi", rows(form, tag="keys"), rows(form, OTHER_DB, tag="cat"))
    with pytest.raises(ValueError, match=r"columns=\{'label': 'topic'\}"):
        read(tmp_path, text)
    campaign = read(tmp_path, text, columns={"label": "topic"})
    assert campaign.labels == ["keys", "cat"]
    assert_holds(campaign, DB, OTHER_DB)


def test_a_label_that_hops_is_one_bin_and_the_band_chooses_rows(tmp_path):
    form = "{time},{name},{tag},{base}.{t},{level}"
    first, second = rows(form, tag="a", base=868), rows(form, OTHER_DB, tag="b", base=433)
    text = table("time,gateway,device,Frequenz (MHz),rssi", first, second)
    assert_allclose(read(tmp_path, text).frequencies, [868.1e6, 433.1e6])
    assert_holds(read(tmp_path, text, band=(4e8, 5e8)), OTHER_DB)
    with pytest.raises(ValueError, match="Leave out bin_width"):
        read(tmp_path, text, bin_width=1e6)


def test_what_tells_no_transmitters_apart_is_no_label(tmp_path):
    rng = np.random.default_rng(0)
    lines = ["time,node,rssi,mac,device,channel,grade,run,count,mode"]
    for t, n in np.ndindex(60, 2):
        level = -60 - 9 * n - 25 * (t % 7 < 3) + rng.integers(-2, 3)
        spare = (
            f"02:00:00:00:00:0{n},esp32,{37 + t % 3},{'AB'[int(level < -75)]},r{t // 20},{t % 16}"
        )
        lines += [f"{TIMES[0] + t},{['attic', 'shed'][n]},{level},{spare},SF{rng.integers(7, 9)}"]
    campaign = read(tmp_path, "\n".join(lines), SENSORS.partition("Front")[0])
    assert campaign.labels is None and campaign.tensor.shape == (2, 1, 60)


def test_a_route_by_content_and_its_labels_under_an_unknown_heading(tmp_path):
    path = write(tmp_path / "route.csv", ["Zeit", *HEADER[1:3], "Pegel"], drive())
    route = read_route(path)
    assert_allclose(to_db(route.tensor.ravel()), levels())
    assert (route.columns["time"], route.columns["level"]) == ("Zeit", "Pegel")
    pairs = zip(drive(), drive(np.array([20.0, 210.0])), strict=True)
    both = [[*row, tag] for pair in pairs for row, tag in zip(pair, "pq", strict=True)]
    write(path, [*HEADER, "Ding"], both)
    with pytest.raises(ValueError, match=r"columns=\{'label': 'Ding'\}"):
        read_route(path)
    assert read_route(path, columns={"label": "Ding"}).labels == ["p", "q"]


def test_a_second_pass_is_told_from_a_second_transmitter(tmp_path):
    def two_passes(second):
        later = [[row[0].replace("03-01", "03-02"), *row[1:], "q"] for row in second]
        first = [[*row, "p"] for row in drive()]
        return read_route(write(tmp_path / "route.csv", [*HEADER, "Ding"], first + later))

    assert two_passes(drive()).labels is None
    with pytest.raises(ValueError, match=r"columns=\{'label': 'Ding'\}"):
        two_passes(drive(np.array([20.0, 210.0])))


def numbered(text):
    for n, name in enumerate(["attic", "shed", "front.door", "barn"]):
        text = re.sub(name, f"s{n}", text, flags=re.IGNORECASE)
    return text.encode()


@pytest.mark.filterwarnings("ignore:.*label")
@pytest.mark.parametrize(
    ("text", "options"),
    [(EXPORTS[name], {}) for name in ("grafana rows", "influx 2", "home assistant", "german")]
    + [(two_tags("Ding"), {"label": "cat"})],
    ids=range(5),
)
def test_a_growing_export_gives_the_finished_tensor(tmp_path, text, options):
    follower = Follower(tmp_path, tmp_path / "readings.csv", **options)
    trickle(follower, {follower.readings: numbered(text)})
    follower.assert_as_finished()
    follower.network.close()


@pytest.mark.parametrize("name", ["espresense", "lorawan", "influx 2"])
def test_an_export_that_comes_row_by_row(tmp_path, name):
    follower = Follower(tmp_path, tmp_path / "readings.csv")
    for line in numbered(EXPORTS[name]).splitlines(True):
        append(follower.readings, line)
        follower.poll()
    follower.assert_as_finished()
    follower.network.close()


def test_labels_that_come_row_by_row_get_a_bin_each(tmp_path):
    follower = Follower(tmp_path, tmp_path / "readings.csv")
    for line in numbered(two_tags("tag")).splitlines(True):
        append(follower.readings, line)
        follower.poll()
    whole = read_campaign(tmp_path / "sensors.csv", follower.readings)
    assert follower.network.labels == whole.labels and len(follower.slots) >= len(whole.times) - 1
    for t, (time, power) in enumerate(follower.slots):
        assert time == whole.times[t]
        np.testing.assert_allclose(power, whole.tensor[:, :, t])
    follower.network.close()


def test_doubtful_labels_that_come_row_by_row_are_not_averaged(tmp_path):
    follower, heading, remedy = Follower(tmp_path, tmp_path / "readings.csv"), "Ding", "'Ding'"
    with pytest.raises(ValueError, match=remedy):
        for line in numbered(two_tags(heading)).splitlines(True):
            append(follower.readings, line)
            follower.poll()
    assert not follower.slots
    follower.network.close()


@FUZZ
@given(text=st.sampled_from([*EXPORTS.values(), two_tags("tag"), two_tags("x")]), edits=EDITS)
def test_a_damaged_export(tmp_path_factory, text, edits):
    folder = tmp_path_factory.getbasetemp()
    if campaign := result_or_none(lambda: read(folder, damaged(text.encode(), edits)), folder):
        assert campaign.tensor.shape == (4, len(campaign.labels or "1"), len(campaign.times))
        assert not np.isinf(campaign.tensor).any()
