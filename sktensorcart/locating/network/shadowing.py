"""Each receiver's shadowing, kriged from the transmissions whose places are known."""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sktensorcart._compiled import IndexMatrix, Matrix, compiled
from sktensorcart._typing import Array, Indices
from sktensorcart.locating.network.likelihood import OFF, NetworkModel, ScatterTail
from sktensorcart.locating.network.regression import Placed, regress, slopes

_MOST_ANCHORS = 3000
_NEIGHBOURS = 20
_RANGES = np.array([2.0, 5.0, 12.0])  # in the side of an anchor's cell
_SHARES = np.array([0.03, 0.15, 0.6])  # of the variance about the path loss
_NUGGETS = np.array([0.05, 0.3])  # likewise
_TUNING = 8000  # links that are predicted for each of those
_PASSES = 2


class Anchors(NamedTuple):
    """Known places, gathered in small cells."""

    places: Array  # (A, d)
    labels: Indices  # (M,), each transmission's
    side: float

    @classmethod
    def of(cls, known: Array, side: float) -> Self:
        """Gather ``(M, d)`` places."""
        while (labels := _cells(known, side)).max() >= _MOST_ANCHORS:
            side *= 1.25
        sums = np.column_stack([np.bincount(labels, axis) for axis in known.T])
        return cls(sums / np.bincount(labels)[:, None], labels, side)

    def sums(self, values: Array) -> Array:
        """Sum ``(M, N)`` values by anchor."""
        rows = np.arange(len(self.labels))
        return csr_array((np.ones(len(rows)), (self.labels, rows))) @ values


class ShadowingFields(NamedTuple):
    """What the anchors say of each receiver's shadowing."""

    anchors: Array  # (A, d)
    values: Array  # (A, N), dB
    information: Array  # (A, N), the inverse of their variance
    range: float
    variance: float
    nugget: float  # variance that is an anchor's own

    def at(self, places: Array, held_out: bool = False) -> Array:
        """Krige M places, ``(M, N)``. `held_out` places are anchors, and do not see themselves."""
        count = min(_NEIGHBOURS + held_out, len(self.anchors))
        near = KDTree(self.anchors).query(places, np.arange(1 + held_out, count + 1))[1]
        noise = (1 / (self.information + 1e-6) + self.nugget) / self.variance
        return _krige(places / self.range, self.anchors / self.range, near, self.values, noise)

    def unknown(self, places: Array) -> Array:
        """Return the share of the shadowing at M places that the anchors do not show."""
        return -np.expm1(-2 * KDTree(self.anchors).query(places)[0] / self.range)


def fit_fields(
    network: NetworkModel, placed: Placed, anchors: Anchors, offsets: Array, eta: float | None
) -> tuple[ShadowingFields, NetworkModel]:
    """Return the fields, and the network with the scatter that is left about them."""
    variance, rng = network.spread**2, np.random.default_rng(0)
    held_out: Array = np.zeros((len(anchors.places), len(offsets)))
    fields = None
    some = rng.permutation(len(placed.db))[: max(60_000 // len(offsets), 300)]
    for turn in range(_PASSES):
        # Each reading, weak or missing too, is replaced by the normal one of like effect.
        extras = placed.extras + held_out[anchors.labels]
        signals = network.gains + network.eta * network.closeness(placed.squares) + extras
        pulls = -anchors.sums(slopes(network, signals, placed.db, np.ones(len(signals))).by_signal)
        information = anchors.sums(_information(network, signals) * (placed.db != OFF))
        values = held_out + pulls / (information + 1e-6)
        if fields is None:
            fields = _tuned(
                ShadowingFields(
                    anchors.places, values, information, anchors.side, variance, variance
                ),
                rng,
            )
        fields = fields._replace(values=values, information=information)
        if turn < _PASSES - 1:
            held_out = fields.at(anchors.places, held_out=True)
            refit = placed._replace(extras=placed.extras + held_out[anchors.labels])
            network = regress(network, Placed(*(each[some] for each in refit)), offsets, eta)
    assert fields is not None
    return fields, network


def _cells(places: Array, side: float) -> Indices:
    return np.unique(np.floor(places / side + 0.4871), axis=0, return_inverse=True)[1].ravel()


def _information(network: NetworkModel, signals: Array) -> Array:
    """Return about how much a reading or a gap says of its signal, ``(M, N)``."""
    kept, skew = 1 - network.losses, network.skew
    margins = (network.limits - signals) / network.scales
    strong, heard = (
        ScatterTail.at(margins, skew),
        ScatterTail.at(margins - network.depths / network.scales, skew),
    )
    whole = skew / (skew + 2)
    edges = (
        kept * each.density * each.by_z / (1.002 - kept * each.above) for each in (strong, heard)
    )
    return kept * np.minimum(whole * strong.above + np.maximum(*edges), whole) / network.scales**2


def _tuned(plain: ShadowingFields, rng: np.random.Generator) -> ShadowingFields:
    """Scale the range and the variances so that they best predict anchors left out in turn."""
    count = max(_TUNING // plain.values.shape[1], 50)
    some = rng.permutation(len(plain.anchors))[:count]

    def error(fields: ShadowingFields) -> float:
        misses = fields.at(plain.anchors[some], held_out=True) - plain.values[some]
        return float(
            np.sum(np.square(misses) / (1 / (plain.information[some] + 1e-6) + plain.variance / 4))
        )

    scales = product(plain.range * _RANGES, plain.variance * _SHARES, plain.nugget * _NUGGETS)
    return min((ShadowingFields(*plain[:3], *each) for each in scales), key=error)


@compiled
def _krige(
    places: Matrix, anchors: Matrix, near: IndexMatrix, values: Matrix, noise: Matrix
) -> Array:
    """Krige each place from its `near` anchors, for all receivers. Lengths are in ranges."""
    size, n_sensors = near.shape[1], values.shape[1]
    kriged = np.zeros((len(places), n_sensors))
    # The covariances, with the place's and the values as two more columns; receivers come last.
    table, factor = np.empty((size, size + 2, n_sensors)), np.empty(n_sensors)
    for m in range(len(places)):
        for i in range(size):
            own = near[m, i]
            for j in range(i, size + 1):
                square = 0.0
                for axis in range(places.shape[1]):
                    other = anchors[near[m, j], axis] if j < size else places[m, axis]
                    square += (anchors[own, axis] - other) ** 2
                shared = np.exp(-np.sqrt(square))
                for n in range(n_sensors):
                    table[i, j, n] = shared
            for n in range(n_sensors):
                table[i, i, n] += noise[own, n]
                table[i, size + 1, n] = values[own, n]
        for i in range(size):  # Gauss's elimination
            for n in range(n_sensors):
                kriged[m, n] += table[i, size, n] * table[i, size + 1, n] / table[i, i, n]
            for later in range(i + 1, size):
                for n in range(n_sensors):
                    factor[n] = table[i, later, n] / table[i, i, n]
                for j in range(later, size + 2):
                    for n in range(n_sensors):
                        table[later, j, n] -= factor[n] * table[i, j, n]
    return kriged
