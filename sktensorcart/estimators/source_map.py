"""The map of a model of one source, in so little memory that thousands can be kept."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sktensorcart._typing import Array
from sktensorcart.estimators.attributes import solution_of
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.propagation.shadowing import Shadowing


@dataclass(frozen=True)
class SourceMap:
    """What `predict_map` gives for a model of one source, one bin and one slot."""

    field: SourceField  # without its (n, n) precision, which only a standard deviation needs
    sensors: Array  # (n, d), those of the field
    shadowing: Shadowing
    min_distance: float

    @classmethod
    def of(cls, model: Any) -> Self:
        """Keep the map of a fitted cartographer."""
        fit = solution_of(model)
        field, links = fit.gain_map.fields[0], fit.gain_map.links
        level = float(fit.spectra[0, 0] * fit.activity[0, 0])
        bare = field._replace(
            log_power=field.log_power + np.log(max(level, 1e-100)),
            sensors=np.arange(len(field.sensors)),
            precision=np.zeros((0, 0)),
        )
        return cls(bare, links.sites[field.sensors], fit.gain_map.shadowing, links.min_distance)

    def power(self, points: Array) -> Array:
        """Return the linear power at `points`, ``(M, d)``."""
        sensors = self.sensors if len(self.sensors) else self.field.places  # Links need some.
        links = Links(None, sensors, None, False, None, 1.0, self.min_distance)
        gain_map = GainMap(links, self.shadowing, (self.field,), checked=False)
        return gain_map.at_points(points)[0][:, 0]
