"""Read one moving receiver's table of places and levels."""

from sktensorcart.io.routes.reader import read_route

__all__ = ["read_route"]
