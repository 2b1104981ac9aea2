"""Radio cartography by structured tensor decomposition, as scikit-learn estimators."""

from importlib.metadata import PackageNotFoundError, version

from sktensorcart import baselines, datasets, export, io, metrics
from sktensorcart.calibration import Channel, calibrate
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.model_selection import LambdaSearchCV
from sktensorcart.persistence import load, save
from sktensorcart.pipeline import SlotTransformer
from sktensorcart.propagation.path_loss import path_loss_gains
from sktensorcart.units import from_db, to_db

try:
    __version__ = version("sktensorcart")
except PackageNotFoundError:  # imported from a checkout that is not installed
    __version__ = "0+unknown"

__all__ = [
    "Channel",
    "LambdaSearchCV",
    "OnlineCartographer",
    "SlotTransformer",
    "StructuredCPCartographer",
    "baselines",
    "calibrate",
    "datasets",
    "export",
    "from_db",
    "io",
    "load",
    "metrics",
    "path_loss_gains",
    "save",
    "to_db",
]
