"""Turn a Parquet file into columns of text, within limits on what it may expand to."""

import re
from typing import Any

import numpy as np

from sktensorcart._extras import require
from sktensorcart._typing import Indices
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.limits import check_cells
from sktensorcart.io.tables import nesting
from sktensorcart.io.tables.columns import Table

PARQUET_MARK = b"PAR1\x15"
_BYTES_PER_CELL = 8
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__").fullmatch  # of pandas


def read_parquet(content: bytes, place: Place, stored_bytes: int) -> Table:
    """Return the file's table. Its rows are numbered from 1, in place of lines."""
    arrow = require("pyarrow", "parquet")
    try:
        table = _read_within_limits(content, place, stored_bytes)
        records = nesting.Items(np.arange(table.num_rows))
        for name, column in zip(table.column_names, table.columns, strict=True):
            if _UNNAMED_INDEX(name):
                if arrow.types.is_integer(column.type):
                    continue
                name = "time" if arrow.types.is_timestamp(column.type) else ""
            _add(records, name, column.combine_chunks())
    except ReadError:
        raise
    except MemoryError as error:
        raise place.error("size", "it expands to more than fits in memory.") from error
    except (arrow.ArrowException, OSError, ValueError, LookupError) as error:
        cause = f"this Parquet file is damaged or cut short ({str(error)[:100]!r})."
        raise place.error("damage", cause, "Copy or write it again.") from error
    return nesting.as_table(records, records.owners + 1, place, stored_bytes)


def _read_within_limits(content: bytes, place: Place, stored_bytes: int) -> Any:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    file = parquet.ParquetFile(arrow.BufferReader(content))
    about = file.metadata
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    n_rows = max(about.num_rows, sum(group.num_rows for group in groups))
    n_cells = 0
    coded: list[str] = []
    prefixed: list[str] = []
    for index in range(about.num_columns):
        leaf, chunks = file.schema.column(index), [group.column(index) for group in groups]
        depth = leaf.path.count(".") - 2 * leaf.max_repetition_level
        nesting.check_path(leaf.path, max(depth, leaf.max_repetition_level), index + 1, place)
        n_values = max(n_rows, sum(chunk.num_values for chunk in chunks))
        n_bytes = sum(chunk.total_uncompressed_size for chunk in chunks)
        n_cells += max(n_values, max(n_bytes, n_values * (leaf.length or 0)) // _BYTES_PER_CELL)
        check_cells(n_cells, stored_bytes, place)
        if leaf.physical_type == "BYTE_ARRAY":
            is_delta = any("DELTA" in name for chunk in chunks for name in chunk.encodings)
            (prefixed if is_delta else coded).append(leaf.path)
    # Text that shares a prefix with the row before has no stated size, so it is measured.
    for batch in file.iter_batches(64, columns=prefixed, use_threads=False) if prefixed else ():
        n_cells += batch.nbytes // _BYTES_PER_CELL
        check_cells(n_cells, stored_bytes, place)
    # As a dictionary, a long text that many rows share is held once.
    file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=coded)
    if len(groups) < 2:
        return file.read(use_threads=False)
    parts = [file.read_row_group(index, use_threads=False) for index in range(len(groups))]
    return arrow.concat_tables(parts)


def _add(items: nesting.Items, heading: str, values: Any) -> None:
    """Add an array that has a value for each of the items."""
    arrow, compute = require("pyarrow", "parquet"), require("pyarrow.compute", "parquet")
    values = getattr(values, "storage", values)  # of an extension type
    kind, types = values.type, arrow.types
    is_list = types.is_list(kind) or types.is_large_list(kind)
    if types.is_struct(kind):
        for member, inner in zip(kind, values.flatten(), strict=True):
            _add(items, f"{heading}.{member.name}", inner)
    elif is_list and types.is_struct(kind.value_type):
        lengths = compute.list_value_length(values).fill_null(0).to_numpy()
        items.lists.append(nesting.Items(np.repeat(np.arange(len(values)), lengths)))
        _add(items.lists[-1], heading, values.flatten())
    elif not types.is_null(kind):
        held: Indices = np.flatnonzero(values.is_valid().to_numpy(zero_copy_only=False))
        if types.is_nested(kind):
            codes, texts = np.zeros_like(held), [nesting.LIST_CELL]
        else:
            values = values.cast(arrow.float32()) if types.is_float16(kind) else values
            coded = values.drop_null().dictionary_encode()
            codes, texts = coded.indices.to_numpy(), _texts(coded.dictionary)
        items.fields.append(nesting.Field(heading, held, codes, texts))


def _texts(values: Any) -> list[str]:
    arrow = require("pyarrow", "parquet")
    kind, suffix = values.type, ""
    if arrow.types.is_duration(kind):
        seconds = values.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        return list(map(str, seconds.tolist()))
    if arrow.types.is_timestamp(kind) and kind.tz:  # It is stored as UTC.
        values, suffix = values.cast(arrow.timestamp(kind.unit)), "Z"
    try:
        return [(text or "") + suffix for text in values.cast(arrow.string()).to_pylist()]
    except arrow.ArrowInvalid:  # bytes that are no text, such as an address
        return [value.hex() for value in values.cast(arrow.binary()).to_pylist()]
