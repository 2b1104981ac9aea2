"""Growing tables of packets are followed, or refused with a remedy."""

import bz2
import gzip
import lzma
import warnings
from contextlib import closing
from copy import deepcopy

import numpy as np
import pytest

from sktensorcart.io import ReadError
from sktensorcart.io.following.network import Network, Position
from sktensorcart.io.sensors import read_sensors
from sktensorcart.units import to_db
from tests.support.packet_tables import (
    LEVELS,
    NAMES,
    chirpstack_4,
    packets,
    table,
    things_stack,
    uplinks,
)


def follow(folder, pieces, name="all.txt"):
    """Return the levels of the slots so far, with a restart after each piece of a file."""
    rows = "".join(f"{each},{n % 2},{n // 2},{each}\n" for n, each in enumerate(NAMES))
    (folder / "sensors.csv").write_text("name,x,y,file\n" + rows)
    readings, slots = None if name in NAMES else folder / name, []
    with warnings.catch_warnings(action="ignore"):
        sensors = read_sensors(
            folder / "sensors.csv", with_logs=not readings, zone=None, encoding=None, to_come=True
        )
        position = Position.at_start(sensors)
        for piece in pieces:
            with (folder / name).open("ab") as file:
                file.write(piece)
            position = deepcopy(position)
            with closing(Network(sensors, readings, position, slot=1)) as network:
                while (slot := network.next_slot()) or not network.at_end:
                    slots += [slot[1]] if slot else []
    return to_db(np.stack(slots, axis=2))


@pytest.mark.parametrize("server", [chirpstack_4, things_stack])
def test_json_lines_are_followed_from_the_middle_of_a_record(tmp_path, server):
    content = "".join(uplinks(server)).encode()
    size = len(content) // 3 + 1
    found = follow(tmp_path, [content[k * size : (k + 1) * size] for k in range(3)])
    np.testing.assert_allclose(found, LEVELS[:, :, :-1])


def test_a_table_of_packets_for_each_receiver_is_refused(tmp_path):
    with pytest.raises(ReadError, match=r"table of packets.*--readings"):
        follow(tmp_path, [table(packets(0)).encode()], NAMES[0])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, b"PAR1".__add__])
def test_files_that_cannot_grow_by_lines_are_refused(tmp_path, pack):
    with pytest.raises(ReadError, match=r"cannot be followed.*map --online"):
        follow(tmp_path, [pack("".join(uplinks(chirpstack_4)).encode())])


def test_tables_with_other_columns_are_not_read_under_the_first_header(tmp_path):
    first = ",result,table,_time,_value,host\n,,0,2025-05-06T07:00:00Z,-60,mill\n"
    second = "\n,result,table,_time,_value,area,host\n,,1,2025-05-06T07:00:00Z,-65,mill,dock\n"
    with pytest.raises(ReadError, match=r"different columns.*map --online"):
        follow(tmp_path, [first.encode(), second.encode()])
