"""Read one receiver's sweep log."""

from sktensorcart.io.sweeps.reader import Sweep, read_sweep

__all__ = ["Sweep", "read_sweep"]
