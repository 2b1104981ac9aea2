"""The rivals of the cartographer: methods for single slices, CP then OMP, kriging and splines."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
