"""Pictures of a fit, in the style of scikit-learn's displays. They need the ``plot`` extra."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
