"""Read one receiver's sweep log."""

from .reader import Sweep, read_sweep

__all__ = ["Sweep", "read_sweep"]
