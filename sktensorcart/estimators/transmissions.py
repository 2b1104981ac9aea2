"""Check what a `Locator` is given: readings by transmission, known places, times and labels."""

from typing import Any

import numpy as np

from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.inputs import real_array, warn_of_degrees
from sktensorcart.propagation.path_loss import check_coordinates
from sktensorcart.propagation.shadowing import DB_PER_LN

_FEWEST_PLACES = 3


def column_names(X: Any) -> list[str] | None:
    """Return a table's headings, if they are all text."""
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def check_receivers(sensors: Any, X: Any) -> Array:
    """Return the positions, ``(N, d)``. A table that names X's columns takes their order."""
    if hasattr(sensors, "columns") and hasattr(sensors, "loc"):
        sensors = _by_axis(_as_headed(sensors, X))
    positions = np.array(check_coordinates(sensors, "sensors"))
    if (n_places := len(np.unique(positions[:, :2], axis=0))) < _FEWEST_PLACES:
        raise ValueError(
            f"sensors stand at {n_places} places, but locating takes {_FEWEST_PLACES}. Record "
            "with more receivers."
        )
    warn_of_degrees(positions, "sensors")
    return positions


def _as_headed(sensors: Any, X: Any) -> Any:
    """Return the rows that X's headings name, by the table's index or by one of its columns."""
    headings = list(getattr(X, "columns", ()))
    if headings == list(range(len(headings))):  # an array's, which name nothing
        return sensors
    others = sensors.columns.difference(_by_axis(sensors).columns, sort=False)
    for keys in (sensors.index, *(sensors[column] for column in others)):
        if set(headings) <= set(keys):
            return sensors.set_axis(list(keys)).loc[headings]
    if column_names(X) and all(isinstance(name, str) for name in sensors.index):
        unknown = [name for name in headings if name not in sensors.index]
        raise ValueError(
            f"X has the columns {unknown[:5]}, which are not in the index of sensors. Give "
            "X only the receivers' columns, and pass times and labels by keyword."
        )
    return sensors


def _by_axis(table: Any) -> Any:
    """Return a table's columns of coordinates in order, if they are named so."""
    if hasattr(table, "loc") and {"x", "y"} <= set(getattr(table, "columns", ())):
        return table[[axis for axis in "xyz" if axis in table.columns]]
    return table


def check_readings(X: Any, n_sensors: int) -> Array:
    """Return linear power, ``(M, N)``, in dB. What is not above zero was not heard."""
    power = np.ma.filled(_numbers(X, "X").astype(float), np.nan)
    if power.ndim != 2 or power.shape[1] != n_sensors or not len(power):
        raise ValueError(
            f"X has shape {power.shape}, but there are {n_sensors} sensors. It should be "
            "(n_transmissions, n_sensors); is it transposed? For one transmission, pass X[None]."
        )
    if np.isinf(power).any():
        raise ValueError("X contains infinity. Mark what was not heard with NaN.")
    if (power < 0).any():
        raise ValueError(
            "Negative values in data: X must be linear power. If it is in dB, convert it with "
            "from_db. Mark what was not heard with NaN."
        )
    return DB_PER_LN * np.log(np.where(power > 0, power, np.nan))


def check_known(y: Any, n_rows: int, n_dims: int) -> Array:
    """Return the positions, ``(M, d)``, with rows of NaN for those that are not known."""
    if y is None:
        return np.full((n_rows, n_dims), np.nan)
    known = np.ma.filled(_numbers(_by_axis(y), "y").astype(float), np.nan)
    if known.shape != (n_rows, n_dims):
        raise ValueError(
            f"y has shape {known.shape}, but should be ({n_rows}, {n_dims}): a position for each "
            "row of X, in the sensors' coordinates, and NaN where it is not known."
        )
    whole = np.isfinite(known).all(axis=1) | np.isnan(known).all(axis=1)
    if not whole.all():
        raise ValueError(
            f"Row {whole.argmin()} of y is {known[whole.argmin()]}. Give all of a position's "
            "coordinates, or NaN for all."
        )
    return known


def check_times(times: Any, n_rows: int) -> Array | None:
    """Return seconds since the first time, ``(M,)``."""
    if times is None:
        return None
    values = np.asarray(times)
    if values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "tzinfo"):
        # Differences keep time zones right, and need no zone for local times.
        values = np.array([(each - values.flat[0]).total_seconds() for each in values.flat])
    if values.dtype.kind == "M":
        values = values - values.ravel()[:1]
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind not in "iuf" or values.shape != (n_rows,):
        raise ValueError(
            f"times must be {n_rows} seconds or datetimes, one for each row of X; got shape "
            f"{values.shape} of {values.dtype}. Convert text with pandas.to_datetime."
        )
    if not np.isfinite(values).all():
        raise ValueError("times has gaps. Give each row its time, or leave those rows out.")
    return (values - values.min()).astype(float)


def rows_by_label(labels: Any, n_rows: int) -> list[Indices]:
    """Return the rows of each label. Those whose label is missing are in none."""
    if labels is None:
        return [np.arange(n_rows)]
    names = np.asarray(labels, dtype=object)
    if names.shape != (n_rows,):
        raise ValueError(
            f"labels has shape {names.shape}, but X has {n_rows} rows. Give each row its label."
        )
    groups: dict[Any, list[int]] = {}
    for row, name in enumerate(names):
        # NaN differs from itself, and pandas' NA will not say.
        if name is not None and isinstance(same := name == name, bool | np.bool_) and same:
            groups.setdefault(name, []).append(row)
    return [np.array(rows) for rows in groups.values()]


def _numbers(table: Any, name: str) -> np.ndarray:
    if hasattr(table, "loc") and hasattr(table, "to_numpy"):
        try:
            return table.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers only: {error}") from error
    return real_array(table, name)
