from .diagnostics import ConvergenceDisplay, SearchDisplay, WindowDisplay
from .factors import ActivityDisplay, SpectraDisplay
from .maps import MapDisplay, UncertaintyDisplay
from .routes import RouteDisplay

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
