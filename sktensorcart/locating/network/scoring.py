"""Score every place for every transmission, summing over the transmitter's power.

Signals are rounded to a fine ladder of levels. A reading is then a curve along the ladder, a place
picks a rung of each curve, and a change of power shifts all the rungs together.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sktensorcart._compiled import IndexMatrix, Positions, Singles, Vector, compiled, helper
from sktensorcart._typing import Array, Indices
from sktensorcart.locating.network.likelihood import (
    OFF,
    STRAY,
    STRAY_DENSITY,
    NetworkModel,
    ScatterTail,
)

WINDOW = 16  # rungs of power that are summed, around the likeliest
_RUNGS_PER_SPREAD = 3.0
_POWER_RANGE = 40.0  # dB, on either side of the usual
_ODD_POWER = 0.03, 15.0  # the chance that a transmitter is of another kind, and how far it differs
_BLOCK = 2**20  # entries
_ALIKE = 30.0  # readings that hold half as much as independent ones would
_RANK = 12.0  # by loudness, at which a reading counts half: far receivers err together most


class LadderScorer:
    """The likelihood of K places.

    Parameters
    ----------
    network : NetworkModel
    signals : ndarray of shape (K, N)
        Expected from each place at the usual power.
    votes : ndarray of shape (N,)
        How much each receiver counts: those on one mast share a vote.
    scales : ndarray of shape (K,), optional
        How much more than usual the readings scatter, which may take a few values.
    wary : bool, default=False
        Discount the readings for the shadowing that they share. That suits locating, but a
        network that is learnt from such posteriors takes their breadth for scatter.
    """

    def __init__(
        self,
        network: NetworkModel,
        signals: Array,
        votes: Array,
        scales: Array | None = None,
        wary: bool = False,
    ) -> None:
        self._network, self._votes, self._wary = network, votes, wary
        self.step = network.spread / _RUNGS_PER_SPREAD
        half = max(int(_POWER_RANGE / self.step), WINDOW)
        self.powers = self.step * np.arange(-half, half + 1)
        self._lowest = signals.min()
        rungs = np.rint((signals - self._lowest) / self.step).astype(np.intp)
        ladder = self._lowest + self.powers[0] + self.step * np.arange(rungs.max() + 2 * half + 1)
        kinds, kind = np.unique(
            np.ones(len(signals)) if scales is None else scales, return_inverse=True
        )
        self._rungs, self._offsets = rungs, kind * len(ladder)
        ladder, scale = np.tile(ladder, len(kinds)), np.repeat(kinds, len(ladder))
        widths, kept = network.scales[:, None] * scale, 1 - network.losses[:, None]
        margins = network.limits[:, None] - ladder
        strong, heard = (
            kept * ScatterTail.at(each / widths, network.skew).above
            for each in (margins, margins - network.depths[:, None])
        )
        self._gaps = np.log(1 - heard + STRAY).astype(np.float32)
        self._weak = np.log(heard - strong + STRAY).astype(np.float32)
        self._ladder, self._inverses = ladder.astype(np.float32), (1 / widths).astype(np.float32)
        weighted = self._gaps * votes[:, None]
        self._silence = _sum_curves(weighted, rungs, self._offsets, len(self.powers))
        spreads = np.array([max(network.power_spread, self.step / 2), _ODD_POWER[1]])[:, None]
        bells = np.exp(-0.5 * np.square(self.powers / spreads)) / spreads * self.step
        self._log_prior = np.log(np.array([1 - _ODD_POWER[0], _ODD_POWER[0]]) @ bells)[None]

    def blocks(self, n_rows: int) -> Iterator[slice]:
        """Cut rows into blocks whose scores and curves are small."""
        size = max(_BLOCK // max(len(self._rungs), self._gaps.size // 4), 1)
        return (slice(start, start + size) for start in range(0, n_rows, size))

    def likelihoods(self, db: Array) -> tuple[Array, Array]:
        """Return each place's likelihood over the best, ``(M, K)``, and the log of the best."""
        places = np.arange(len(self._rungs))[None]
        peaks, sums, _ = _score(*self._arguments(db, places, False))
        best = peaks.max(axis=1, keepdims=True)
        peaks -= best
        return np.exp(np.maximum(peaks, -60.0, out=peaks), out=peaks) * sums, best[:, 0]

    def powers_at(self, db: Array, places: Indices) -> tuple[Array, Array]:
        """Return `WINDOW` powers for each row's place, ``(M, WINDOW)``, and their posterior."""
        _, sums, windows = _score(*self._arguments(db, places[:, None], True))
        firsts = windows[:, -1:].astype(np.intp)
        return self.powers[firsts + np.arange(WINDOW)], windows[:, :-1] / sums

    def _arguments(self, db: Array, places: Indices, paired: bool) -> tuple[Any, ...]:
        """Return the curves by which the rows differ from silence, with what places the window."""
        network = self._network
        rows, sensors = np.nonzero(~np.isnan(db))
        levels = db[rows, sensors]
        strong, votes = np.isfinite(levels), self._votes[sensors]
        trust, own = np.ones(len(db)), votes * (levels != OFF)
        if self._wary:
            trust = 1 / (1 + np.bincount(rows, own, len(db)) / _ALIKE)
            order = np.lexsort((network.gains[sensors] - np.where(strong, levels, -np.inf), rows))
            ranks = np.empty(len(rows))
            ranks[order] = np.arange(len(rows)) - np.searchsorted(rows, rows)
            own = own * np.where(
                strong, np.maximum(1 / (1 + ranks / _RANK), trust[rows]), trust[rows]
            )
        curves = self._weak[sensors]
        inverses = self._inverses[sensors[strong]]
        z = (levels[strong].astype(np.float32)[:, None] - self._ladder) * inverses
        inverses *= 1 - network.losses[sensors[strong], None]
        curves[strong] = np.log(ScatterTail.at(z, network.skew).density * inverses + STRAY_DENSITY)
        curves *= own[:, None]
        curves -= (votes * trust[rows]).astype(np.float32)[:, None] * self._gaps[sensors]

        signals = np.where(strong, levels, 0.0)
        pulls = (
            strong
            * own
            * np.square(np.median(network.scales) / network.scales[sensors] / network.spread)
        )
        totals = np.bincount(rows, pulls, len(db)) + 1 / (2 * network.power_spread**2 + 25)
        pulls /= totals[rows]
        centres = np.bincount(rows, pulls * (signals - self._lowest), len(db)) / self.step
        firsts = centres + (len(self.powers) - WINDOW) / 2
        starts = np.searchsorted(rows, np.arange(len(db) + 1))
        tables = self._rungs, self._offsets, self._silence, self._log_prior
        return curves, sensors, starts, pulls, firsts, trust, *tables, places, paired


