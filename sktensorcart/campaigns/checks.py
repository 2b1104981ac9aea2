"""Check that a network's readings can locate anything."""

import warnings
from collections import Counter

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart.export.sources import sensors_with_readings
from sktensorcart.io import Campaign
from sktensorcart.io.campaign import held_tensor
from sktensorcart.io.messages import listed
from sktensorcart.io.sparse_tensor import SparseTensor
from sktensorcart.units import to_db

_QUIET = 0.1  # quantile of a sensor's readings
_ODD_LEVEL_DB = 20.0


def check_shapes(campaign: Campaign) -> None:
    """Refuse a campaign of the user's making whose parts do not fit its tensor."""
    if len(shape := campaign.shape) != 3:
        raise ValueError(
            f"campaign.tensor should have shape (n_sensors, n_bins, n_slots); got {shape}."
        )
    for name, axis in {"sensors": 0, "names": 0, "frequencies": 1, "labels": 1, "times": 2}.items():
        part = getattr(campaign, name)
        if name not in ("names", "labels") and not isinstance(part, np.ndarray):
            raise TypeError(f"campaign.{name} should be an array; got {type(part).__name__}.")
        if part is not None and len(part) != shape[axis]:
            raise ValueError(
                f"campaign.{name} should have {shape[axis]} entries, for a tensor of shape "
                f"{shape}; got {len(part)}. Select from it as from the tensor."
            )
    if twice := [str(label) for label, n in Counter(campaign.labels).items() if n > 1]:
        raise ValueError(
            f"campaign.labels repeats {listed(twice)}, but each label is one bin. Merge those "
            "bins, or name them apart."
        )
    if campaign.times.dtype.kind != "M":
        raise TypeError(
            f"campaign.times should be datetime64, with NaT if unknown; got {campaign.times.dtype}."
        )


def check_can_locate(campaign: Campaign) -> None:
    """Refuse a network with readings from one place only, and warn of one with two."""
    if isinstance(held := held_tensor(campaign), SparseTensor):
        heard = np.bincount(held.sensors, minlength=held.shape[0]) > 0
    else:
        heard = sensors_with_readings(held)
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
        name: np.nanquantile(np.ma.filled(readings, np.nan), _QUIET)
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
