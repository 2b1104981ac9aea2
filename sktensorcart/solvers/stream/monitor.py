"""Tell whether new slots still fit the model.

The whole residual would hide a faint source's move under the noise of every other cell. So each
sensor's residual is projected on each source's spectrum, and on a set of plain bands for sources
not yet known, and summed over the last few slots only. Noise averages out of these sums. A link's
fading does not, so it counts in proportion to the power that it rides on.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.evidence import Allowance
from sktensorcart.solvers.separation.model import ratio
from sktensorcart.solvers.separation.nonnegative import solve_rows
from sktensorcart.solvers.separation.variance import spectral_spill

SPANS = np.array([1, 2, 4, 8, 16])  # slots over which evidence of a change is gathered
_FALSE_ALARMS = 1e-6  # for each test, were the noise Gaussian
_CLIP = 6.0  # standard errors: one spike, or one sensor, must not raise an alarm alone
_HEADROOM = 1.5  # over the largest statistic seen in quiet times
_LEAST_FADING = 0.1**2  # so small a misfit is no change, however sure it is
_FIRST_FADING, _FIRST_WEIGHT = 0.3, 4.0  # believed at the start, as firmly as from so many links
_FORGETTING = 0.995
_SKIRT = 0.02  # of a spectrum's peak: bins this weak may be noise, and belong to a newcomer


class Alarm(NamedTuple):
    """A misfit over the last `span` slots: in a known source's band, or elsewhere."""

    span: int
    moved: bool


