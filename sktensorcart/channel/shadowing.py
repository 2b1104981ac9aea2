"""Where earlier releases' reference shows `Shadowing`."""

from sktensorcart.propagation.shadowing import Shadowing

__all__ = ["Shadowing"]
