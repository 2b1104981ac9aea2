"""The variance of the model: how far noise, links and receivers take a reading from its mean."""

from typing import NamedTuple

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutCube, OutMatrix, Vector, compiled, helper
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.means import Means
from sktensorcart.solvers.separation.model import Components, compose

OUTLIER = 4.0  # standard deviations: what lies beyond is a source or a fault, not noise
HUBER = 3.0  # standard deviations: a louder cell pulls no harder
_MULTIPATH = 0.025  # selectivity, 0.7 dB, beyond what receivers' ripple and tuning give
_BAND_MEAN = 0.6  # the variance that is left of Rayleigh fading's 1 in the mean over a band
_NEAR = 0.02  # relative change of a signal within which one node is as good as four
_NODES = (np.transpose(np.polynomial.legendre.leggauss(4)) + np.array([1, 0])) / 2  # on [0, 1]

_Factors = tuple[float, float, float, float]  # relative, fading, flicker and drift


class Noise(NamedTuple):
    """The variance of the mean of m readings in j slots, with signal s over a floor b::

    (quiet + relative * ((b + s)**2 - b**2)) / m + (fading + flicker / j) * s**2
        + tuning * leakage**2 + timing * lag**2 + drift * b**2

    The first term is the receiver's noise, which averages out. The rest belongs to a link or a
    receiver, and does not. `leakage` is what the neighbouring bins could add to s, and `lag` how s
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

    def in_cells(self, means: Means, model: Components) -> "Variance":
        """Return each cell's variance as a function of its signal; infinite with no reading."""
        terms, leaked = (
            self._terms(means, model),
            misalignment(means, model, self.tuning, self.timing),
        )
        law = Variance(leaked, np.empty(leaked.shape), np.empty(leaked.shape))
        _in_cells(*terms, *law)
        return law

    def weights(self, means: Means, model: Components) -> Array:
        """Return the weights under which least squares has the slope of the deviance."""
        terms, cells = (
            self._terms(means, model),
            misalignment(means, model, self.tuning, self.timing),
        )
        _weights(*terms, means.power, model.signal(), cells)
        return cells

    def matched(self, means: Means, model: Components) -> tuple[Array, Array]:
        """Return each fibre's product of its signal with its excess, and with itself, ``(N, F)``.

        They are weighed by the receivers' noise alone.
        """
        terms = self._replace(fading=0.0, flicker=0.0)._terms(means, model)
        return _matched(*terms, means.power, model.signal())

    def _terms(
        self, means: Means, model: Components
    ) -> tuple[Array, Array, Array, Array, _Factors]:
        assert self.quiet.shape == model.floor.shape == means.power.shape[:2]
        assert len(model.activity) == means.counts.shape[2] == means.power.shape[2]
        factors = float(self.relative), float(self.fading), float(self.flicker), float(self.drift)
        return means.counts, means.widths, self.quiet, model.floor, factors


class Variance(NamedTuple):
    """``constant + linear * signal + square * signal**2``, for cells of one shape."""

    constant: Array
    linear: Array
    square: Array

    def saving(self, excess: tuple[Array, Array], signal: tuple[Array, Array]) -> Array:
        """Return the deviance that each cell saves from one fit to another.

        The deviance is ``2 * integral(min(z, HUBER) / std(u))`` over u from the signal to the
        `excess` over the floor, with ``z = (excess - u) / std(u)``.
        """
        shape, parts = self.constant.shape, (*self, *excess, *signal)
        assert all(part.shape == shape for part in parts)
        saved = np.zeros(shape)
        _saving(*(part.reshape(-1, shape[-1]) for part in (*parts, saved)))
        return saved


@helper
def _law(
    count: float, width: float, quiet: float, floor: float, factors: _Factors
) -> tuple[float, float, float]:
    """Return the parts of a cell's `Variance`, without its misalignment."""
    relative, fading, flicker, drift = factors
    share = 1 / (count if count > 1 else 1.0)
    constant = quiet * share + drift * floor**2 if count > 0 else np.inf
    return constant, 2 * relative * floor * share, fading + (relative + flicker * width) * share


@compiled
def _in_cells(
    counts: Cube,
    widths: Vector,
    quiet: Matrix,
    floor: Matrix,
    factors: _Factors,
    constant: OutCube,
    linear: OutCube,
    square: OutCube,
) -> None:
    """Fill in a `Variance`, whose `constant` holds the misalignment."""
    n_sensors, n_bins, n_groups = constant.shape
    for n in range(n_sensors):
        for f in range(n_bins):
            row, column = n % counts.shape[0], f if counts.shape[1] > 1 else 0
            width, noise, level = widths[f], quiet[n, f], floor[n, f]
            for k in range(n_groups):
                law = _law(counts[row, column, k], width, noise, level, factors)
                constant[n, f, k] += law[0]
                linear[n, f, k], square[n, f, k] = law[1], law[2]


