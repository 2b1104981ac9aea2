"""The documented import path of `Shadowing`."""

from sktensorcart.propagation.shadowing import Shadowing

__all__ = ["Shadowing"]
