"""Keep what was heard at enough places to be located."""

import numpy as np

from sktensorcart._typing import Array
from sktensorcart._words import counted
from sktensorcart.io.errors import Place
from sktensorcart.io.messages import listed, warn
from sktensorcart.io.routes.places import distinct
from sktensorcart.io.routes.route import Bin, Route
from sktensorcart.io.tables.roles import naming

# A position, a power and a path-loss exponent are four unknowns; two more show the scatter.
MIN_PLACES = 6
_GPS_DRIFT = 15.0  # metres that the fix of a receiver at rest may wander
_FAR = 500e3  # metres


def locatable_bins(route: Route, source: Place) -> list[Bin]:
    """Return the bins that can be located, with one warning for the rest; refuse if none can."""
    _check_whole(route, source)
    drift = _drift(route)
    kept: list[Bin] = []
    dropped: list[Bin] = []
    for each in route.bins:
        (kept if _is_enough(route.positions[each.rows], drift) else dropped).append(each)
    labelled = route.bins[0].label is not None
    noun, nouns = ("label", "labels") if labelled else ("frequency", "frequencies")
    need = f"{MIN_PLACES} places" + f", some over {drift:g} m from their middle" * bool(drift)
    if not kept:
        raise source.error(
            "empty",
            f"too few readings of each {noun}. Locating one takes at least {need}. "
            f"Record for longer; or, if all are one transmitter, give {naming(noun, '')}.",
        )
    if dropped:
        names = listed(each.label or f"{each.frequency / 1e6:.9g} MHz" for each in dropped)
        warn(
            f"{source}: left out {len(dropped):,} of {len(route.bins):,} {nouns} with too few "
            f"readings, as locating takes at least {need}: {names}."
        )
    return kept


def _drift(route: Route) -> float:
    return 0.0 if route.projection is None else _GPS_DRIFT


def _check_whole(route: Route, source: Place) -> None:
    places, n_readings = distinct(route.positions[:, :2]), len(route.levels)
    if n_readings >= MIN_PLACES and not _moves(places, _drift(route)):
        where = "at one place"
        if len(places) > 1:
            where = f"within {_GPS_DRIFT:g} m of one place, which is no more than GPS drifts"
        raise source.error(
            "empty",
            f"the receiver never moves: its {n_readings:,} readings are {where}. That "
            "locates nothing. Record while moving around the transmitter, and check that the "
            "position is updated.",
        )
    if len(places) < MIN_PLACES:
        raise source.error(
            "empty",
            f"too few readings: {n_readings:,}, at {counted(len(places), 'place')}. Locating takes "
            f"at least {MIN_PLACES} different places. Record a longer route, around the "
            "transmitter if you can.",
        )
    far = np.flatnonzero(_from_middle(route.positions[:, :2]) > _FAR)
    if far.size and route.projection is not None:
        warn(
            f"{source.at(route.lines[far[0]])}: more than {_FAR / 1e3:.0f} km from the middle "
            f"of the route ({far.size:,} such). Check for a lost sign or a false fix."
        )


def _is_enough(positions: Array, drift: float) -> bool:
    if len(positions) < MIN_PLACES:
        return False
    places = distinct(positions[:, :2])
    return len(places) >= MIN_PLACES and _moves(places, drift)


def _moves(places: Array, drift: float) -> bool:
    # Among many fixes at rest a few stray a little further, but a long stop must not hide a drive.
    reach = _from_middle(places)
    return bool(
        (reach > drift).sum() > len(places) // 50 or (reach > 3 * drift).sum() >= MIN_PLACES
    )


def _from_middle(places: Array) -> Array:
    return np.linalg.norm(places - np.median(places, axis=0), axis=1)
