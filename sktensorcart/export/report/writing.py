"""The report of a model that was fitted in Python."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart.estimators.attributes import solution_of
from sktensorcart.estimators.base import first_slot, map_dimensions
from sktensorcart.export.report.contents import of_network
from sktensorcart.export.report.page import write_page
from sktensorcart.export.result import describe_fit
from sktensorcart.io import Campaign
from sktensorcart.plotting.common import fitted_model


def write_report(
    model: Any,
    campaign: Campaign,
    path: str | PathLike[str],
    *,
    street_map: bool = False,
    warnings: Iterable[object] = (),
) -> None:
    """Write one HTML file in which to explore a fit. Needs the ``plot`` extra.

    Parameters
    ----------
    model : fitted cartographer, or a search over one
        The report of an `OnlineCartographer` covers its current window.
    campaign : Campaign
        What `model` was fitted to. For a stream, all of its slots or just the window's.
    path : path
        The file to write.
    street_map : bool, default=False
        Draw OpenStreetMap behind the map. The browser then fetches tiles, which tells their
        server where the sensors are. Otherwise the page makes no request.
    warnings : iterable of str, optional
        Messages to show at the top.

    Raises
    ------
    ValueError
        If the model has no coordinates, or other sensors, bins or slots than the campaign.
    """
    model = fitted_model(model)
    covered = _covered_part(model, campaign)
    messages = [warnings] if isinstance(warnings, str) else list(warnings)
    if not hasattr(model, "window_") and not solution_of(model).converged:
        messages.append("The fit had not converged. Raise max_iter or tol, or lower the rank.")
    contents = of_network(describe_fit(model, covered), covered, first_slot=first_slot(model))
    write_page(contents, Path(path), street_map, messages)


def _covered_part(model: Any, campaign: Campaign) -> Campaign:
    """Return the slots of `campaign` that `model` describes, if it was fitted to them."""
    if not isinstance(campaign, Campaign):
        raise TypeError(
            f"campaign must be a Campaign, as io.read_campaign returns; got "
            f"{type(campaign).__name__}."
        )
    map_dimensions(model)
    remedy = "Pass the campaign that the model was fitted to."
    n_covered, shape = len(model.factors_.temporal), campaign.tensor.shape
    fitted = (*model.noise_floor_.shape, getattr(model, "n_slots_seen_", n_covered))
    if shape not in (fitted, (*fitted[:2], n_covered)):
        raise ValueError(
            f"The campaign has (n_sensors, n_bins, n_slots) = {shape}, but the model was fitted "
            f"to {fitted}. {remedy}"
        )
    known, given = model.sensors_, campaign.sensors
    if known is not None and (
        known.shape != given.shape or np.abs(known - given).max() > 1e-3 * np.ptp(known, 0).max()
    ):
        raise ValueError(f"The campaign's sensors are not where the model's are. {remedy}")
    last = slice(-n_covered, None)
    return replace(campaign, tensor=campaign.tensor[:, :, last], times=campaign.times[last])
