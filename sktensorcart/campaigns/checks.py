"""Check that a network's readings can locate anything."""

import warnings

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart.export.sources import sensors_with_readings
from sktensorcart.io import Campaign
from sktensorcart.units import to_db

_QUIET = 0.1  # quantile of a sensor's readings
_ODD_LEVEL_DB = 20.0


def check_can_locate(campaign: Campaign) -> None:
    """Refuse a network with readings from one place only, and warn of one with two."""
    heard = sensors_with_readings(campaign.tensor)
    n_places = len(np.unique(campaign.sensors[heard], axis=0))
    remedy = "Record with at least three sensors at different places."
    if not heard.any():
        raise ValueError(
            f"No sensor has any readings. Check the files, "
            f"{setting('band')} and {setting('period')}."
        )
    if heard.sum() == 1:
        name = str(campaign.names[heard.argmax()])
        raise ValueError(
            f"Only {name!r} has readings, and one sensor cannot locate anything. {remedy}"
        )
    if n_places == 1:
        raise ValueError(f"All readings come from one place, which locates nothing. {remedy}")
    if n_places == 2:
        warnings.warn(f"Readings from two places cannot fix a position. {remedy}", stacklevel=2)


def check_levels(campaign: Campaign) -> None:
    """Warn of a receiver whose quiet level is far from the others', as it would draw sources."""
    if campaign.labels:  # Its readings are all of one transmitter, and none of them is quiet.
        return
    quiet = {
        name: np.nanquantile(readings, _QUIET)
        for name, readings in zip(campaign.names, campaign.tensor, strict=True)
        if not np.isnan(readings).all()
    }
    levels = {name: float(to_db(power)) for name, power in quiet.items() if power > 0}
    if len(levels) < 3:
        return
    usual = np.median(list(levels.values()))
    name = max(levels, key=lambda name: abs(levels[name] - usual))
    if abs(excess := levels[name] - usual) > _ODD_LEVEL_DB:
        warnings.warn(
            f"When quiet, {name!r} reads {abs(excess):.0f} dB {'above' if excess > 0 else 'below'} "
            "the typical sensor. Unless a steady source explains that, positions will be off: "
            "give each receiver's gain_db in the sensors table.",
            stacklevel=2,
        )
