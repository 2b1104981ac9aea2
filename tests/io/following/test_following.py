"""Growing files give the slots of finished ones. The tests hold the clock."""

import shutil
from copy import deepcopy

import numpy as np
import pytest

from sktensorcart import from_db
from sktensorcart.io import ReadError, read_campaign
from sktensorcart.io.following.network import Network, Position
from sktensorcart.io.sensors import read_sensors
from tests.support.sweep_logs import at, fftw_hop, hackrf_row, levels, rtl_power_row, soapy_record

N, T = 4, 16
DB = levels(N, T, 8)
WRITERS = {
    "rtl_power": lambda time, hop, db: rtl_power_row(time, 1e8 + 4e5 * hop, 1e5, db),
    "hackrf_sweep": lambda time, hop, db: hackrf_row(time, 1e8 + 5e6 * hop, db),
    "rtl_power_fftw": lambda time, hop, db: fftw_hop(time, 1e8 + 4e5 * hop, 1e5, db),
    "soapy_binary": lambda time, hop, db: soapy_record(time, 1e8 + 4e5 * hop, 1e5, db),
}


def sweeps(n, slots, writer="rtl_power", shift=0):
    hops = [
        WRITERS[writer](at(10 * t + shift), hop, DB[n, t, 4 * hop : 4 * hop + 4])
        for t in slots
        for hop in (0, 1)
    ]
    return b"".join(hop if isinstance(hop, bytes) else hop.encode() for hop in hops)


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


class Follower:
    def __init__(self, folder, readings=None, **options):
        self.table, self.logs = folder / "sensors.csv", [folder / f"s{n}.log" for n in range(N)]
        rows = (f"s{n},{n % 2},{n // 2},s{n}.log\n" for n in range(N))
        self.table.write_text("name,x,y,file\n" + "".join(rows))
        self.sensors = read_sensors(
            self.table, with_logs=not readings, zone=None, encoding=None, to_come=True
        )
        self.readings, self.options, self.now, self.slots = readings, options, 0.0, []
        self.position, self.network = Position.at_start(self.sensors), None
        self.restart()

    def restart(self):
        if self.network:
            self.network.close()
        self.position = deepcopy(self.position)
        self.network = Network(
            self.sensors, self.readings, self.position, clock=self.clock, **self.options
        )

    def clock(self):
        return self.now

    def write(self, slots, receivers=range(N)):
        for n in receivers:
            append(self.logs[n], sweeps(n, slots))

    def poll(self, then_wait=0):
        for wait in (0, then_wait):
            self.now += wait
            while (slot := self.network.next_slot()) or not self.network.at_end:
                self.slots += [slot] if slot else []
        return len(self.slots)

    def tensor(self):
        return np.stack([power for _, power in self.slots], axis=2)

    def assert_as_finished(self):
        self.poll(then_wait=1000)
        whole = read_campaign(self.table, self.readings, **self.options)
        np.testing.assert_array_equal([time for time, _ in self.slots], whole.times)
        np.testing.assert_allclose(self.tensor(), whole.tensor, rtol=1e-12)

    def assert_all_but(self, n=0, missing=()):
        expected = from_db(DB).transpose(0, 2, 1).copy()
        expected[n, :, list(missing)] = np.nan
        np.testing.assert_allclose(self.tensor(), expected, rtol=1e-12)


@pytest.fixture
def follow(tmp_path):
    made = []
    yield lambda **options: made.append(Follower(tmp_path, **options)) or made[-1]
    for each in made:
        each.network.close()


