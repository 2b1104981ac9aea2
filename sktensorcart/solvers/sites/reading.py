"""Read sources that burst, hop and share channels: each slot under weights of its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sktensorcart._compiled import Cube, Matrix, OutCube, compiled
from sktensorcart._typing import Array
from sktensorcart.solvers.separation.activity import ActivityReader, SlotActivity
from sktensorcart.solvers.separation.blocks import map_blocks, refuse_infinite
from sktensorcart.solvers.separation.model import compose, extent, ratio
from sktensorcart.solvers.separation.variance import HUBER, spectral_leakage
from sktensorcart.solvers.sites.equations import gathered, matched, of_rows, packed, scattered
from sktensorcart.solvers.sites.stepwise import solve_sparse

_AT_ONCE = 2**17  # readings, which stay in the cache
_GRAM_ENTRIES = 2**22
_ROUNDS = 4
_START = 100.0  # times the noise: the first round takes every source to be heard so loud
_PRESENCE = 6.0  # chi-square that a source must save in a slot
_SENSORS = 1.5  # but one that makes up the readings of so many is on, however links fade
_MOST_FADING, _MOST_TUNING = 1.0, 0.15  # more is misfit, and would leave the sources no weight
_SURE = 0.5  # of a burst's error: it has paid its penalty, and smoothing must not charge it again


@dataclass(frozen=True)
class SparseReader(ActivityReader):
    """A reader in which a source must stand out of the fading of the others that are on."""

    @classmethod
    def like(cls, reader: ActivityReader) -> Self:
        """Return the sparse reader of the same sources."""
        return cls(reader.gains, reader.spectra, reader.floor, reader.weights, reader.noise)

    def expected_in(self, block: Array) -> Array:
        """Return the power, floor included, that the sources explain in some slots."""
        activity = self.read_chunk(block).activity
        return compose(self.gains, self.spectra, activity) + self.floor[:, :, None]

    @property
    def scatter(self) -> float:
        """The relative variance of a loud reading."""
        return min(self.noise.fading + self.noise.flicker, _MOST_FADING) + self.noise.relative

    def _links(self, spans: Array | float) -> Array:
        """Return the variance of each source's links per unit of its power squared, ``(F, R)``.

        A link errs alike over `spans` bins, so each of them counts for that much less.
        """
        spectra, noise = self.spectra, self.noise
        own = min(noise.fading + noise.flicker, _MOST_FADING) * spans * np.square(spectra)
        leakage = spectral_leakage(spectra, np.ones(len(spectra)))
        return own + min(noise.tuning, _MOST_TUNING) * leakage

    @cached_property
    def _quiet(self) -> Array:
        """The variance with no source on, ``(F, N)``; infinite for a fibre to ignore."""
        spans = (extent(self.spectra) * (self.spectra > 0)).max(axis=1, initial=1.0)
        variance = self.noise.quiet + self.noise.drift * spans * np.square(self.floor)
        return np.where(self.weights > 0, variance, np.inf).T.copy()

    def weigh(
        self, excess: Array, activity: Array, spans: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Return the weights of slots, ``(T, F, N)`` over the floor, and what `activity` leaves."""
        signal = compose(activity, self.spectra, self.gains)
        weights = compose(np.square(activity), self._links(spans), np.square(self.gains))
        _weigh(excess, self.floor.T, self._quiet, self.noise.relative, HUBER, signal, weights)
        return weights, signal

    def read(self, Y: Any) -> SlotActivity:
        """Fit every slot of `Y`, ``(N, F, T)``, on its own."""
        shape = (*self.floor.shape, -1)
        return SlotActivity.joined(map_blocks(Y, lambda x, _: self.read_chunk(x.reshape(shape))))

    def read_chunk(self, chunk: Any) -> SlotActivity:
        """Fit the slots of one float64 block."""
        refuse_infinite(chunk)
        most = min(_AT_ONCE // self.floor.size, _GRAM_ENTRIES // (1 + self.gains.shape[1]) ** 2)
        runs = np.array_split(chunk, -(-chunk.shape[2] // max(most, 1)), axis=2)
        return SlotActivity.joined(self._read_slots(self.over_floor(run)) for run in runs)

    def over_floor(self, block: Array) -> Array:
        """Return the readings, ``(N, F, T)``, less the floor, as ``(T, F, N)``."""
        return np.subtract(block.T, self.floor.T, order="C")

    def _read_slots(self, excess: Array) -> SlotActivity:
        filled, rank = np.nan_to_num(excess), self.gains.shape[1]
        penalty = min(_PRESENCE, _SENSORS / max(self.scatter, 1e-9))
        # From too low a start, the sensors that missed a source would hold it off.
        usual = np.square(np.sqrt(self.gains.T / np.sqrt(self._quiet.min(axis=0))).mean(axis=1))
        activity, spans = np.tile(ratio(_START, usual), (len(excess), 1)), extent(self.spectra)
        for round_ in range(_ROUNDS):
            weights, left = self.weigh(excess, activity, spans)
            if not round_:
                activity, left = np.zeros(activity.shape), filled
            slope, curvature = matched(weights, left, self.gains, self.spectra)
            due = penalty if round_ else 0.0
            tried = packed((activity > 0) | (slope > np.sqrt((due / 4 + 1e-2) * curvature)))
            gram, rhs = of_rows(weights, filled, self.gains, self.spectra, tried)
            terms = solve_sparse(gram, rhs, gathered(activity, tried), due + 1e-2)
            activity = scattered(terms.kept, tried, rank)
        growth = scattered(ratio(1, terms.kept * np.sqrt(terms.precision)), tried, rank)
        # A source that is on has its error over the floor alone, and the growth of that.
        alone = (np.square(self.spectra) * ((1 / self._quiet) @ np.square(self.gains))).sum(axis=0)
        precision = np.where(activity > 0, alone, curvature)
        squares = np.einsum("tfn,tfn->t", weights, np.square(left))
        misfit = ratio(squares, np.count_nonzero(weights, axis=(1, 2)))
        return SlotActivity(activity, precision, _SURE * growth, misfit)


@compiled
def _weigh(
    excess: Cube,
    floor: Matrix,
    quiet: Matrix,
    relative: float,
    huber: float,
    signal: OutCube,
    links: OutCube,
) -> None:
    """Turn the `signal` into the residual, and the variance of the `links` into its weights."""
    n_slots, n_bins, n_sensors = excess.shape
    for t in range(n_slots):
        for f in range(n_bins):
            for n in range(n_sensors):
                s, gap = signal[t, f, n], np.isnan(excess[t, f, n])
                std = np.sqrt(quiet[f, n] + links[t, f, n] + relative * s * (s + 2 * floor[f, n]))
                left = 0.0 if gap else excess[t, f, n] - s
                bound = left * (1 / huber)
                signal[t, f, n] = left
                links[t, f, n] = 0.0 if gap else 1 / (std * (bound if bound > std else std))
