"""Radio cartography by structured tensor decomposition, as scikit-learn estimators."""

from importlib.metadata import PackageNotFoundError, version

import lazy_loader

# Each name in __init__.pyi is imported at its first use.
__getattr__, __dir__, _NAMES = lazy_loader.attach_stub(__name__, __file__)
# A star import would put these modules over its user's variables.
_MODULES = {"calibration", "channel", "estimators", "exceptions", "model_selection", "persistence"}
_MODULES |= {"pipeline", "plotting", "propagation", "solvers", "units"}
__all__ = [name for name in _NAMES if name not in _MODULES]

try:
    __version__ = version("sktensorcart")
except PackageNotFoundError:  # imported from a checkout that is not installed
    __version__ = "0+unknown"
