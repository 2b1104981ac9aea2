"""The ids of a living band's sources, which share channels and so go by who hears them."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.sites.finishing import Sites
from sktensorcart.solvers.stream.tracks import Track

_ONE_PLACE = 0.8  # spread of two sources' log gains over the sensors: 3.5 dB
_LEEWAY = 1.5  # times that, within which a source is known again
_LIKE, _SAME = 0.3, 0.9  # cosines of two spectra
_LASTING = 16  # slots
_MOST_KEPT = 128  # channels that their sites have not used lately


class Signatures(NamedTuple):
    """What Z sources are known by."""

    ids: Indices  # (Z,)
    gains: Array  # (N, Z)
    spectra: Array  # (F, Z)

    @classmethod
    def none(cls, n_sensors: int, n_bins: int) -> Self:
        """Return those of no source."""
        return cls(np.zeros(0, np.intp), np.zeros((n_sensors, 0)), np.zeros((n_bins, 0)))

    def after(self, tracks: list[Track]) -> "Signatures":
        """Put the sources of the `tracks` in front."""
        rows = [
            (np.array([name]), place.gains[:, None], track.spectrum[:, None])
            for track in tracks
            for name, place in zip(track.ids, track.locations, strict=True)
        ]
        return Signatures._make(np.hstack(field) for field in zip(*rows, self, strict=True))

    def select(self, sources: Indices) -> "Signatures":
        """Keep the sources that an index picks."""
        return Signatures(self.ids[sources], self.gains[:, sources], self.spectra[:, sources])


def gaps(first: Array, second: Array, floor: Array) -> Array:
    """Return how the log gains of each two sources differ over the sensors that hear either."""
    level = np.maximum(np.median(floor, axis=1), 1e-6 * np.median(first.max(axis=0)))[:, None]
    one, other = np.log1p(first / level)[:, :, None], np.log1p(second / level)[:, None]
    weights = 1 - np.exp(-np.maximum(one, other))
    steps = one - other
    steps -= ratio((weights * steps).sum(axis=0), weights.sum(axis=0))
    return np.sqrt(ratio((weights * np.square(steps)).sum(axis=0), weights.sum(axis=0)))


def likeness(first: Array, second: Array) -> Array:
    """Return the cosine of each two spectra."""
    return ratio(first.T @ second, np.outer(*(np.linalg.norm(x, axis=0) for x in (first, second))))


def continued(found: Sites, known: Signatures, n_current: int) -> dict[int, int]:
    """Pair the sources that were found with `known` ones, of which the first are current.

    A current source whose gains no site has any more was a mixture, or ill measured. It goes on as
    whichever is most like it.
    """
    reader = found.separation.reader
    apart = gaps(reader.gains, known.gains, reader.floor) / _ONE_PLACE
    spectral = likeness(reader.spectra, known.spectra)
    orphans, current = apart.min(axis=0) > 1, np.arange(len(known.ids)) < n_current
    # One that had its channel to itself is known by that.
    alone = (spectral > _SAME) & ((spectral > _SAME).sum(axis=0) == 1)
    allowed = (spectral > _LIKE) & ((apart < _LEEWAY) | orphans & (current | alone))
    scores = allowed * spectral / (1 + np.square(apart))
    pairs = zip(*linear_sum_assignment(scores, maximize=True), strict=True)
    return {int(new): int(old) for new, old in pairs if allowed[new, old]}


def moves(found: Sites, on: Mask, named: list[int]) -> Iterator[tuple[int, int]]:
    """Yield each `named` source that has moved, with the new one that it has become.

    It had long been `on`, ``(T, R)``, and fell silent just when another took over its channel.
    """
    spectra, left = found.separation.reader.spectra, list(named)
    for new in sorted(set(range(on.shape[1])) - set(named)):
        first = on[:, new].argmax()
        if first < _LASTING or not on[first:, new].all():
            continue
        stopped = on[first - _LASTING : first].all(axis=0) & ~on[first:].any(axis=0)
        like = likeness(spectra[:, [new]], spectra)[0] * stopped * (found.sites != found.sites[new])
        if left and like[left].max() > _SAME:
            yield left.pop(like[left].argmax()), new


def unused_channels(found: Sites, known: Signatures, lost: Indices) -> dict[int, int]:
    """Give the `lost` sources that are a site's other channels each a source of that site."""
    reader = found.separation.reader
    hosts: dict[int, int] = {}
    apart = gaps(reader.gains, known.gains[:, lost], reader.floor)
    used = {site: reader.spectra[:, found.sites == site].max(axis=1) for site in set(found.sites)}
    for old, host, gap in zip(lost, apart.argmin(axis=0), apart.min(axis=0), strict=True):
        spectrum, site = known.spectra[:, old], found.sites[host]
        is_other = used[site] @ spectrum < _LIKE * spectrum @ spectrum
        if gap < _ONE_PLACE and is_other and len(hosts) < _MOST_KEPT:
            hosts[int(old)], used[site] = int(host), np.maximum(used[site], spectrum)
    return hosts
