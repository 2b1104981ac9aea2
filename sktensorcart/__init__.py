"""Radio cartography by structured tensor decomposition, as scikit-learn estimators."""

from importlib.metadata import PackageNotFoundError, version

import lazy_loader

# Each name in __init__.pyi is imported at its first use.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

try:
    __version__ = version("sktensorcart")
except PackageNotFoundError:  # imported from a checkout that is not installed
    __version__ = "0+unknown"

# Without modules such as `channel`, which a star import would put over its user's variables.
__all__ = [
    "CampaignMap",
    "Channel",
    "LambdaSearchCV",
    "OnlineCartographer",
    "SlotTransformer",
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
