"""Tell whether new slots still fit the model.

The whole residual would hide a faint source's move under the noise of every other cell. So each
sensor's residual is projected on each source's spectrum, and on a set of plain bands for sources
not yet known, and summed over the last few slots only. Noise averages out of these sums. A link's
fading does not, so it counts in proportion to the power that it rides on.
"""

from collections import deque
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.evidence import Allowance
from sktensorcart.solvers.separation.model import asinh, ratio
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.separation.variance import spectral_leakage

SPANS = np.array([1, 2, 4, 8, 16])  # slots over which evidence of a change is gathered
_FALSE_ALARMS = 1e-6  # for each test, were the noise Gaussian
_CLIP = 6.0  # standard errors: one spike, or one sensor, must not raise an alarm alone
_HEADROOM = 1.5  # over the largest statistic seen in quiet times
_LEAST_FADING = 0.1**2  # so small a misfit is no change, however sure it is
_FIRST_FADING, _FIRST_WEIGHT = 0.3, 4.0  # believed at the start, as firmly as from so many links
_DEEP_FADES = 2.0  # times the fades' variance: their tails are heavier than a log-normal's
_MODEL_FADES = 2.0  # slots that a fade lasts: a model's gains average fewer fades than slots
_IN_SAMPLE = 0.85  # of an alarm's level: a fit takes up part of the misfit of its own slots
_ONE_SIDED = 0.05  # chance that a switch seems to send power both ways
_FORGETTING = 0.995
_SKIRT = 0.02  # of a spectrum's peak: bins this weak may be noise, and belong to a newcomer


class Alarm(NamedTuple):
    """A misfit over the last `span` slots."""

    span: int
    in_known_band: bool
    two_sided: bool  # power rose at some sensors and fell at others, as no switching makes it


