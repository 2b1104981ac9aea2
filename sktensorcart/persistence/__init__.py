"""Save and load fitted models, as versioned files that hold only data."""

from sktensorcart.persistence.files import load, save

__all__ = ["load", "save"]
