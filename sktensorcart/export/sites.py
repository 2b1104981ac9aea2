"""A row for each site, summed up from the rows of its sources."""

import numpy as np

from sktensorcart.export.layers import layers_of
from sktensorcart.export.result import Result
from sktensorcart.export.tables import Row, position_columns
from sktensorcart.io import Campaign

_FEWEST_CHANNELS = 3
# A hopper's channels that are on at once: a hop may straddle a slot, and a fast one visits several.
_AT_ONCE, _SHARE_AT_ONCE = 1.25, 0.2


def site_columns(campaign: Campaign) -> list[str]:
    """Name the columns of the table of sites."""
    place = [*position_columns(campaign), "error_radius_m"]
    signal = ["low_mhz", "high_mhz", "received_db", "loudest_sensor", "duty_cycle"]
    return ["site", "n_sources", "hops", *place, *signal, "first_heard", "last_heard"]


def site_rows(result: Result, rows: list[Row]) -> list[Row]:
    """Return the sites, the loudest first, given the `rows` of the result's sources."""
    sites, read = [], ~np.isnan(result.activity).any(axis=1)
    for layer in layers_of(result.sources):
        own = [rows[r] for r in layer.members]
        site = own[0] | {"n_sources": len(own), "hops": False}
        if len(own) > 1:
            n_on = result.on[read][:, layer.members].sum(axis=1)
            at_once = n_on.sum() / max(np.count_nonzero(n_on), 1)
            in_turn = 0 < at_once <= max(_AT_ONCE, _SHARE_AT_ONCE * len(own))
            site |= _together(own) | {
                "hops": bool(in_turn and len(own) >= _FEWEST_CHANNELS),
                "duty_cycle": round(float(np.mean(n_on > 0)), 6),
            }
        sites.append(site)
    return sorted(sites, key=lambda site: -_level(site))


def _together(rows: list[Row]) -> Row:
    """Return the place of the source that was heard last, and the loudest one's level."""
    loudest = max(rows, key=_level)
    site = max(rows, key=lambda row: row["last_heard"] or "")
    site = site | {name: loudest[name] for name in ("received_db", "loudest_sensor")}
    for name, pick in ("low_mhz", min), ("high_mhz", max), ("first_heard", min):
        site[name] = pick((row[name] for row in rows if row[name] is not None), default=None)
    return site


def _level(row: Row) -> float:
    return -np.inf if row["received_db"] is None else float(row["received_db"])