class Monitor:
    """The change tests, with what they have learnt of this stream's noise."""

    def __init__(self) -> None:
        # Real links fade, so the alarm levels adapt. Rows are spans; columns, the two kinds.
        self.usual = np.zeros((len(SPANS), 2))
        # How far links stray in each span: a weighted sum of squared log factors, and its weight
        self.strayed = _FIRST_WEIGHT * np.tile([_FIRST_FADING, 1.0], (len(SPANS), 1))
        self.pending: deque[Array] = deque(maxlen=int(SPANS[-1]) + 1)
        self.projections: deque[Array] = deque(maxlen=int(SPANS[-1]))

    def watch(self, reader: ActivityReader, gain_errors: Array, known: Mask, support: int) -> None:
        """Start testing against a model that was fitted to `support` slots."""
        self.reader, self.support, self.n_known = reader, support, int(known.sum())
        cap = 10 * reader.gains.max(axis=0)
        self.gain_variances = np.square(np.minimum(gain_errors, cap))
        spectra = reader.spectra[:, known]
        self.templates = spectra * (spectra > _SKIRT)
        self.n_templates = self.n_known + sum(map(len, _band_starts(len(spectra))))
        self.projections.clear()
        allowed = Allowance.of(reader.noise)
        self.fading = _LEAST_FADING + _FIRST_FADING / support + allowed.fading + allowed.flicker
        # Mistuning and a wandering floor last too, and count as so much more power that fades.
        leakage = allowed.tuning * spectral_leakage(reader.spectra, np.ones(len(reader.spectra)))
        self.exposure = replace(
            reader,
            spectra=reader.spectra + np.sqrt(leakage / self.fading),
            floor=reader.floor * np.sqrt(allowed.drift / self.fading),
        )

    def record(self, slots: Array, activity: Array) -> None:
        """Project the residuals of `slots`, ``(T, N, F)``, given their fitted activity."""
        activity = np.maximum(activity, 0.0)
        # The reader's weights suit the sources' mean power, and would leave a misfit at the
        # loudest sensors when one is off. So the activity is refitted under each slot's own.
        counted = ~np.isnan(slots) & (self.reader.weights > 0)
        slots = np.where(counted, slots, 0.0)
        activity = self._refitted(slots, activity, counted / self._moments(activity)[1])
        expected, variance = self._moments(activity)
        weights, exposed = counted / variance, self.exposure.expected(activity)
        bound = _CLIP * np.sqrt(variance) + np.expm1(_CLIP * np.sqrt(self.fading)) * exposed
        residual = np.maximum(np.minimum(slots - expected, bound), -bound)
        terms = np.stack([residual * weights, weights, exposed * weights], axis=1)
        known = terms @ self.templates
        known[:, 1] = weights @ np.square(self.templates)
        bands = (np.add.reduceat(terms, each, axis=3) for each in _band_starts(slots.shape[2]))
        self.projections.extend(np.concatenate([known, *bands], axis=3))

    def _moments(self, activity: Array) -> tuple[Array, Array]:
        """Return each reading's mean and variance, ``(T, N, F)``."""
        reader = self.reader
        expected = reader.expected(activity)
        variance = reader.noise.variance(expected.transpose(1, 2, 0), reader.floor).transpose(
            2, 0, 1
        )
        variance += 4 * (self.gain_variances * activity[:, None] ** 2) @ np.square(reader.spectra).T
        return expected, variance

    def _refitted(self, slots: Array, activity: Array, weights: Array) -> Array:
        reader = self.reader
        if not activity.size or not reader.noise.relative:
            return activity
        gains, spectra = reader.gains, reader.spectra
        target = (slots - reader.floor) * weights
        gram = (weights @ _pairs(spectra) * _pairs(gains)).sum(axis=1)
        rank = activity.shape[1]
        rhs = (target @ spectra * gains).sum(axis=1)
        return solve_rows(gram.reshape(-1, rank, rank), rhs, activity)

    def test(self) -> Alarm | None:
        """Test the newest slots, and learn from them if they pass."""
        sums = self._sums()
        statistics = self._statistics(sums)
        excess = statistics / _alarm_levels(self.usual)
        self.usual *= _FORGETTING
        if excess.max() <= 1:
            self._learn_fading(sums)
            # Learn late, or a creeping change would raise its own alarm level.
            self.pending.appendleft(statistics)
            if len(self.pending) >= SPANS[-1]:
                np.maximum(self.usual, self.pending[SPANS[-1] - 1], out=self.usual)
            return None
        self.pending.clear()
        # A far larger misfit in plain bands is a new source, whose skirts touch the known ones.
        kind = 0 if excess[:, 0].max() > max(1, 0.2 * excess[:, 1].max()) else 1
        span = int(SPANS[np.argmax(excess[:, kind] > 1)])
        return Alarm(span, kind == 0, kind == 0 and self._is_two_sided(span))

    def _is_two_sided(self, span: int) -> bool:
        """Tell whether a known band's power both rose and fell, from earlier slots to the span."""
        newest_first = np.array(self.projections)[::-1, :, :, : self.n_known]
        n_after = (span + 1) // 2  # only the later half of the span is sure to follow the change
        after, before = newest_first[:n_after], newest_first[span:][: max(span, 2)]
        if not len(before) and not self.links_are_steady:
            # A model of fading links is lastingly wrong both ways, so the span must show the step.
            before = newest_first[n_after:]
        if not len(before):
            return True
        new, old = after.sum(axis=0), before.sum(axis=0)
        now, level = (ratio(matched + exposed, norms) for matched, norms, exposed in (new, old))
        # The newest slots' own errors rest on a model that is wrong for them.
        norms = old[1] * (new[1] > 0) * n_after / (n_after + len(before))
        scores = _scores((now - level) * norms, norms, level * norms, self._link_fading()[0])
        sides = [np.square(side.clip(0, _CLIP)).sum(axis=0) for side in (scores, -scores)]
        return bool((np.minimum(*sides) > chdtri(len(scores) / 2, _ONE_SIDED)).any())

    def tolerate(self, alarm: Alarm) -> None:
        """Raise the level of an alarm that was answered: those that keep coming are noise."""
        test = np.searchsorted(SPANS, alarm.span), int(not alarm.in_known_band)
        self.usual[test] = 1.25 * max(self.usual[test], 1 / _HEADROOM)

    def succeed(self, old: "Monitor") -> None:
        """Take over what was learnt while testing an earlier model."""
        self.usual, self.strayed, self.pending = old.usual, old.strayed, old.pending

    @property
    def links_are_steady(self) -> bool:
        """Whether the links have so far strayed far less than was believed at the start."""
        return bool(self.strayed[0, 0] < _FIRST_FADING / 5 * self.strayed[0, 1])

    def misfits(self) -> Mask:
        """Tell whether slots that the model was fitted to fail either kind of test."""
        levels = _IN_SAMPLE * _alarm_levels(self.usual)
        return np.any(self._statistics(self._sums()) > levels, axis=0)

    def _link_fading(self, margin: float = 1.0) -> Array:
        """Return the variance of a link's log gain in each span, about the model's."""
        learnt = np.minimum.accumulate(np.maximum(self.strayed[:, 0] / self.strayed[:, 1], 0.0))
        fading = learnt + _MODEL_FADES * learnt[0] / self.support
        return (_LEAST_FADING + margin * fading)[:, None, None]

    def _sums(self) -> Array:
        """Sum the projections over each span that has been recorded, ``(3, n_spans, N, Q)``."""
        spans = SPANS[len(self.projections) >= SPANS]
        ages = np.arange(len(self.projections))[::-1]
        recent = np.array(self.projections)
        sums = 1.0 * (ages < spans[:, None]) @ recent.reshape(len(ages), -1)
        sums = sums.reshape(len(spans), *recent.shape[1:])
        # The model's own error repeats in every slot.
        sums[:, 1] *= (1 + 1.5 * spans / self.support)[:, None, None]
        return sums.swapaxes(0, 1)

    def _learn_fading(self, sums: Array) -> None:
        matched, norms, exposed = sums[..., : self.n_known]
        fading = self._link_fading()[: len(norms)]
        squares = np.square(_scores(matched, norms, exposed, fading))
        heard = ratio(fading * exposed**2, norms + fading * exposed**2)  # fading's part of a score
        excess = fading * (np.minimum(squares, _CLIP**2 / 4) - 1 + heard)
        self.strayed *= _FORGETTING
        self.strayed[: len(norms)] += (heard * np.stack([excess, heard])).sum(axis=(2, 3)).T

    def _statistics(self, sums: Array) -> Array:
        """Return each span's largest chi-square of either kind, over its nominal limit."""
        matched, norms, exposed = sums
        # A link's response over the band is in its gain, but shows in part of the band.
        plain = np.arange(norms.shape[2]) >= self.n_known
        fading = self._link_fading(_DEEP_FADES)[: len(norms)]
        scores = _scores(matched, norms, exposed, np.maximum(fading, plain * self.fading))
        rises = np.square(scores.clip(0, _CLIP)).sum(axis=1)
        falls = np.square(scores[..., : self.n_known].clip(-_CLIP, 0)).sum(axis=1)
        n_sensors, n_bins = self.reader.floor.shape
        limit, one_sided = chdtri([n_sensors, n_sensors / 2], _FALSE_ALARMS)
        # A source that leaves its loudest sensors is read as off, and then power can only rise.
        own = rises[:, : self.n_known]
        moved = np.maximum((own + falls) / limit, own / one_sided)
        # A new source only adds power, and must be strong enough for the refit to find it.
        findable = max(limit, 0.6 * (np.sqrt(n_sensors) + np.sqrt(n_bins) + 2) ** 2)
        statistics = np.zeros_like(self.usual)
        statistics[: len(norms), 0] = moved.max(axis=1, initial=0)
        statistics[: len(norms), 1] = rises[:, self.n_known :].max(axis=1) / min(
            findable, 12 * n_sensors
        )
        return statistics


def _alarm_levels(usual: Array) -> Array:
    return np.maximum(_HEADROOM * usual, 1.0)


def _scores(matched: Array, norms: Array, exposed: Array, fading: Array | float) -> Array:
    """Return standard scores: of a difference within the noise, and of a log ratio far above it."""
    scale = np.sqrt(ratio(fading, norms))
    return (asinh((exposed + matched) * scale) - asinh(exposed * scale)) / np.sqrt(fading)


def _pairs(factor: Array) -> Array:
    return (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)


@cache
def _band_starts(n_bins: int) -> list[Indices]:
    """Return the first bins of the plain bands, for each of a few widths."""
    counts = sorted({min(count, n_bins) for count in (1, 6, 16, 64)})
    return [-(-np.arange(count) * n_bins // count) for count in counts]
