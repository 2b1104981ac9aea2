"""Results for people and their own tools."""

from sktensorcart.export.geotiff import write_geotiff
from sktensorcart.export.report.writing import write_report

__all__ = ["write_geotiff", "write_report"]
