"""Pictures of a fit, in the style of scikit-learn's displays. They need the ``plot`` extra."""

from sktensorcart.plotting.diagnostics import ConvergenceDisplay, SearchDisplay, WindowDisplay
from sktensorcart.plotting.factors import ActivityDisplay, SpectraDisplay
from sktensorcart.plotting.maps import MapDisplay, UncertaintyDisplay
from sktensorcart.plotting.routes import RouteDisplay

__all__ = [
    "ActivityDisplay",
    "ConvergenceDisplay",
    "MapDisplay",
    "RouteDisplay",
    "SearchDisplay",
    "SpectraDisplay",
    "UncertaintyDisplay",
    "WindowDisplay",
]
