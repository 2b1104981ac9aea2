"""Set up the count of occupancy from the user's threshold."""

from numbers import Real

from sktensorcart._spelling import setting
from sktensorcart.export.occupancy import MARGIN_DB, Occupancy

_LARGEST = 500  # dB


def empty_occupancy(margin: float | None, threshold: float | None) -> Occupancy:
    """Return a count of nothing yet, with a `margin` over the floor or a `threshold`, in dB."""
    if margin is not None and threshold is not None:
        raise ValueError(
            f"Give {setting('occupancy_margin')} or {setting('occupancy_threshold')}, not both."
        )
    if threshold is not None:
        return Occupancy(None, _decibels(threshold, "occupancy_threshold", -_LARGEST))
    return Occupancy(MARGIN_DB if margin is None else _decibels(margin, "occupancy_margin", 0))


def refuse_threshold(margin: float | None, threshold: float | None) -> None:
    """Refuse either setting, for readings that have no occupancy."""
    if margin is not None or threshold is not None:
        raise ValueError(
            "Occupancy needs fixed sensors that log every slot, but labels and routes log only "
            f"what they hear. Leave out {setting('occupancy_margin')} and "
            f"{setting('occupancy_threshold')}."
        )


def _decibels(value: object, name: str, least: float) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= _LARGEST:
        raise ValueError(
            f"{setting(name)} must be in dB, from {least} to {_LARGEST}; got {value!r}."
        )
    return float(value)
