"""Check the constructor's parameters, when a fit starts."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from sktensorcart._spelling import setting
from sktensorcart._typing import Array

_MAX_ETA = 20
_SHARING = 100  # sources that are fitted together: time grows with the cube of their number


def is_keyword(value: Any, keyword: str = "auto") -> bool:
    """Tell whether a parameter that may also be an array is the given word."""
    return isinstance(value, str) and value == keyword


def check_integer(value: Any, name: str, least: int, alternative: str = "") -> None:
    """Require an integer of at least `least`; `alternative` names what else the parameter takes."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(
            f"{name} must be {alternative}an integer of at least {least}; got {value!r}."
        )


def check_number(value: Any, name: str, *, zero: bool, alternative: str = "") -> None:
    """Require a finite number above 0, or at 0 if `zero` allows it."""
    number = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not number or value < 0 or (value == 0 and not zero):
        bound = "0 or more" if zero else "above 0"
        raise ValueError(f"{name} must be {alternative}a finite number, {bound}; got {value!r}.")


def check_option(value: Any, name: str, options: Collection[str]) -> None:
    """Require one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_jobs(value: Any) -> None:
    """Require a number of workers, as joblib counts them."""
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or value == 0
    ):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for every core; got {value!r}."
        )


def check_parameters(params: dict[str, Any], n_bins: int) -> None:
    """Check the scalar parameters that both estimators have."""
    if not is_keyword(params["rank"]):
        check_integer(params["rank"], "rank", 1, "'auto' or ")
        if params["rank"] > (most := max(_SHARING, n_bins)):
            raise ValueError(
                f"rank is {params['rank']}, but at most {most} sources can be told apart in "
                f"{n_bins} bins. Use {setting('rank', 'auto')}, or record with finer bins."
            )
    for name in ("lambda_p", "lambda_b", "lambda_c", "tol"):
        check_number(params[name], name, zero=True)
    for name in ("eta", "min_distance"):
        if params[name] is not None:
            check_number(params[name], name, zero=False, alternative="None or ")
    if params["eta"] is not None and params["eta"] > _MAX_ETA:
        raise ValueError(
            f"eta is {params['eta']!r}, but a path-loss exponent lies between about 2 and 6, and "
            f"must be at most {_MAX_ETA}. Leave it out to have it estimated."
        )
    check_option(params["solver"], "solver", ("shadowing", "paper"))
    check_option(params["noise"], "noise", ("auto", "gaussian", "gamma"))
    check_integer(params["max_iter"], "max_iter", 1)
    if not isinstance(params["verbose"], bool | np.bool_):
        check_integer(params["verbose"], "verbose", 0, "True, False or ")
    seed = params["random_state"]
    if seed is not None and not isinstance(seed, np.random.RandomState):
        check_integer(seed, "random_state", 0, "None, a numpy RandomState or ")


def check_floor(noise_floor: Any, n_sensors: int, n_bins: int) -> Array | None:
    """Return a given floor as ``(N, F)``, or None for ``"auto"``."""
    if is_keyword(noise_floor):
        return None
    expected = f"'auto', a number, or an array of shape ({n_sensors},) or ({n_sensors}, {n_bins})"
    floor = np.asarray(noise_floor)
    if floor.dtype.kind not in "iuf":
        raise ValueError(f"noise_floor must be {expected}; got {noise_floor!r}.")
    if floor.shape not in ((), (n_sensors,), (n_sensors, n_bins)):
        raise ValueError(
            f"noise_floor must be {expected}; got shape {floor.shape}. Cross-validation holds "
            "out sensors but does not slice parameters: there, subtract the floor from Y instead."
        )
    if not (np.isfinite(floor) & (floor >= 0)).all():
        raise ValueError(
            "noise_floor must be finite, non-negative linear power; if it is in dB, convert it "
            "with sktensorcart.from_db."
        )
    floor = floor.reshape(n_sensors, -1) if floor.ndim else floor
    return np.broadcast_to(floor, (n_sensors, n_bins)).astype(np.float64)


def check_earlier_floor(earlier_floor: Any, n_sensors: int, n_bins: int) -> Array | None:
    """Return a copy of an earlier run's floor, ``(N, F)``, with NaN where it is not known."""
    if earlier_floor is None:
        return None
    expected = (
        f"earlier_floor must be None or an array of shape (n_sensors, n_bins) = ({n_sensors}, "
        f"{n_bins}), like the noise_floor_ of an earlier fit"
    )
    floor = np.asarray(earlier_floor)
    if floor.dtype.kind not in "iuf":
        raise ValueError(f"{expected}; got a {type(earlier_floor).__name__} that is not numbers.")
    if np.ma.is_masked(earlier_floor):
        raise ValueError(f"{expected}; got a masked array. Pass its filled(np.nan).")
    if floor.shape != (n_sensors, n_bins):
        remedy = "Put it in the order of today's sensors and bins, with NaN for those that are new."
        transposed = floor.shape == (n_bins, n_sensors)
        raise ValueError(
            f"{expected}; got shape {floor.shape}. {'Is it transposed?' if transposed else remedy}"
        )
    if (np.isinf(floor) | (floor < 0)).any():
        raise ValueError(
            "earlier_floor must be non-negative linear power, or NaN where it is not known; if it "
            "is in dB, convert it with sktensorcart.from_db."
        )
    # A fit leaves 0 for a receiver that it had no readings from.
    return np.where(floor > 0, floor, np.nan).astype(np.float64)
