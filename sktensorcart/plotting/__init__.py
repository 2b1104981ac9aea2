"""Pictures of a fit, in the style of scikit-learn's displays. They need the ``plot`` extra."""

from sktensorcart.plotting.diagnostics import ConvergenceDisplay, SearchDisplay, WindowDisplay
from sktensorcart.plotting.factors import ActivityDisplay, SpectraDisplay
from sktensorcart.plotting.maps import MapDisplay, UncertaintyDisplay

__all__ = [
    "ActivityDisplay",
    "ConvergenceDisplay",
    "MapDisplay",
    "SearchDisplay",
    "SpectraDisplay",
    "UncertaintyDisplay",
    "WindowDisplay",
]
