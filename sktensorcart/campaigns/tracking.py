"""Track every label that fixed sensors hear, over a whole campaign or some slots at a time."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart._typing import Array, Indices
from sktensorcart.campaigns.known import as_known, warn_of_unheard
from sktensorcart.campaigns.tags import (
    describe_fixes,
    label_part,
    labelled_result,
    map_of_label,
    mean_levels,
    over_floor,
)
from sktensorcart.estimators.inputs import check_tensor
from sktensorcart.estimators.locator import Locator, fixes_of
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.estimators.transmissions import rows_by_label
from sktensorcart.export.result import Findings, Stream, Track
from sktensorcart.export.sources import Source, bins_of, heard_during
from sktensorcart.io import Campaign
from sktensorcart.io.campaign import changed, held_tensor, sparse_tensor
from sktensorcart.io.known import Known
from sktensorcart.io.sparse_tensor import SparseTensor
from sktensorcart.locating.network.fit import Fixes
from sktensorcart.units import to_db

_MOST_KEPT = 5000  # packets of all labels together
_MAPPED = 5  # a label's last packets, whose mean levels are shown


@dataclass
class Packets:
    """What the sensors heard of one label in one slot, M times over, in order of time."""

    labels: list[str]
    seconds: Array  # (M,)
    power: Array  # (M, N)

    def take(self, rows: Indices) -> Self:
        """Keep some of them. To keep all takes no copy."""
        if np.array_equal(rows, np.arange(len(self.labels))):
            return self
        return type(self)([self.labels[row] for row in rows], self.seconds[rows], self.power[rows])

    def by_label(self) -> dict[str, Indices]:
        """Return the rows of each label."""
        groups = rows_by_label(self.labels, len(self.labels))
        return {self.labels[rows[0]]: rows for rows in groups}

    def transmissions(self) -> tuple[Self, Indices]:
        """Join the packets that only the sensors' clocks part. Also return where each has gone."""
        firsts = np.arange(len(self.labels))
        for rows in self.by_label().values():
            firsts[rows] = rows[_first_of_each(self.seconds[rows], self.power[rows] > 0)]
        firsts, places = np.unique(firsts, return_inverse=True)
        joined = self.take(firsts)
        if joined is not self:
            np.fmax.at(joined.power, places, self.power)
        return joined, places


def _first_of_each(seconds: Array, heard: np.ndarray) -> Indices:
    """Begin a transmission where a sensor hears the label again, or where one soon would."""
    pauses = np.concatenate([np.diff(seconds[column]) for column in heard.T])
    usual = np.quantile(pauses, 0.25) if pauses.size else np.inf
    firsts, taken = np.zeros(len(seconds), np.intp), heard[0].copy()
    for row in range(1, len(seconds)):
        first = firsts[row - 1]
        if (taken & heard[row]).any() or seconds[row] - seconds[first] > 0.8 * usual:
            first, taken[:] = row, False
        firsts[row] = first
        taken |= heard[row]
    return firsts