class Monitor:
    """The change tests, with what they have learnt of this stream's noise."""

    def __init__(self) -> None:
        # Real links fade, so the alarm levels adapt. Rows are spans; columns, the two kinds.
        self.usual = np.zeros((len(SPANS), 2))
        # How far links stray over time: a weighted sum of squared log factors, and its weight
        self.strayed = _FIRST_WEIGHT * np.array([_FIRST_FADING, 1.0])
        self.pending: deque[Array] = deque(maxlen=int(SPANS[-1]) + 1)
        self.projections: deque[Array] = deque(maxlen=int(SPANS[-1]))

    def watch(self, reader: ActivityReader, gain_errors: Array, known: Mask, support: int) -> None:
        """Start testing against a model that was fitted to `support` slots."""
        self.reader, self.support, self.n_known = reader, support, int(known.sum())
        cap = 10 * reader.gains.max(axis=0)
        self.gain_variances = np.square(np.minimum(gain_errors, cap))
        spectra = reader.spectra[:, known]
        self.templates = np.hstack([spectra * (spectra > _SKIRT), _bands(len(spectra))])
        self.projections.clear()
        allowed = Allowance.of(reader.noise)
        self.fading = _LEAST_FADING + _FIRST_FADING / support + allowed.fading + allowed.flicker
        # Mistuning and a wandering floor last too, and count as so much more power that fades.
        spill = allowed.tuning * spectral_spill(reader.spectra, np.ones(len(reader.spectra)))
        self.exposure = replace(
            reader,
            spectra=reader.spectra + np.sqrt(spill / self.fading),
            floor=reader.floor * np.sqrt(allowed.drift / self.fading),
        )

    def record(self, slots: Array, activity: Array) -> None:
        """Project the residuals of `slots`, ``(T, N, F)``, given their fitted activity."""
        activity = np.maximum(activity, 0.0)
        # The reader's weights suit the sources' mean power, and would leave a misfit at the
        # loudest sensors when one is off. So the activity is refitted under each slot's own.
        activity = self._refitted(slots, activity, self._inverse_errors(slots, activity))
        expected, inverse = self.reader.expected(activity), self._inverse_errors(slots, activity)
        exposed = self.exposure.expected(activity) * inverse
        bound = _CLIP + np.expm1(_CLIP * np.sqrt(self.fading)) * exposed
        scores = np.where(inverse > 0, ((slots - expected) * inverse).clip(-bound, bound), 0.0)
        sums = [
            (scores * inverse) @ self.templates,
            np.square(inverse) @ np.square(self.templates),
            (exposed * inverse) @ self.templates,
        ]
        self.projections.extend(np.stack(sums, axis=1))

    def _inverse_errors(self, slots: Array, activity: Array) -> Array:
        """Return one over each reading's standard error, or 0 where it does not count."""
        reader = self.reader
        expected = reader.expected(activity).transpose(1, 2, 0)
        variance = reader.noise.variance(expected, reader.floor).transpose(2, 0, 1)
        variance += 4 * (self.gain_variances * activity[:, None] ** 2) @ np.square(reader.spectra).T
        return (~np.isnan(slots) & (reader.weights > 0)) / np.sqrt(variance)

    def _refitted(self, slots: Array, activity: Array, inverse: Array) -> Array:
        reader = self.reader
        if not activity.size or not reader.noise.relative:
            return activity
        gains, spectra, weights = reader.gains, reader.spectra, np.square(inverse)
        target = np.where(inverse > 0, (slots - reader.floor) * weights, 0.0)
        gram = (weights @ _pairs(spectra) * _pairs(gains)).sum(axis=1)
        rank = activity.shape[1]
        rhs = (target @ spectra * gains).sum(axis=1)
        return solve_rows(gram.reshape(-1, rank, rank), rhs, activity)

    def test(self) -> Alarm | None:
        """Test the newest slots, and learn from them if they pass."""
        statistics = self._statistics()
        excess = statistics / _alarm_levels(self.usual)
        self.usual *= _FORGETTING
        if excess.max() <= 1:
            self._learn_fading()
            # Learn late, or a creeping change would raise its own alarm level.
            self.pending.appendleft(statistics)
            for row, span in enumerate(SPANS):
                if span - 1 < len(self.pending):
                    np.maximum(self.usual[row], self.pending[span - 1][row], out=self.usual[row])
            return None
        self.pending.clear()
        # A far larger misfit in plain bands is a new source, whose skirts touch the known ones.
        kind = 0 if excess[:, 0].max() > max(1, 0.2 * excess[:, 1].max()) else 1
        row = int(np.argmax(excess[:, kind] > 1))
        # Alarms that keep coming are this stream's noise.
        self.usual[row, kind] = 1.25 * max(self.usual[row, kind], 1 / _HEADROOM)
        return Alarm(int(SPANS[row]), moved=kind == 0)

    def succeed(self, old: "Monitor") -> None:
        """Take over what was learnt while testing an earlier model."""
        self.usual, self.strayed, self.pending = old.usual, old.strayed, old.pending

    def fits(self) -> bool:
        """Tell whether the recorded slots pass the tests, without learning from them."""
        return bool((self._statistics() <= _alarm_levels(self.usual)).all())

    def _link_fading(self) -> float:
        """Return the variance of a link's log gain about the model's, which has faded too."""
        learnt = max(self.strayed[0] / self.strayed[1], 0.0)
        return _LEAST_FADING + learnt * (1 + 1 / self.support)

    def _learn_fading(self) -> None:
        fading = self._link_fading()
        matched, norms, exposed = self.projections[-1][..., : self.n_known]
        squares = np.square(_scores(matched, norms, exposed, fading))
        heard = ratio(fading * exposed**2, norms + fading * exposed**2)  # fading's part of a score
        excess = fading * (np.minimum(squares, _CLIP**2 / 4) - 1 + heard)
        self.strayed = _FORGETTING * self.strayed + [np.vdot(heard, excess), np.vdot(heard, heard)]

    def _statistics(self) -> Array:
        """Return each span's largest chi-square of either kind, over its nominal limit."""
        spans = SPANS[len(self.projections) >= SPANS]
        sums = np.cumsum(np.array(self.projections)[::-1], axis=0)[spans - 1]
        matched, norms, exposed = sums.swapaxes(0, 1)
        # The model's own error repeats in every slot.
        inflation = 1 + 1.5 * spans / self.support
        # A link's response over the band is in its gain, but shows in part of the band.
        plain = np.arange(norms.shape[2]) >= self.n_known
        fading = self._link_fading()
        fading = np.where(plain, max(fading, self.fading), fading)
        scores = _scores(matched, norms * inflation[:, None, None], exposed, fading)
        # A new source only adds power.
        chi_square = np.square(scores.clip(-_CLIP * ~plain, _CLIP)).sum(axis=1)
        n_sensors, n_bins = self.reader.floor.shape
        limit = chdtri(n_sensors, _FALSE_ALARMS)
        # A new source must be strong enough for the refit to find it.
        findable = max(limit, 0.6 * (np.sqrt(n_sensors) + np.sqrt(n_bins) + 2) ** 2)
        statistics = np.zeros_like(self.usual)
        statistics[: len(spans), 0] = chi_square[:, : self.n_known].max(axis=1, initial=0) / limit
        statistics[: len(spans), 1] = chi_square[:, self.n_known :].max(axis=1) / min(
            findable, 12 * n_sensors
        )
        return statistics


def _alarm_levels(usual: Array) -> Array:
    return np.maximum(_HEADROOM * usual, 1.0)


def _scores(matched: Array, norms: Array, exposed: Array, fading: Array | float) -> Array:
    """Return standard scores: of a difference within the noise, and of a log ratio far above it."""
    scale = np.sqrt(ratio(fading, norms))
    return (np.arcsinh((exposed + matched) * scale) - np.arcsinh(exposed * scale)) / np.sqrt(fading)


def _pairs(factor: Array) -> Array:
    return (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)


def _bands(n_bins: int) -> Array:
    """Return bands of a few widths, ``(F, Q)``, that tile the spectrum."""
    bins = np.arange(n_bins)[:, None]
    counts = sorted({min(count, n_bins) for count in (1, 6, 16, 64)})
    return np.hstack([bins * count // n_bins == np.arange(count) for count in counts]).astype(float)
