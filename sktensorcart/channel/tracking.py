"""Locate one transmitter slot by slot with calibrated receivers."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.channel.links import log_closeness
from sktensorcart.channel.matching import Exponent, LogGains, Matcher
from sktensorcart.channel.posterior import normalise
from sktensorcart.channel.region import Region

_DEGREES_OF_FREEDOM = 10.0  # of the Student t that lets a whole slot fit badly
_AUDIBLE = 4.0  # floor errors
_REMEMBERED_ENTRIES = 2**21


class SurveyedGains(NamedTuple):
    """Expected log gains from any place to N receivers: path loss plus kriged shadowing."""

    sensors: Array
    eta: float
    min_distance: float
    log_gains: Array  # (N,)
    anchors: Array  # (K, d)
    weights: Array  # (N, K)
    range: float

    def at(self, places: Array) -> tuple[Array, Array]:
        """Return the log gains, ``(N, M)``, and the share of shadowing left unknown, ``(M,)``."""
        correlation = cdist(self.anchors, places)
        correlation *= -1 / self.range
        np.exp(correlation, out=correlation)
        trend = self.eta * log_closeness(self.sensors, places, self.min_distance)
        expected = self.log_gains[:, None] + trend + self.weights @ correlation
        return expected, 1 - correlation.max(axis=0) ** 2


class Receivers(NamedTuple):
    """The state of N receivers while a transmitter is located. Arrays are ``(N,)``."""

    floors: Array
    floor_errors: Array
    variances: Array
    field_variances: Array
    gain_shifts: Array  # of the log gains, since the survey


class SlotPosteriors(NamedTuple):
    """Posterior moments in T slots; NaN where nothing was heard."""

    positions: Array  # (T, d)
    covariances: Array  # (T, d, d)
    levels: Array  # (T, N), the log signal expected at each receiver, without its gain shift


class Tracker:
    """Finds each slot's posterior, keeping what does not depend on the readings."""

    def __init__(self, gain_map: SurveyedGains) -> None:
        self.gain_map = gain_map
        self.region = Region(np.vstack([gain_map.sensors, gain_map.anchors]), None)
        self._coarse = gain_map.at(self.region.cells.centres)
        self._known: dict[bytes, Array] = {}

    def track(self, power: Array, receivers: Receivers) -> SlotPosteriors:
        """Locate the transmitter in each column of `power`, ``(N, T)``."""
        (n_sensors, n_slots), n_dims = power.shape, self.gain_map.sensors.shape[1]
        shapes = (n_dims,), (n_dims, n_dims), (n_sensors,)
        track = SlotPosteriors(*(np.full((n_slots, *shape), np.nan) for shape in shapes))
        for slot, signal in enumerate(power.T - receivers.floors):
            if (signal > _AUDIBLE * receivers.floor_errors).any():
                for field, value in zip(track, self._locate(signal, receivers), strict=True):
                    field[slot] = value
        return track

    def _recall(self, places: Array) -> tuple[Array, Array]:
        """Evaluate the gain map, once for each cell: slots mostly split the same cells."""
        if len(self._known) * max(len(self.gain_map.sensors), 32) > _REMEMBERED_ENTRIES:
            self._known.clear()
        keys = [place.tobytes() for place in places]
        if new := [m for m, key in enumerate(keys) if key not in self._known]:
            columns = np.vstack(self.gain_map.at(places[new])).T
            self._known.update(zip((keys[m] for m in new), columns, strict=True))
        table = np.array([self._known[key] for key in keys]).T
        return table[:-1], table[-1]

    def _locate(self, signal: Array, receivers: Receivers) -> tuple[Array, Array, Array]:
        scale = np.exp(-receivers.gain_shifts)
        errors = np.where(np.isnan(signal), np.inf, receivers.floor_errors)
        gains = LogGains.from_linear(np.nan_to_num(signal) * scale, errors * scale)
        matcher = Matcher(gains, np.diag(receivers.variances), Exponent())
        growth = np.mean((receivers.field_variances / receivers.variances)[gains.heard])
        n_contrasts = gains.heard.sum() - 1

        def score(expected: Array, unknown: Array) -> Array:
            # Swap the Gaussian misfit for a Student t that widens away from the survey.
            match, widening = matcher.match(expected), 1 + growth * unknown
            misfit = np.log1p(match.chi_square / (widening * _DEGREES_OF_FREEDOM))
            cost = (_DEGREES_OF_FREEDOM + n_contrasts) * misfit + n_contrasts * np.log(widening)
            return match.log_likelihood + 0.5 * (match.chi_square - cost)

        cells, scores = self.region.refine(
            score(*self._coarse), lambda places: score(*self._recall(places))
        )
        weights = normalise(scores + cells.log_prior)[0]
        position = weights @ cells.centres
        offsets = cells.centres - position
        covariance = (weights * offsets.T) @ offsets + np.diag(weights @ cells.sides**2 / 12)
        expected = self.gain_map.at(position[None])[0]
        return position, covariance, expected[:, 0] + matcher.log_power(expected)
