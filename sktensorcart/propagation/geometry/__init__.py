"""Recover the sensors' positions and the path-loss law behind a matrix of gains."""

from sktensorcart.propagation.geometry.fit import PathLossFit, fit_path_loss

__all__ = ["PathLossFit", "fit_path_loss"]
