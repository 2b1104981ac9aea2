"""The variance of the model: how far noise, links and receivers take a reading from its mean."""

from typing import NamedTuple

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, compose

OUTLIER = 4.0  # standard deviations: what lies beyond is a source or a fault, not noise
HUBER = 3.0  # standard deviations: a louder cell pulls no harder
_MULTIPATH = 0.025  # selectivity, 0.7 dB, beyond what receivers' ripple and tuning give
_BAND_MEAN = 0.6  # the variance that is left of Rayleigh fading's 1 in the mean over a band
_NEAR = 0.02  # relative change of a signal within which one node is as good as four
_NODES = (np.transpose(np.polynomial.legendre.leggauss(4)) + np.array([1, 0])) / 2  # on [0, 1]


class Noise(NamedTuple):
    """The variance of the mean of m readings in j slots, with signal s over a floor b::

    (quiet + relative * ((b + s)**2 - b**2)) / m + (fading + flicker / j) * s**2
        + tuning * spill**2 + timing * lag**2 + drift * b**2

    The first term is the receiver's noise, which averages out. The rest belongs to a link or a
    receiver, and does not. `spill` is what the neighbouring bins could add to s, and `lag` how s
    differs in the slots nearby. `selectivity` is the part of `fading` that varies over the band.
    """

    quiet: Array  # (N, F)
    relative: float
    kind: str
    fading: float = 0.0
    flicker: float = 0.0
    tuning: float = 0.0
    timing: float = 0.0
    drift: float = 0.0
    selectivity: float = 0.0

    def variance(self, power: Array, floor: Array) -> Array:
        """Return the variance of single readings of mean `power`, ``(N, F, K)``."""
        floor = floor[:, :, None]
        signal = np.maximum(power - floor, 0.0)
        growth = (self.relative + self.fading + self.flicker) * signal + 2 * self.relative * floor
        return self.quiet[:, :, None] + self.drift * np.square(floor) + growth * signal

    @property
    def gain_fading(self) -> float:
        """The relative variance of a link's mean over its band, which no fit can see.

        A link that varies within the band has multipath, whose mean is near Rayleigh's.
        """
        multipath = self.selectivity**2 / (self.selectivity**2 + _MULTIPATH**2)
        return _BAND_MEAN * multipath

    def at_floor(self, means: Means, model: Components) -> Array:
        """Return the variance of cells that no source reaches, ``(N, F, K)``."""
        variance = np.empty(means.power.shape)
        np.multiply(self.quiet[:, :, None], 1 / np.maximum(means.counts, 1), out=variance)
        if self.drift:
            variance += self.drift * np.square(model.floor)[:, :, None]
        return variance

    def in_cells(self, means: Means, model: Components) -> "Variance":
        """Return each cell's variance as a function of its signal."""
        share, floor = 1 / np.maximum(means.counts, 1), model.floor[:, :, None]
        constant = self.at_floor(means, model)
        if self.tuning or self.timing:
            constant += misalignment(means, model, self.tuning, self.timing)
        square = self.fading + (self.relative + self.flicker * means.widths[:, None]) * share
        return Variance(constant, floor * (2 * self.relative * share), square)


class Variance(NamedTuple):
    """``constant + linear * signal + square * signal**2``; each broadcasts to ``(N, F, K)``."""

    constant: Array
    linear: Array
    square: Array

    def at(self, signal: Array) -> Array:
        """Return the variance of cells with this signal."""
        variance = self.square * signal
        variance += self.linear
        variance *= signal
        variance += self.constant
        return variance

    def weights(self, excess: Array, signal: Array, out: Array | None = None) -> Array:
        """Return the weights under which least squares has the slope of the deviance."""
        std = self.at(signal)
        np.sqrt(std, out=std)
        bound = np.subtract(excess, signal, out=out)
        bound /= HUBER
        np.maximum(bound, std, out=bound)
        bound *= std
        return np.reciprocal(bound, out=bound)

    def saving(self, excess: tuple[Array, Array], signal: tuple[Array, Array]) -> Array:
        """Return the deviance that each cell saves from one fit to another.

        The deviance is ``2 * integral(min(z, HUBER) / std(u))`` over u from the signal to the
        `excess` over the floor, with ``z = (excess - u) / std(u)``.
        """
        # Steps of equal length in the log of the signal, where the variance grows with it
        knee = np.sqrt(self.constant / np.maximum(self.square, 1e-12))
        start = knee + signal[0]
        path = knee, start, np.log((knee + signal[1]) / start), excess[0], excess[0] - excess[1]
        total = self._slope(0.5, *path)
        # Most cells hardly change, and their midpoint is as good as any rule.
        far = np.flatnonzero(np.abs(path[2]) > _NEAR)
        parts = [np.broadcast_to(part, start.shape).ravel()[far] for part in (*self, *path)]
        law = Variance(*parts[:3])
        total.flat[far] = sum(weight * law._slope(node, *parts[3:]) for node, weight in _NODES)
        return total

    def _slope(
        self, node: float, knee: Array, start: Array, span: Array, excess: Array, shift: Array
    ) -> Array:
        """Return the rate at which deviance is saved, a share `node` of the way along."""
        reach = start * np.exp(node * span)
        u = reach - knee
        std = np.sqrt(self.at(u))
        score = np.minimum((excess - node * shift - u) / std, HUBER)
        return 2 * score * (reach * span + shift) / std


def misalignment(
    means: Means, model: Components, tuning: Array | float, timing: Array | float
) -> Array:
    """Return the variance, ``(N, F, K)``, from receivers that are out of tune or out of step."""
    return compose(
        np.hstack([tuning * model.gains**2, timing * model.gains**2]),
        np.hstack([spectral_spill(model.spectra, means.widths), model.spectra**2]),
        np.hstack([model.activity**2, temporal_lag(model, means.neighbours)]),
    )


def temporal_lag(model: Components, neighbours: Array) -> Array:
    """Return the mean square of each activity's difference from the slots nearby, ``(K, R)``."""
    return np.einsum("kj,kjr->kr", neighbours, (model.activity[:, None] - model.activity) ** 2)


def spectral_spill(spectra: Array, widths: Array) -> Array:
    """Return the square of each spectrum's rise to a neighbouring band, ``(F, R)``, for one bin."""
    rise, reach = np.diff(spectra, axis=0), np.zeros_like(spectra)
    reach[:-1] = np.maximum(rise, 0.0)
    reach[1:] = np.maximum(reach[1:], -rise)
    return np.square(reach / widths[:, None])
