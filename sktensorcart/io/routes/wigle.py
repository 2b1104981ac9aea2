"""What WiGLE's CSV means, beyond what its headings say."""

import re
from dataclasses import replace

import numpy as np

from sktensorcart._typing import Array, Mask
from sktensorcart.io.messages import warn
from sktensorcart.io.tables import contents
from sktensorcart.io.tables.columns import Column, Table

# The app writes local times in format 1.4 and UTC from 1.6 on. Kismet writes UTC.
_IN_UTC = re.compile(r"\W*WigleWifi-(1\.[6-9]|.*Kismet)").match
_HAS_NO_ZONE = re.compile(r".*\d[ T]\d\d?:[\d:.]+").fullmatch
_NO_LEVEL = -113  # of a cell
_CELLS = {"GSM", "CDMA", "WCDMA", "UMTS", "LTE", "NR"}


def is_wigle(table: Table) -> bool:
    """Tell a table in WiGLE's format, which many tools write."""
    return {"mac", "authmode", "currentlatitude"} <= {column.word for column in table.columns}


def with_zone(table: Table, first_line: str) -> Table:
    """Mark the times as UTC, if the line above the header says that they are."""
    if not _IN_UTC(first_line):
        return table
    columns = [
        replace(c, texts=[text + "Z" * bool(_HAS_NO_ZONE(text)) for text in c.texts])
        if c.word == "firstseen"
        else c
        for c in table.columns
    ]
    return replace(table, columns=columns)


def without_unknown_levels(level: Column, kind: Column) -> Column:
    """Empty the cells that hold what the app writes for a cell whose level it was not told."""
    rows: Mask = (contents.numbers_in(level) == _NO_LEVEL) & kind.where(_CELLS.__contains__)
    if not rows.any():
        return level
    warn(
        f"{level.at(rows.argmax())}: took a cell's level {_NO_LEVEL} for no reading, as WiGLE "
        f"writes it for one that is unknown, and left out {rows.sum():,} such."
    )
    codes = np.where(rows, len(level.texts), level.codes)
    return replace(level, texts=[*level.texts, ""], codes=codes).take(slice(None))


def wifi_frequencies(frequency: Column, kind: Column) -> Array:
    """Return Hz for Wi-Fi. For Bluetooth the column has a class, and for cells a channel."""
    numbers = contents.numbers_in(frequency)
    hertz = numbers * np.where(numbers > 1e5, 1e3, 1e6)  # Kismet writes kHz, and the app MHz.
    return np.where(kind.where("WIFI".__eq__) & (numbers > 0), hertz, np.nan)
