"""Say which band and period a picture shows."""

import numpy as np
from numpy.typing import NDArray

from sktensorcart._typing import Array
from sktensorcart._words import counted
from sktensorcart.io import Campaign
from sktensorcart.io.routes.route import Route

_LONGEST_LINE = 60  # characters


def campaign_title(campaign: Campaign) -> str:
    """Return the band and period of fixed sensors."""
    period = _period(campaign.times, campaign.utc) or counted(len(campaign.times), "slot")
    return _title(campaign.frequencies, period)


def route_title(route: Route) -> str:
    """Return the band and period of a route."""
    period = _period(route.times, route.utc) or "Times not given"
    return _title(np.array([each.frequency for each in route.bins]), period)


def band_in_words(frequencies: Array) -> str | None:
    """Return the range of the frequencies that are known, if any are."""
    known = frequencies[np.isfinite(frequencies)]
    if not known.size:
        return None
    ends = dict.fromkeys(f"{hertz / 1e6:.10g}" for hertz in (known.min(), known.max()))
    return f"{' to '.join(ends)} MHz"


def _title(frequencies: Array, period: str) -> str:
    band = band_in_words(frequencies) or "Band not given"
    return band + ("\n" if len(band + period) > _LONGEST_LINE else "  |  ") + period


def _period(times: NDArray[np.datetime64], utc: bool) -> str | None:
    known = times[~np.isnat(times)].astype("datetime64[s]")
    if not known.size:
        return None
    first, last = (str(time).replace("T", " ") for time in (known.min(), known.max()))
    end = "" if last == first else f" to {last.removeprefix(first[:11])}"
    return first + end + " UTC" * utc