@compiled
def _sum_curves(curves: Singles, rungs: IndexMatrix, offsets: Positions, n_powers: int) -> Array:
    """Sum all receivers' curves at each place and power, ``(K, P)``."""
    sums = np.zeros((len(rungs), n_powers), np.float32)
    for k in range(len(rungs)):
        for n in range(len(curves)):
            first = np.uintp(rungs[k, n] + offsets[k])
            for p in range(np.uintp(n_powers)):
                sums[k, p] += curves[n, first + p]
    return sums


@helper
def _small_exp(x: np.float32) -> np.float32:
    """Return about exp(x), for x up to 0, in a few products that vector instructions can do."""
    x = max(x * np.float32(1 / 64), np.float32(-0.5))
    y = np.float32(1) + x + np.float32(0.5) * x * x
    for _ in range(6):
        y *= y
    return y


@compiled
def _score(
    curves: Singles,
    sensors: Positions,
    starts: Positions,
    pulls: Vector,
    firsts: Vector,
    trust: Vector,
    rungs: IndexMatrix,
    offsets: Positions,
    silence: Singles,
    log_prior: Singles,
    places: IndexMatrix,
    paired: bool,
) -> tuple[Array, Array, Array]:
    """Return the log likelihood at the best power, and the sum over powers in units of that.

    `places` are one row for all, or if `paired` a column. The last result is each row's last window
    of terms, followed by the number of its first power.
    """
    n_rows, size = len(starts) - 1, np.uintp(WINDOW)
    peaks = np.empty((n_rows, places.shape[1]), np.float32)
    sums = np.empty((n_rows, places.shape[1]), np.float32)
    windows = np.empty((n_rows, WINDOW + 1), np.float32)
    terms = np.empty(WINDOW, np.float32)
    for m in range(n_rows):
        weight, first = np.float32(trust[m]), np.uintp(0)
        for column in range(places.shape[1]):
            k, centre = places[m if paired else 0, column], firsts[m]
            for i in range(starts[m], starts[m + 1]):
                centre -= pulls[i] * rungs[k, sensors[i]]
            first = np.uintp(min(max(centre, 0.0), silence.shape[1] - WINDOW))
            for q in range(size):
                terms[q] = weight * silence[k, first + q] + log_prior[0, first + q]
            for i in range(starts[m], starts[m + 1]):
                rung = first + np.uintp(rungs[k, sensors[i]] + offsets[k])
                for q in range(size):
                    terms[q] += curves[i, rung + q]
            peak = terms[0]
            for q in range(size):
                peak = terms[q] if terms[q] > peak else peak
            total = np.float32(0)
            for q in range(size):
                terms[q] = _small_exp(terms[q] - peak)
                total += terms[q]
            peaks[m, column], sums[m, column] = peak, total
        for q in range(WINDOW):
            windows[m, q] = terms[q]
        windows[m, WINDOW] = first
    return peaks, sums, windows