class LabelTracker:
    """Learns the network as packets come, and locates them along with each label's `past`."""

    def __init__(
        self,
        estimator: OnlineCartographer,
        known: Known | None,
        locator: Locator | None = None,
        past: Packets | None = None,
    ) -> None:
        self.estimator, self.known, self.locator, self.past = estimator, known, locator, past

    def follow(self, campaign: Campaign, numbers: dict[str, int]) -> list[list[Source]]:
        """Return the sources in each of these further slots. New labels are added to `numbers`."""
        heard: list[list[Source]] = [[] for _ in campaign.times]
        new, slots = self._packets(campaign)
        if not slots.size:
            return heard
        packets = new
        if (past := self.past) is not None:
            stacked = np.append(past.seconds, new.seconds), np.vstack([past.power, new.power])
            packets = Packets(past.labels + new.labels, *stacked)
        sent, places = packets.transmissions()
        places = places[-len(slots) :]
        locator = self._learn(sent.take(np.unique(places)), campaign.sensors)
        fresh = set(new.labels)
        asked = np.flatnonzero([label in fresh for label in sent.labels])
        sent, places = sent.take(asked), asked.searchsorted(places)
        fixes = fixes_of(locator, sent.power, sent.seconds, sent.labels)
        fixes = Fixes(*(column[places] for column in fixes))
        fixes = as_known(fixes, self._places(new.labels), campaign.sensors)
        sources = describe_fixes(locator, campaign, new.labels, sent.power[places], fixes)
        for slot, label, source in zip(slots, new.labels, sources, strict=True):
            if label not in numbers:
                numbers[label] = 1 + max(numbers.values(), default=-1)
            heard[slot].append(replace(source, id=numbers[label], site=numbers[label]))
        self.past = packets
        return [sorted(each, key=lambda source: source.id) for each in heard]

    def forget(self) -> None:
        """Keep only the packets that later ones may be pooled with."""
        if self.past is not None:
            rows = [own[-self.estimator.max_window :] for own in self.past.by_label().values()]
            self.past = self.past.take(np.sort(np.concatenate(rows))[-_MOST_KEPT:])

    def last_levels(self) -> dict[str, Array]:
        """Return the mean power, ``(N,)``, of the last transmissions of each label in the past."""
        if self.past is None:
            return {}
        sent = self.past.transmissions()[0]
        return {
            name: mean_levels(sent.power[own[-_MAPPED:]]) for name, own in sent.by_label().items()
        }

    def model(self, power: Array, source: Source) -> Any:
        """Return a stream that has the map of one label, given its `last_levels`."""
        assert self.locator is not None
        return map_of_label(self.estimator, self.locator, power, source)

    def _packets(self, campaign: Campaign) -> tuple[Packets, Indices]:
        heard, (n_sensors, n_bins, _) = sparse_tensor(campaign).above_zero(), campaign.shape
        cells, rows = np.unique(heard.slots * n_bins + heard.bins, return_inverse=True)
        slots, bins = np.divmod(cells, n_bins)
        power = np.full((len(cells), n_sensors), np.nan)
        power[rows, heard.sensors] = heard.power
        power = over_floor(power, self.estimator)
        audible = np.flatnonzero((power > 0).any(axis=1))
        seconds = (campaign.times - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        if np.isnan(seconds).any():
            seconds = np.arange(len(seconds), dtype=float)
        packets = Packets([(campaign.labels or [])[f] for f in bins], seconds[slots], power)
        return packets.take(audible), slots[audible]

    def _learn(self, sent: Packets, sensors: Array) -> Locator:
        if self.locator is None:
            smoothing = float(self.estimator.max_window > 1)
            self.locator = Locator(sensors, eta=self.estimator.eta, smoothing=smoothing)
        places = self._places(sent.labels)
        return self.locator.partial_fit(sent.power, places, times=sent.seconds, labels=sent.labels)

    def _places(self, labels: list[str]) -> Array | None:
        return None if self.known is None else self.known.places_of(labels)


def track_labels(
    campaign: Campaign, estimator: OnlineCartographer, known: Known | None
) -> Findings:
    """Track all labels through a campaign, numbered as they are first heard."""
    tracker, numbers = LabelTracker(estimator, known), dict[str, int]()
    by_number: dict[int, Track] = defaultdict(dict)
    held = held_tensor(campaign)
    check_tensor(held.power[None, None] if isinstance(held, SparseTensor) else held)
    readings = sparse_tensor(campaign)
    campaign = changed(campaign, tensor=readings)
    for slot, heard in enumerate(tracker.follow(campaign, numbers)):
        for source in heard:
            by_number[source.id][slot] = source
    if tracker.locator is None:
        raise ValueError(f"No level is above {setting('noise_floor')}. Lower it, or leave it out.")
    warn_of_unheard(known, list(numbers))
    tracks, n_read = list(by_number.values()), readings.slots_read().sum()
    sources = [
        heard_during(
            replace(each[max(each)], duty_cycle=len(each) / n_read), campaign.times[list(each)]
        )
        for each in tracks
    ]
    found = tracked_findings(tracker, campaign, sources, tracks, tracker.last_levels())
    return found if known is None else replace(found, gains_db=to_db(tracker.locator.gains_))


def tracked_findings(
    tracker: LabelTracker,
    campaign: Campaign,
    sources: list[Source],
    tracks: list[Track],
    levels: dict[str, Array],
) -> Findings:
    """Return the findings of labels as last heard, with their `last_levels`."""
    labels = [each.label or "" for each in sources]
    bins = zip(bins_of(labels, campaign), labels, strict=True)
    parts = [label_part(campaign, f, levels[label]) for f, label in bins]
    no_windows = np.zeros(len(campaign.times), np.intp), np.zeros(0, np.intp)
    assert tracker.locator is not None
    own, stream = [levels[label] for label in labels], Stream(tracks, *no_windows)
    result = labelled_result(tracker.estimator, tracker.locator, own, sources, stream)
    return Findings(result, campaign, parts)
