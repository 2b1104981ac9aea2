"""Released import paths. The code is in `propagation` and `locating`."""

from sktensorcart.channel import shadowing

__all__ = ["shadowing"]
