"""The map of a model of one source, in so little memory that thousands can be kept."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.propagation.shadowing import DB_PER_LN, Shadowing


@dataclass(frozen=True)
class KrigedGain:
    """A field without its ``(n, n)`` precision, which the shadowing and `variances` give back."""

    field: SourceField
    sensors: Array  # (n, d), those of the field
    variances: Array | None  # (n,), of their log gains; a file does not hold them
    shadowing: Shadowing
    min_distance: float

    @classmethod
    def of(cls, gain_map: GainMap, level: float) -> Self:
        """Keep the first field of a map of path loss, times `level`."""
        field, links = gain_map.fields[0], gain_map.links
        variances = np.linalg.inv(field.precision).diagonal().copy()
        bare = field._replace(
            log_power=field.log_power + np.log(max(level, 1e-100)),
            sensors=np.arange(len(variances)),
            precision=np.zeros((0, 0)),
        )
        sensors = links.sites[field.sensors]
        return cls(bare, sensors, variances, gain_map.shadowing, links.min_distance)

    def at_points(self, points: Array, with_variance: bool = False) -> tuple[Array, Array]:
        """Return the gain, ``(M,)``, and the variance of its log (zero unless asked for)."""
        field = self.field
        if with_variance:
            assert self.variances is not None
            covariance = self.shadowing.shared(cdist(self.sensors, self.sensors))
            np.fill_diagonal(covariance, self.variances)
            field = field._replace(precision=np.linalg.inv(covariance))
        sensors = self.sensors if len(self.sensors) else field.places  # Links need some.
        links = Links(None, sensors, None, False, None, 1.0, self.min_distance)
        gain_map = GainMap(links, self.shadowing, (field,), checked=False)
        gains, variances = gain_map.at_points(points, with_variance)
        return gains[:, 0], variances[:, 0]


@dataclass(frozen=True)
class SourceMap:
    """What `predict_map` gives for a model of one source, one bin and one slot."""

    gain: KrigedGain
    posterior: KrigedGain  # `gain`, but for the paper's solver
    widening: float
    unexplained: float
    hidden: float  # the power that the noise may hide from all sensors

    @classmethod
    def of(cls, model: Any) -> Self:
        """Keep the map of a fitted cartographer."""
        fit = solution_of(model)
        level = float(fit.spectra[0, 0] * fit.activity[0, 0])
        gain = posterior = KrigedGain.of(fit.gain_map, level)
        if fit.posterior_map is not fit.gain_map:
            posterior = KrigedGain.of(fit.posterior_map, level)
        hidden = float(np.sqrt(np.median(fit.reader.noise.quiet) / len(fit.gains)))
        return cls(gain, posterior, fit.posterior_map.widening, fit.unexplained, hidden)

    def power(self, points: Array) -> Array:
        """Return the linear power at `points`, ``(M, d)``."""
        return self.gain.at_points(points)[0]

    def deviation(self, points: Array) -> Array:
        """Return the standard deviation of that in dB, ``(M,)``."""
        gains, variances = self.posterior.at_points(points, with_variance=True)
        own = gains if self.posterior is self.gain else self.gain.at_points(points)[0]
        variances = self.widening * variances + self.unexplained + np.square(np.log(gains / own))
        return DB_PER_LN * np.hypot(np.sqrt(variances), np.log1p(self.hidden / own))
