"""Average the recordings into one tensor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sktensorcart._spelling import setting
from sktensorcart._typing import Array
from sktensorcart.io.errors import Place
from sktensorcart.io.joining import checks
from sktensorcart.io.joining.axes import Axis, Share, frequency_axis, time_axis
from sktensorcart.io.joining.recording import Recording, describe_frequencies, describe_times
from sktensorcart.io.limits import check_size
from sktensorcart.io.sparse_tensor import SparseTensor


def join(
    recordings: list[Recording],
    labels: list[Place],
    *,
    bin_width: float | None,
    slot: int | None,
    from_logs: bool,
    gains: Array,
    labelled: bool,
) -> tuple[Any, Array, NDArray[np.datetime64]]:
    """Return the tensor, its frequencies and its times. If `labelled`, it is a `SparseTensor`.

    `labels` has what messages call each sensor, and `slot` is in microseconds. Each sensor's power
    is divided by its linear gain.
    """
    if from_logs and slot is None:
        recordings = checks.as_one_slot(recordings)
    checks.check_clocks(recordings, labels)
    recordings = checks.without_reset_clocks(recordings, labels)
    checks.warn_of_jumps(recordings, labels)
    bins = join_bins(recordings, labels, bin_width)
    slots = _join_slots(recordings, labels, slot, from_logs)
    tensor = (_without_gaps if labelled else _with_gaps)(recordings, bins, slots, gains)
    return tensor, bins.values, slots.values.astype("datetime64[us]")


def _with_gaps(recordings: list[Recording], bins: Axis, slots: Axis, gains: Array) -> Array:
    shape = (len(gains), len(bins.values), len(slots.values))
    check_size(
        shape,
        "The campaign's tensor",
        f"Select a band, a period or a label, or give a wider {setting('bin_width')} or a longer "
        "slot.",
    )
    tensor = np.full(shape, np.nan)
    for recording, rows, columns in zip(recordings, bins.shares, slots.shares, strict=True):
        total, count = (
            each.toarray() if sparse.issparse(each) else each
            for each in _gather(recording, rows, columns)
        )
        with np.errstate(invalid="ignore"):
            total /= count
        total /= gains[recording.sensor]
        tensor[recording.sensor][np.ix_(rows.cells, columns.cells)] = total
    return tensor


def _without_gaps(
    recordings: list[Recording], bins: Axis, slots: Axis, gains: Array
) -> SparseTensor:
    entries = []
    for recording, rows, columns in zip(recordings, bins.shares, slots.shares, strict=True):
        total, count = _gather(recording, rows, columns)
        # In one matrix, a total of zero keeps its place beside its count.
        both, n = sparse.coo_array(total + 1j * count), recording.sensor
        power = both.data.real / both.data.imag / gains[n]
        entries.append((np.full(both.nnz, n), rows.cells[both.row], columns.cells[both.col], power))
    shape = (len(gains), len(bins.values), len(slots.values))
    return SparseTensor.of_entries(shape, *map(np.concatenate, zip(*entries, strict=True)))


def _gather(recording: Recording, rows: Share, columns: Share) -> list[Any]:
    """Return the sum and the number of readings in each of a receiver's cells."""
    return [(columns.weights @ (rows.weights @ a).T).T for a in (recording.total, recording.count)]


def join_bins(recordings: list[Recording], labels: list[Place], bin_width: float | None) -> Axis:
    """Return the bins of all recordings; refuse those that share no band."""
    widest = max(recordings, key=lambda recording: recording.bin_width)
    if bin_width is not None and bin_width < 0.98 * widest.bin_width:
        given = f"{setting('bin_width')}={bin_width:g} Hz"
        cause = f"{given} is narrower than the bins here, {widest.bin_width:g} Hz."
        remedy = "Bins can only be made wider."
        raise labels[widest.sensor].error("mismatch", cause, remedy, "bin_width")
    widths = [recording.bin_width for recording in recordings]
    axis = frequency_axis([recording.frequencies for recording in recordings], widths, bin_width)
    checks.check_overlap(
        axis,
        recordings,
        labels,
        lambda recording: describe_frequencies(recording.frequencies),
        "share no band",
        "Select one band, or take those receivers out of the sensors table.",
    )
    return axis


def _join_slots(
    recordings: list[Recording], labels: list[Place], slot: int | None, from_logs: bool
) -> Axis:
    axis = time_axis([r.times.astype(np.int64) for r in recordings], slot, strict=from_logs)
    checks.check_overlap(
        axis,
        recordings,
        labels,
        lambda recording: describe_times(recording.times),
        "share no time",
        "Check their clocks and time zones, or give a slot long enough to cover both.",
    )
    if slot is None:
        checks.warn_of_slow_receiver(recordings, labels, axis)
    return axis
