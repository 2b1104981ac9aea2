"""A fitted model as an xarray Dataset."""

from typing import Any

import numpy as np

from sktensorcart._extras import require
from sktensorcart.estimators.axes import BIN, POWER_UNIT, SENSOR, SLOT, position_coordinates
from sktensorcart.solvers.separation.blocks import slots_with_readings

SOURCE, AXIS, OTHER_AXIS = "source", "axis", "other_axis"


def model_dataset(model: Any, campaign: Any, first_slot: int) -> Any:
    """Return the Dataset of `to_xarray`; `first_slot` is the number of the model's first slot."""
    xarray = require("xarray", "io")
    spatial, spectra, activity = model.factors_
    variables = {
        "spectra": _variable((SOURCE, BIN), spectra.T, "spectrum, over its peak", "1"),
        "activity": _variable((SOURCE, SLOT), activity.T, "activity, over its peak", "1"),
        "gains": _variable((SOURCE, SENSOR), model.gains_.T, "peak power at each sensor"),
        "power": _variable((SOURCE,), spatial.max(axis=0), "peak power at unit gain (1 m)"),
        "noise_floor": _variable((SENSOR, BIN), model.noise_floor_, "noise floor"),
    }
    coordinates = {
        SOURCE: np.array(getattr(model, "source_ids_", np.arange(model.rank_))),
        "site": (SOURCE, np.array(model.site_labels_)),
        "component": (SOURCE, np.array(model.component_labels_)),
    }
    if hasattr(model, "heard_"):
        variables["heard"] = ((SOURCE,), model.heard_, {"long_name": "on in the newest slot"})
    if model.locations_ is not None:
        axes = list("xyz"[: model.locations_.shape[1]])
        coordinates |= {AXIS: np.array(axes), OTHER_AXIS: np.array(axes)}
        variables["position"] = _variable((SOURCE, AXIS), model.locations_, "position", "m")
        variables["covariance"] = _variable(
            (SOURCE, AXIS, OTHER_AXIS), model.location_covariances_, "position's covariance", "m2"
        )
    if campaign is None:
        coordinates["slot"] = (SLOT, first_slot + np.arange(len(activity)))
        coordinates |= {} if model.sensors_ is None else position_coordinates(model.sensors_)
    else:
        labelled = _fitted_part(campaign, model, first_slot, len(activity))
        coordinates |= {name: each.variable for name, each in labelled.coords.items()}
        if campaign.projection is not None and model.locations_ is not None:
            north, east = campaign.projection.to_latlon(model.locations_)
            variables["source_latitude"] = _variable((SOURCE,), north, "latitude", "degrees_north")
            variables["source_longitude"] = _variable((SOURCE,), east, "longitude", "degrees_east")
    facts = {"eta": model.eta_, "noise": model.noise_}
    facts |= {f"shadowing_{name}": value for name, value in model.shadowing_._asdict().items()}
    if campaign is not None and campaign.projection is not None:
        facts["crs"] = campaign.projection.crs
    told = {name: x for name, x in facts.items() if x is not None}
    return xarray.Dataset(variables, coordinates, told)


def _variable(
    dims: tuple[str, ...], values: Any, name: str, units: str = POWER_UNIT
) -> tuple[tuple[str, ...], Any, dict[str, str]]:
    return dims, np.array(values), {"long_name": name, "units": units}


def _fitted_part(campaign: Any, model: Any, first_slot: int, n_slots: int) -> Any:
    """Return the campaign's DataArray over the model's slots; refuse one that is not its own."""
    if not (hasattr(campaign, "tensor") and hasattr(campaign, "to_xarray")):
        raise TypeError(
            f"campaign must be a Campaign from sktensorcart.io, or None; got "
            f"{type(campaign).__name__}."
        )
    labelled, fitted = campaign.to_xarray(), (*model.noise_floor_.shape, first_slot + n_slots)
    if hasattr(model, "n_slots_seen_") and labelled.shape[2] > fitted[2]:
        # The command passes a stream only the slots that have readings.
        read = slots_with_readings(campaign.tensor)
        labelled = labelled[:, :, read] if read.sum() == fitted[2] else labelled
    remedy = "Pass the campaign that it was fitted to, or none."
    if labelled.shape != fitted:
        raise ValueError(
            f"The campaign has (n_sensors, n_bins, n_slots) = {labelled.shape}, but the model was "
            f"fitted to {fitted}. {remedy}"
        )
    own, given = model.sensors_, campaign.sensors
    if own is not None and np.abs(own[:, :2] - given[:, :2]).max() > 1e-3 * np.ptp(own, 0).max():
        raise ValueError(
            f"The campaign's sensors are not at the model's positions, in its order. {remedy}"
        )
    return labelled[:, :, first_slot:]
