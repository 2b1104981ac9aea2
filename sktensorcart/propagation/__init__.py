"""How power travels: path loss, shadowing, kriging, and the map that they give."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["shadowing"])
