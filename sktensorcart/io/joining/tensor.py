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


def join(
    recordings: list[Recording],
    labels: list[Place],
    *,
    bin_width: float | None,
    slot: int | None,
    from_logs: bool,
) -> tuple[Array, Array, NDArray[np.datetime64]]:
    """Return the tensor, its frequencies and its times.

    `labels` has what messages call each sensor, and `slot` is in microseconds.
    """
    if from_logs and slot is None:
        recordings = checks.as_one_slot(recordings)
    checks.check_clocks(recordings, labels)
    recordings = checks.without_reset_clocks(recordings, labels)
    checks.warn_of_jumps(recordings, labels)
    bins = join_bins(recordings, labels, bin_width)
    slots = _join_slots(recordings, labels, slot, from_logs)
    shape = (len(labels), len(bins.values), len(slots.values))
    check_size(
        shape,
        "The campaign's tensor",
        f"Select a band, a period or a label, or give a wider {setting('bin_width')} or a longer "
        "slot.",
    )
    tensor = np.full(shape, np.nan)
    for recording, rows, columns in zip(recordings, bins.shares, slots.shares, strict=True):
        total, count = (_gather(a, rows, columns) for a in (recording.total, recording.count))
        with np.errstate(invalid="ignore"):
            total /= count
        tensor[recording.sensor][np.ix_(rows.cells, columns.cells)] = total
    return tensor, bins.values, slots.values.astype("datetime64[us]")


def _gather(values: Any, rows: Share, columns: Share) -> Array:
    summed = (columns.weights @ (rows.weights @ values).T).T
    return summed.toarray() if sparse.issparse(summed) else summed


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
