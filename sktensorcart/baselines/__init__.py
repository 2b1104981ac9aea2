"""The rivals of the cartographer: methods that work slice by slice, CP then OMP, and kriging."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
