from . import baselines, datasets, export, io, metrics
from . import calibration as calibration
from . import channel as channel
from . import estimators as estimators
from . import exceptions as exceptions
from . import model_selection as model_selection
from . import persistence as persistence
from . import pipeline as pipeline
from . import plotting as plotting
from . import propagation as propagation
from . import solvers as solvers
from . import units as units
from ._compiled import compile_loops
from .calibration import Channel, calibrate
from .campaigns.mapped import CampaignMap
from .campaigns.mapping import map_campaign
from .estimators.batch import StructuredCPCartographer
from .estimators.locator import Locator
from .estimators.online import OnlineCartographer
from .estimators.source_maps import SourceMaps
from .model_selection import LambdaSearchCV
from .persistence import load, save
from .pipeline import SlotTransformer
from .propagation.path_loss import path_loss_gains
from .units import from_db, to_db

__version__: str
__all__ = [
    "CampaignMap",
    "Channel",
    "LambdaSearchCV",
    "Locator",
    "OnlineCartographer",
    "SlotTransformer",
    "SourceMaps",
    "StructuredCPCartographer",
    "baselines",
    "calibrate",
    "compile_loops",
    "datasets",
    "export",
    "from_db",
    "io",
    "load",
    "map_campaign",
    "metrics",
    "path_loss_gains",
    "save",
    "to_db",
]
