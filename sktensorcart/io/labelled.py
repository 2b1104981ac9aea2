"""A campaign as an xarray DataArray."""

from typing import Any

import numpy as np

from sktensorcart._extras import require
from sktensorcart.estimators.axes import BIN, POWER_UNIT, SENSOR, SLOT, position_coordinates


def campaign_array(campaign: Any) -> Any:
    """Return the DataArray of `Campaign.to_xarray`."""
    xarray = require("xarray", "io")
    coordinates = position_coordinates(campaign.sensors)
    coordinates[SENSOR] = np.array(campaign.names, dtype=str)
    facts = {"long_name": "power", "units": POWER_UNIT}
    coordinates["slot"] = (SLOT, np.arange(len(campaign.times)))
    if (projection := campaign.projection) is not None:
        north, east = projection.to_latlon(campaign.sensors)
        coordinates["latitude"] = (SENSOR, north, {"units": "degrees_north"})
        coordinates["longitude"] = (SENSOR, east, {"units": "degrees_east"})
        facts["crs"] = projection.crs
    if not np.isnan(campaign.frequencies).all():
        coordinates[BIN] = (BIN, campaign.frequencies, {"units": "Hz"})
    if campaign.labels:
        coordinates["label"] = (BIN, np.array(campaign.labels, dtype=str))
    if not np.isnat(campaign.times).all():
        first = np.nanmin(campaign.times).astype("datetime64[s]")
        # NetCDF 3 has no 64-bit integers, and floats hold whole microseconds exactly.
        encoding = {"units": f"microseconds since {first}", "dtype": "float64"}
        zone = {"time_zone": "UTC" if campaign.utc else "unknown"}
        coordinates[SLOT] = xarray.Variable(
            SLOT, campaign.times.astype("datetime64[ns]"), zone, encoding
        )
    return xarray.DataArray(
        campaign.tensor, coordinates, (SENSOR, BIN, SLOT), name="power", attrs=facts
    )
