"""Results for people and their own tools."""

from sktensorcart.export.geotiff import write_geotiff

__all__ = ["write_geotiff"]
