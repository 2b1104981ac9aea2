"""Read receivers' sweep logs and tables into arrays."""

from sktensorcart.io.campaign import Campaign, read_campaign
from sktensorcart.io.limits import MAX_ENTRIES
from sktensorcart.io.projection import Projection
from sktensorcart.io.routes import read_route
from sktensorcart.io.sweeps import Sweep, read_sweep

__all__ = [
    "MAX_ENTRIES",
    "Campaign",
    "Projection",
    "Sweep",
    "read_campaign",
    "read_route",
    "read_sweep",
]