def trickle(follower, contents, seed=0):
    """Write the files in pieces that end anywhere, and often start the follower again."""
    rng = np.random.default_rng(seed)
    while any(contents.values()):
        for path, rest in contents.items():
            size = rng.integers(len(rest) // 5 + 60)
            append(path, rest[:size])
            contents[path] = rest[size:]
        follower.poll()
        if rng.random() < 0.3:
            follower.restart()


@pytest.mark.parametrize(
    ("writer", "stagger", "options"),
    [
        *((writer, 0, {}) for writer in WRITERS),
        ("rtl_power", 2, {}),
        ("rtl_power", 1, {"slot": 30, "bin_width": 2e5, "band": (1e8, 1.0055e8)}),
    ],
)
def test_logs_cut_anywhere_give_the_finished_tensor(follow, writer, stagger, options):
    follower = follow(**options)
    logs = {log: sweeps(n, range(T), writer, n * stagger) for n, log in enumerate(follower.logs)}
    trickle(follower, logs)
    follower.assert_as_finished()


@pytest.mark.filterwarnings("ignore:.*(left out|header)")
@pytest.mark.parametrize("form", ["wide", "long"])
def test_a_table_cut_anywhere_gives_the_finished_tensor(follow, tmp_path, form):
    lines = ["time,s0,s1,s2,s3"]
    lines += [f"{at(10 * t)},{','.join(map(str, DB[:, t, 0]))}" for t in range(T)]
    if form == "long":
        lines = ["time,sensor,frequency,power_db"]
        lines += [f"{at(10 * t)},s{n},{f + 1}e8,{DB[n, t, f]}" for t, n, f in np.ndindex(T, N, 2)]
    follower = follow(readings=tmp_path / "readings.csv")
    trickle(follower, {follower.readings: "\r\n".join([*lines, ""]).encode()})
    follower.assert_as_finished()


@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize("way", ["rename", "copy and cut", "longer copy"])
def test_a_rotation_loses_no_row(follow, way, stopped):
    follower = follow()
    log, old = follower.logs[0], follower.logs[0].with_name("s0.log.1")
    follower.write(range(6))
    assert follower.poll() == 6
    rest = sweeps(0, range(6, T))
    append(log, rest[:400])  # not yet read, and ending inside a row
    if way == "rename":
        log.rename(old)
    elif way == "copy and cut":
        shutil.copy(log, old)
        log.write_bytes(b"")
    else:
        shutil.copy(log, old)
        old.replace(log)
    append(log, rest[400:])
    follower.write(range(6, T), receivers=[1, 2, 3])
    if stopped:
        follower.restart()
    follower.poll()
    follower.assert_all_but()


def test_a_late_receiver_is_waited_for(follow):
    follower = follow(wait=60)
    follower.write(range(6))
    follower.write(range(6, T), receivers=[1, 2, 3])
    assert follower.poll(then_wait=59) == 6
    follower.write(range(6, T), receivers=[0])
    follower.poll()
    follower.assert_all_but()


@pytest.mark.parametrize("first", [0, 6])
def test_a_receiver_stops_and_comes_back(follow, first):
    follower = follow(wait=60)
    follower.write(range(first))
    follower.write(range(first, 10), receivers=[1, 2, 3])
    assert follower.poll(then_wait=60) == 10 and follower.network.silent == {0}
    follower.write([9], receivers=[0])
    follower.write(range(10, T))
    with pytest.warns(UserWarning, match="'s0' .* whose slots were already made"):
        follower.poll()
    assert not follower.network.silent
    follower.assert_all_but(0, range(first, 10))


def test_one_wrong_time_does_not_shut_out_the_others(follow):
    follower = follow()
    follower.write(range(6))
    append(follower.logs[0], sweeps(0, [6], shift=10**6))
    follower.write([6], receivers=[1, 2, 3])
    assert follower.poll(then_wait=1000) == 7
    follower.write(range(7, T))
    with pytest.warns(UserWarning, match="The clock of 's0'"):
        follower.poll()
    follower.assert_all_but(0, [6])


def test_too_few_receivers_are_named(follow):
    follower = follow(wait=60)
    follower.write(range(T), receivers=[0, 1])
    with pytest.warns(UserWarning, match="from 3 receivers. So far: 's0' .*, 's1'"):
        assert follower.poll(then_wait=60) == 0


@pytest.mark.filterwarnings("ignore:.*left out the columns")
def test_a_table_outside_the_band_is_not_followed_in_silence(follow, tmp_path):
    follower = follow(readings=tmp_path / "readings.csv", band=(2e8, 3e8))
    follower.readings.write_text(f"time,sensor,frequency,power_db\n{at(0)},s0,1e8,-50\n")
    with pytest.warns(UserWarning, match="No reading so far lies within --band"):
        assert follower.poll() == 0


def test_zeros_do_not_join_two_numbers_and_are_named_once(follow):
    follower = follow()
    follower.write(range(6))
    follower.poll()
    append(follower.logs[0], sweeps(0, [6]).replace(b", -", b", -1\0\0", 1).splitlines(True)[0])
    with pytest.warns(UserWarning, match="Left out the line") as caught:
        for slot in range(6, T):
            follower.write([slot])
            follower.poll()
    assert len(caught) == 1
    follower.assert_all_but()


def test_a_damaged_line_is_left_out(follow):
    follower = follow()
    follower.write(range(6))
    follower.poll()
    append(follower.logs[0], sweeps(0, [6]).replace(b", -", b", #-", 1).splitlines(True)[0])
    follower.write(range(6, T))
    with pytest.warns(UserWarning, match=r"s0\.log.*Left out the line"):
        follower.poll()
    follower.assert_all_but()


def table_rows(slots, date="2024-03-05"):
    rows = (f"{date} {at(10 * t):%H:%M:%S},{','.join(map(str, DB[:, t, 0]))}\n" for t in slots)
    return "".join(rows).encode()


@pytest.mark.filterwarnings("ignore:.*left out the columns")
@pytest.mark.parametrize(
    "cell", ["loud", "dayfirst=True", "no column", "is not in the sensors table", "occurs twice"]
)
def test_a_wrong_cell_is_a_gap_whatever_it_says(follow, tmp_path, cell):
    follower = follow(readings=tmp_path / "readings.csv")
    cells = table_rows([4]).split(b",")
    wrong = b",".join([*cells[:2], cell.encode(), *cells[3:]])
    header = b"time,s0,s1,s2,s3\n"
    append(follower.readings, header + table_rows(range(4)) + wrong + table_rows(range(5, T)))
    with pytest.warns(UserWarning, match=rf"readings\.csv: '{cell}' .*1 bad cell") as caught:
        assert follower.poll(then_wait=1000) == T
    assert len(caught) == 1
    expected = from_db(DB[:, :, 0])
    expected[1, 4] = np.nan
    np.testing.assert_allclose(follower.tensor()[:, 0], expected, rtol=1e-12)
    assert {path.name for path in tmp_path.iterdir()} == {"readings.csv", "sensors.csv"}


@pytest.mark.filterwarnings("ignore:.*left out the columns")
@pytest.mark.parametrize("form", ["logs", "table"])
def test_what_needs_an_option_is_not_dropped(follow, tmp_path, form):
    readings = tmp_path / "readings.csv" if form == "table" else None
    follower = follow(readings=readings)
    if readings:
        append(readings, b"time,s0,s1,s2,s3\n" + table_rows(range(T), "05/03/2024"))
    for n, log in enumerate(follower.logs):
        append(log, sweeps(n, range(T)).replace(b"2024-03-05", b"05/03/2024"))
    with pytest.raises(ReadError) as caught:
        follower.poll()
    assert (caught.value.path, caught.value.option) == (readings or follower.logs[0], "dayfirst")
    assert caught.value.line is None  # The reader saw only a piece.
    follow(readings=readings, dayfirst=True).assert_as_finished()
