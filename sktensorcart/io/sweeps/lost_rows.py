"""Correct the starts of sweeps where damage took the rows that showed them."""

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.sweeps.boundaries import find_sweep_starts
from sktensorcart.io.sweeps.log import Log

_NEARLY = 0.9  # of the time from sweep to sweep


def mend_sweep_starts(
    starts: NDArray[np.bool_],
    hops: NDArray[np.int32],
    times: NDArray[np.datetime64],
    places: NDArray[np.int64],
    log: Log,
) -> NDArray[np.bool_]:
    """Return `starts` corrected. The arrays have an entry for each row that was kept."""
    lost = np.array(list(log.damage.places - log.damage.messages), dtype=np.int64)
    waits = np.abs(np.diff(times, prepend=times[0])) / np.timedelta64(1, "s")
    if (lost <= places[0]).any() and hops[0] and not _waits_longer(hops[0], hops[1:], waits[1:]):
        # The row that opened the first sweep is lost.
        starts = find_sweep_starts(np.r_[np.int32(0), hops], np.r_[times[:1], times])[1:]
        starts[0] = True
    # The end of one sweep and the start of a later one may be lost together.
    rows = np.searchsorted(places, lost)
    rows = rows[rows < len(places)]
    periods = np.abs(np.diff(times[starts])) / np.timedelta64(1, "s")
    if log.format.startswith("rtl_power") and log.format != "rtl_power_fftw":  # one time a sweep
        starts[rows[waits[rows] > 0]] = True
    elif len(periods) and (period := np.median(periods)) > 0:
        starts[rows[waits[rows] >= _NEARLY * period]] = True
    return starts


def _waits_longer(hop: int, hops: NDArray[np.int32], waits: NDArray[np.float64]) -> bool:
    """Whether the clock shows that sweeps open with this hop, and not with the lowest."""
    own, lowest = waits[hops == hop], waits[hops == 0]
    return bool(len(own) and len(lowest) and np.median(own) > 2 * np.median(lowest))
