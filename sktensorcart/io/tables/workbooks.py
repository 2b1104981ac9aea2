"""Turn the sheets of an .xlsx workbook into text, within limits on what it may expand to."""

import csv
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from sktensorcart._extras import require
from sktensorcart.io.compression import ZIP_METHODS
from sktensorcart.io.errors import Place

_MAX_ROWS = 1_048_576  # of a sheet, by the format's own rule
_MAX_CELLS = 50_000_000  # with the empty ones before a row's last, which openpyxl makes up
# Real workbooks unpack to between 5 and 20 times their size.
_MAX_RATIO, _ALWAYS_ALLOWED, _MAX_BYTES = 100, 5_000_000, 1_000_000_000


class _Budget:
    """What is left of the cells and the text that one workbook may hold."""

    def __init__(self, place: Place, size: int) -> None:
        self._place, self._cells = place, _MAX_CELLS
        self._limit = self._text = min(max(_MAX_RATIO * size, _ALWAYS_ALLOWED), _MAX_BYTES)

    def check_bytes(self, count: int) -> None:
        if count > self._limit:
            raise self._place.error(
                "size",
                f"it expands to more than {self._limit / 1e6:,.0f} MB, the limit for a "
                "workbook of its size. Save the table as CSV.",
            )

    def spend(self, cells: int, text: int) -> None:
        self._cells -= cells
        self._text -= text
        self.check_bytes(self._limit - self._text)
        if self._cells < 0:
            raise self._place.error(
                "size",
                f"it spans more than {_MAX_CELLS:,} cells, the limit for a workbook. "
                "Delete the formatted empty columns beside the table, or save it as CSV.",
            )


def read_workbook(content: bytes, place: Place) -> dict[str, list[str]]:
    """Return each sheet's lines by its title, with tabs between the cells."""
    openpyxl = require("openpyxl", "io")
    allowance = _Budget(place, len(content))

    def load(data_only: bool) -> Any:
        file = io.BytesIO(content)
        return closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only))

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # It unpacks no more than it lists.
            allowance.check_bytes(sum(member.file_size for member in archive.infolist()))
            if any(member.compress_type not in ZIP_METHODS for member in archive.infolist()):
                raise ValueError("it is not packed with Deflate")
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),  # about styles
            load(data_only=True) as values,
            load(data_only=False) as formulas,
        ):
            if not values.worksheets:
                raise ValueError("it has no sheet of cells")
            return {s.title: _lines(s, formulas[s.title], allowance) for s in values.worksheets}
    except MemoryError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, XML or openpyxl
        cause = f"this is not a readable .xlsx workbook ({error})."
        raise place.error("format", cause, "Save it as CSV or .xlsx.") from error


def _lines(values: Any, formulas: Any, allowance: _Budget) -> list[str]:
    # Some writers declare a wrong size, which would cut the sheet or pad it without end.
    values.reset_dimensions()
    formulas.reset_dimensions()
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    rows = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (row, typed) in enumerate(rows, start=1):
        if number > _MAX_ROWS:  # openpyxl makes up empty rows to reach any number
            raise ValueError(f"a row is numbered beyond {_MAX_ROWS:,}")
        cells = []
        for cell, entry in zip(row[: _filled_width(typed)], typed, strict=False):
            cells.append(_cell_text(cell, entry))
            allowance.spend(0, len(cells[-1]) + 1)  # Many cells can share one long text.
        allowance.spend(len(row), 1)
        writer.writerow(cells)
    return text.getvalue().split("\n")


def _filled_width(entries: tuple[Any, ...]) -> int:
    """Count the cells up to the last that holds something, without visiting those after it."""
    width, to_find = 0, len(entries) - entries.count(None)
    while to_find:
        to_find -= entries[width] is not None
        width += 1
    return width


def _cell_text(cell: Any, typed: Any) -> str:
    value = cell.value
    if value is None:
        never_calculated = typed is not None and cell.data_type == "n"
        value = typed if never_calculated else ""
    elif isinstance(value, int) and set(cell.number_format) == {"0"}:
        value = str(value).zfill(len(cell.number_format))  # 1, shown as 001
    return " ".join(str(value).splitlines())
