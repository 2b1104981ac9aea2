from .geotiff import write_geotiff
from .report.writing import write_report

__all__ = ["write_geotiff", "write_report"]
