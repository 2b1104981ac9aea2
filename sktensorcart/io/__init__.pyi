from .campaign import Campaign, read_campaign
from .errors import ReadError
from .limits import MAX_ENTRIES
from .projection import Projection
from .routes import read_route
from .sweeps import Sweep, read_sweep

__all__ = [
    "MAX_ENTRIES",
    "Campaign",
    "Projection",
    "ReadError",
    "Sweep",
    "read_campaign",
    "read_route",
    "read_sweep",
]
