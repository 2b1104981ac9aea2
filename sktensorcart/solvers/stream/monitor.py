"""Tell whether new slots still fit the model.

The whole residual would hide a faint source's move under the noise of every other cell. So each
sensor's residual is projected on each source's spectrum, and on a set of plain bands for sources
not yet known, and summed over the last few slots only.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sktensorcart._typing import Array, Mask
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.model import khatri_rao
from sktensorcart.solvers.separation.nonnegative import solve_rows

SPANS = np.array([1, 2, 4, 8, 16])  # slots over which evidence of a change is gathered
_FALSE_ALARMS = 1e-6  # for each test, were the noise Gaussian
_CLIP = 6.0  # standard errors: one spike, or one sensor, must not raise an alarm alone
_HEADROOM = 1.5  # over the largest statistic seen in quiet times
_SLACK = 0.1  # of the sources' power: so small a misfit is no change, however sure it is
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

    def record(self, slots: Array, activity: Array) -> None:
        """Project the residuals of `slots`, ``(T, N, F)``, given their fitted activity."""
        activity = np.maximum(activity, 0.0)
        # The reader's weights suit the sources' mean power, and would leave a misfit at the
        # loudest sensors when one is off. So the activity is refitted under each slot's own.
        activity = self._refitted(slots, activity, self._inverse_errors(slots, activity))
        expected, inverse = self.reader.expected(activity), self._inverse_errors(slots, activity)
        # On clean data the slack alone is many standard errors, and the clip must lie beyond it.
        bound = _CLIP + 2 * _SLACK * (expected - self.reader.floor) * inverse
        scores = np.where(inverse > 0, ((slots - expected) * inverse).clip(-bound, bound), 0.0)
        matched, weights = (scores * inverse) @ self.templates, np.square(inverse)
        slack = _SLACK * (weights * (expected - self.reader.floor)) @ self.templates
        norms = weights @ np.square(self.templates)
        slack = np.sqrt(np.maximum(np.square(slack) - norms / 4, 0.0))  # noise hides the rest
        sums = [matched - matched.clip(-slack, slack), norms]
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
        design = inverse.reshape(len(slots), -1, 1) * khatri_rao(reader.gains, reader.spectra)
        target = np.where(inverse > 0, (slots - reader.floor) * inverse, 0.0)
        rhs = (target.reshape(len(slots), 1, -1) @ design)[:, 0]
        return solve_rows(design.swapaxes(1, 2) @ design, rhs, activity)

    def test(self) -> Alarm | None:
        """Test the newest slots, and learn from them if they pass."""
        statistics = self._statistics()
        excess = statistics / self._alarm_levels()
        self.usual *= _FORGETTING
        if excess.max() <= 1:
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

    def reshaped(self, slot: Array, activity: Array, blur: float) -> bool:
        """Tell whether new gains for the known spectra leave much of a slot's misfit unexplained.

        A move does not. `blur` is the share that errors in those spectra could leave.
        """
        reader = self.reader
        expected = reader.expected(np.maximum(activity, 0.0)[None])[0]
        variance = reader.noise.variance(np.fmax(expected, slot)[:, :, None], reader.floor)[:, :, 0]
        weights = (~np.isnan(slot) & (reader.weights > 0)) / variance
        slot, bands = np.nan_to_num(slot), self.templates[:, self.n_known :]
        weighted = weights[:, None] * reader.spectra.T
        rhs = np.einsum("nrf,nf->nr", weighted, slot - reader.floor)
        moved = solve_rows(weighted @ reader.spectra, rhs, np.zeros_like(rhs)) @ reader.spectra.T
        norms = weights @ bands
        before, after = (
            (np.square((weights * residual) @ bands) / np.where(norms > 0, norms, np.inf)).sum(0)
            for residual in (slot - expected, slot - reader.floor - moved)
        )
        return bool(after.max() > max(chdtri(len(slot), _FALSE_ALARMS), blur * before.max()))

    def fits(self) -> bool:
        """Tell whether the recorded slots pass the tests, without learning from them."""
        return bool((self._statistics() <= self._alarm_levels()).all())

    def _alarm_levels(self) -> Array:
        return np.maximum(_HEADROOM * self.usual, 1.0)

    def _statistics(self) -> Array:
        """Return each span's largest chi-square of either kind, over its nominal limit."""
        spans = SPANS[len(self.projections) >= SPANS]
        matched, norms = np.cumsum(np.array(self.projections)[::-1], axis=0)[spans - 1].swapaxes(
            0, 1
        )
        # The model's own error repeats in every slot.
        inflation = 1 + 1.5 * spans / self.support
        squares = np.square(matched) / np.where(norms > 0, norms, np.inf) / inflation[:, None, None]
        chi_square = np.minimum(squares, _CLIP**2).sum(axis=1)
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


def _bands(n_bins: int) -> Array:
    """Return bands of a few widths, ``(F, Q)``, that tile the spectrum."""
    bins = np.arange(n_bins)[:, None]
    counts = sorted({min(count, n_bins) for count in (1, 6, 16, 64)})
    return np.hstack([bins * count // n_bins == np.arange(count) for count in counts]).astype(float)
