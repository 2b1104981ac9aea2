"""Lay the hops on one frequency axis, and the rows into one array."""

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.limits import check_size
from sktensorcart.io.sweeps.log import SPLIT, Hop, Log

# Printed frequencies are rounded. Centres, or widths, within this share of a bin are the same.
_TOLERANCE = 0.01


def merge_bins(log: Log) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return the distinct centres, and the index among them of every hop's bins, end to end."""
    _check_bin_widths(log)
    if log.format == "rtl_power":
        _check_row_lengths(log)
    return merge_centres([hop.centres for hop in log.hops], [hop.step for hop in log.hops])


def merge_centres(
    parts: list[NDArray[np.float64]], widths: list[float]
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return the distinct centres, and the index among them of every part's bins, end to end."""
    centres, steps = np.concatenate(parts), np.repeat(widths, list(map(len, parts)))
    order = np.argsort(centres, kind="stable")
    centres, steps = centres[order], steps[order]
    distinct = np.r_[True, np.diff(centres) > _TOLERANCE * np.minimum(steps[1:], steps[:-1])]
    bins = np.empty_like(order)
    bins[order] = np.cumsum(distinct) - 1
    return centres[distinct], bins


def usual_width(log: Log) -> float:
    """Return the width of most bins. Where hops overlap, their centres lie closer than that."""
    sizes = [len(hop.centres) for hop in log.hops]
    # A row's step is rounded, while an analyser's points may have gaps between them.
    widths = [
        np.ptp(hop.centres) / (size - 1) if size > 1 and "analyser" not in log.format else hop.step
        for hop, size in zip(log.hops, sizes, strict=True)
    ]
    return float(np.quantile(np.repeat(widths, sizes), 0.5, method="lower"))


def widths_differ(width: float, other: float) -> bool:
    """Whether two bin widths differ by more than rounding."""
    return abs(width - other) > 2 * _TOLERANCE * other


def _check_bin_widths(log: Log) -> None:
    """Refuse a band measured with two bin widths, whose levels cannot be compared."""
    reach: Hop | None = None  # the hop so far that extends highest
    for hop in sorted((hop for hop in log.hops if hop.step), key=lambda hop: hop.centres[0]):
        if reach is not None:
            overlaps = hop.centres[0] < reach.centres[-1] or hop.low == reach.low
            if overlaps and widths_differ(hop.step, reach.step):
                old, new = sorted([hop, reach], key=lambda hop: hop.place)
                # The new settings begin with the first hop of their width, which may lie elsewhere.
                place = min(
                    other.place
                    for other in log.hops
                    if other.step == new.step and other.place > old.place
                )
                raise log.at(place).error(
                    "mismatch",
                    f"the bin width changes from {old.step:.8g} to {new.step:.8g} Hz, so the log "
                    "was restarted with other settings.",
                    SPLIT,
                )
        if reach is None or hop.centres[-1] > reach.centres[-1]:
            reach = hop


def _check_row_lengths(log: Log) -> None:
    """Refuse a hop of two lengths. rtl_power's bins are counted from the middle, so would shift."""
    firsts: dict[float, Hop] = {}
    for hop in sorted(log.hops, key=lambda hop: hop.place):
        first = firsts.setdefault(hop.low, hop)
        if len(hop.centres) != len(first.centres):
            raise log.at(hop.place).error(
                "mismatch",
                f"the row has {len(hop.centres) + 1} values, but the same hop has "
                f"{len(first.centres) + 1} in line {first.place}.",
                "Delete the line that is damaged, or split the file if the settings changed.",
            )


def fill_power(
    log: Log, bins: NDArray[np.intp], n_bins: int, sweep_places: NDArray[np.int64]
) -> NDArray[np.float64]:
    """Return power of shape (F, T), the mean where hops overlap. This empties the log."""
    shape = (len(sweep_places), n_bins)
    check_size(shape[::-1], "the bins by sweeps", "Split the log by band or by time.", log.source)
    offsets = np.cumsum([0] + [len(hop.centres) for hop in log.hops])
    overlapping = len(bins) > n_bins or _revisits_a_hop(log, sweep_places)
    power = np.full(shape[0] * n_bins, 0.0 if overlapping else np.nan)
    counts = np.zeros(power.size if overlapping else 0, dtype=np.float32)
    while log.blocks:
        places, hops, _, values = log.blocks.pop()
        sweeps = np.searchsorted(sweep_places, places, side="right") - 1
        cells = bins[offsets[hops, None] + np.arange(values.shape[1])]
        cells += n_bins * sweeps[:, None]
        if overlapping:
            present = ~np.isnan(values)
            cells = cells[present]
            np.add.at(power, cells, values[present])
            np.add.at(counts, cells, np.float32(1))
        else:
            power[cells] = values
    if overlapping:
        with np.errstate(invalid="ignore"):
            power /= counts
    return power.reshape(shape).T


def _revisits_a_hop(log: Log, sweep_places: NDArray[np.int64]) -> bool:
    if not log.format.startswith("hackrf_sweep"):
        return False
    visited = np.zeros((len(sweep_places), len(log.hops)), dtype=bool)
    for places, hops, _, _ in log.blocks:
        visited[np.searchsorted(sweep_places, places, side="right") - 1, hops] = True
    return bool(np.count_nonzero(visited) < sum(len(block.places) for block in log.blocks))