@compiled
def _weights(
    counts: Cube,
    widths: Vector,
    quiet: Matrix,
    floor: Matrix,
    factors: _Factors,
    power: Cube,
    signal: Cube,
    cells: OutCube,
) -> None:
    """Turn the misalignment in `cells` into their weights."""
    n_sensors, n_bins, n_groups = power.shape
    for n in range(n_sensors):
        for f in range(n_bins):
            row, column = n % counts.shape[0], f if counts.shape[1] > 1 else 0
            width, noise, level = widths[f], quiet[n, f], floor[n, f]
            for k in range(n_groups):
                law, s = _law(counts[row, column, k], width, noise, level, factors), signal[n, f, k]
                std = np.sqrt(law[0] + cells[n, f, k] + s * (law[1] + s * law[2]))
                bound = (power[n, f, k] - level - s) * (1 / HUBER)
                cells[n, f, k] = 1 / (std * (bound if bound > std else std))


@compiled
def _matched(
    counts: Cube,
    widths: Vector,
    quiet: Matrix,
    floor: Matrix,
    factors: _Factors,
    power: Cube,
    signal: Cube,
) -> tuple[Array, Array]:
    n_sensors, n_bins, n_groups = power.shape
    matched, information = np.empty(floor.shape), np.empty(floor.shape)
    for n in range(n_sensors):
        for f in range(n_bins):
            row, column = n % counts.shape[0], f if counts.shape[1] > 1 else 0
            width, noise, level, along, norm = widths[f], quiet[n, f], floor[n, f], 0.0, 0.0
            for k in range(n_groups):
                law, s = _law(counts[row, column, k], width, noise, level, factors), signal[n, f, k]
                pull = s / (law[0] + s * (law[1] + s * law[2]))
                along += pull * (power[n, f, k] - level)
                norm += pull * s
            matched[n, f], information[n, f] = along, norm
    return matched, information


@compiled
def _saving(
    constant: Matrix,
    linear: Matrix,
    square: Matrix,
    old_excess: Matrix,
    new_excess: Matrix,
    old: Matrix,
    new: Matrix,
    saved: OutMatrix,
) -> None:
    """Integrate in nearly equal steps of the signal's log, above the knee where its variance grows.

    The steps are equal in a sixteenth root, which unlike a log has a vector instruction.
    """
    n_fibres, n_groups = saved.shape
    knees, spans = np.empty(n_groups), np.empty(n_groups)
    for i in range(n_fibres):
        n_far = 0
        for k in range(n_groups):
            knees[k] = np.sqrt(constant[i, k] / max(square[i, k], 1e-12))
            spans[k] = (knees[k] + new[i, k]) / (knees[k] + old[i, k])
            n_far += abs(spans[k] - 1) > _NEAR
        for k in range(n_groups):
            spans[k] = np.sqrt(np.sqrt(np.sqrt(np.sqrt(spans[k])))) - 1
        # Where a fibre hardly changes, the midpoint is as good as any rule.
        for j in range(len(_NODES) if n_far else 1):
            node, weight = (_NODES[j, 0], _NODES[j, 1]) if n_far else (0.5, 1.0)
            for k in range(n_groups):
                root, shift = 1 + node * spans[k], old_excess[i, k] - new_excess[i, k]
                reach = (knees[k] + old[i, k]) * root**15
                u = reach * root - knees[k]
                precision = 1 / np.sqrt(constant[i, k] + u * (linear[i, k] + u * square[i, k]))
                score = min((old_excess[i, k] - node * shift - u) * precision, HUBER)
                slope = 2 * score * precision * (16 * reach * spans[k] + shift)
                saved[i, k] += weight * slope if constant[i, k] < np.inf else 0.0


def misalignment(
    means: Means, model: Components, tuning: Array | float, timing: Array | float
) -> Array:
    """Return the variance, ``(N, F, K)``, from receivers that are out of tune or out of step."""
    gains, leakage = np.square(model.gains), spectral_leakage(model.spectra, means.widths)
    lag = temporal_lag(model.activity, means.neighbours)
    return compose(
        np.concatenate([tuning * gains, timing * gains], axis=1),
        np.concatenate([leakage, np.square(model.spectra)], axis=1),
        np.concatenate([np.square(model.activity), lag], axis=1),
    )


@compiled
def temporal_lag(activity: Matrix, neighbours: Matrix) -> Array:
    """Return the mean square of each activity's difference from the slots nearby, ``(K, R)``."""
    lag = np.zeros(activity.shape)
    for k in range(len(activity)):
        for near in range(len(activity)):
            if neighbours[k, near]:
                for r in range(activity.shape[1]):
                    lag[k, r] += neighbours[k, near] * (activity[k, r] - activity[near, r]) ** 2
    return lag


@compiled
def spectral_leakage(spectra: Matrix, widths: Vector) -> Array:
    """Return the square of each spectrum's rise to a neighbouring band, ``(F, R)``, for one bin."""
    leakage, last = np.empty(spectra.shape), len(spectra) - 1
    for f in range(len(spectra)):
        for r in range(spectra.shape[1]):
            highest = max(spectra[max(f - 1, 0), r], spectra[f, r], spectra[min(f + 1, last), r])
            leakage[f, r] = ((highest - spectra[f, r]) / widths[f]) ** 2
    return leakage
