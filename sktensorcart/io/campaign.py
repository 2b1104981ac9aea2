"""Read a whole network of receivers into one tensor."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from sktensorcart._extras import require
from sktensorcart._spelling import setting
from sktensorcart._typing import Array
from sktensorcart.estimators.axes import BIN, POWER_UNIT, SENSOR, SLOT, position_coordinates
from sktensorcart.io import options
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.files import File, PathOrBuffer
from sktensorcart.io.joining.checks import check_axes, sensor_places, warn_of_silent
from sktensorcart.io.joining.recording import (
    Band,
    Period,
    Recording,
    describe_frequencies,
    describe_times,
)
from sktensorcart.io.joining.tensor import join
from sktensorcart.io.patterns import matching_files
from sktensorcart.io.projection import Projection
from sktensorcart.io.sensors import Sensors, read_sensors
from sktensorcart.io.sparse_tensor import SparseTensor
from sktensorcart.io.sweeps.series import read_series
from sktensorcart.io.tables.levels import LevelReader
from sktensorcart.io.tables.packets import are_packets
from sktensorcart.io.tables.placeholders import check_missing
from sktensorcart.io.tables.reading_roles import SPELLINGS
from sktensorcart.io.tables.readings import Readings, read_readings
from sktensorcart.io.tables.roles import check_columns
from sktensorcart.units import from_db


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """A network's readings on one grid, ready for ``fit(tensor, sensors=sensors)``.

    Attributes
    ----------
    tensor : ndarray of shape (N, F, T)
        Linear power, with NaN for gaps. Sensors are in the order of the sensors table. Labelled
        readings are held without their gaps, and this array is made at its first use, as by
        `to_xarray` or ``dataclasses.replace``. That raises `ReadError` if it would have more than
        `MAX_ENTRIES` entries. `map_campaign` does without it.
    sensors : ndarray of shape (N, d)
        Positions in metres.
    names : list of str
        The N sensors' names.
    frequencies : ndarray of shape (F,)
        Bin centres in Hz, ascending. A single NaN for a table that has none.
    times : ndarray of shape (T,)
        Each slot's start, as ``datetime64[us]``. NaT for logs that hold no times.
    projection : Projection or None
        Converts `sensors` to and from latitude and longitude. None for a table of x and y.
    utc : bool
        Whether `times` are UTC. If not, they are as the files have them.
    labels : list of str or None
        For a table with labels, the transmitter of each of the F bins. `frequencies` then holds
        each one's middle frequency, or NaN, and need not ascend.
    columns : dict or None
        For a table of readings or a route, the heading that was taken for each role.
    route : object or None
        For a route, its single readings with their times, from which `map_campaign` works.
    """

    tensor: Array
    sensors: Array
    names: list[str]
    frequencies: Array
    times: NDArray[np.datetime64]
    projection: Projection | None
    utc: bool = False
    labels: list[str] | None = None
    columns: dict[str, str] | None = None
    route: Any = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `tensor`, ``(N, F, T)``, which is known without making it."""
        return np.shape(held_tensor(self))

    def __repr__(self) -> str:
        shown = (f"{each.name}={vars(self)[each.name]!r}" for each in fields(self) if each.repr)
        return f"{type(self).__qualname__}({', '.join(shown)})"

    def to_xarray(self) -> Any:
        """Return the tensor with named axes, sharing its memory. Needs the ``io`` extra.

        Returns
        -------
        xarray.DataArray of dimensions (sensor, frequency, time)
            Linear power. Its coordinates are the names, Hz and times; ``slot``; ``x``, ``y`` and
            ``z`` in metres; ``latitude`` and ``longitude``; and ``label``. What the campaign lacks
            is left out. ``fit`` needs nothing else, as it reads the positions.
        """
        xarray = require("xarray", "io")
        coordinates = position_coordinates(self.sensors)
        coordinates[SENSOR] = np.array(self.names, dtype=str)
        facts = {"long_name": "power", "units": POWER_UNIT}
        coordinates["slot"] = (SLOT, np.arange(len(self.times)))
        if (projection := self.projection) is not None:
            north, east = projection.to_latlon(self.sensors)
            coordinates["latitude"] = (SENSOR, north, {"units": "degrees_north"})
            coordinates["longitude"] = (SENSOR, east, {"units": "degrees_east"})
            facts["crs"] = projection.crs
        if not np.isnan(self.frequencies).all():
            coordinates[BIN] = (BIN, self.frequencies, {"units": "Hz"})
        if self.labels:
            coordinates["label"] = (BIN, np.array(self.labels, dtype=str))
        if not np.isnat(self.times).all():
            first = np.nanmin(self.times).astype("datetime64[s]")
            # NetCDF 3 has no 64-bit integers, and floats hold whole microseconds exactly.
            encoding = {"units": f"microseconds since {first}", "dtype": "float64"}
            zone = {"time_zone": "UTC" if self.utc else "unknown"}
            coordinates[SLOT] = xarray.Variable(
                SLOT, self.times.astype("datetime64[ns]"), zone, encoding
            )
        return xarray.DataArray(
            self.tensor, coordinates, (SENSOR, BIN, SLOT), name="power", attrs=facts
        )


def held_tensor(campaign: Campaign) -> Any:
    """Return the tensor as it is held: an array, or a `SparseTensor` until `tensor` is used."""
    return vars(campaign)["tensor"]


def sparse_tensor(campaign: Campaign) -> SparseTensor:
    """Return a campaign's readings without their gaps, making no array of it."""
    held = held_tensor(campaign)
    return held if isinstance(held, SparseTensor) else SparseTensor.of_array(held)


def changed(campaign: Campaign, **changes: Any) -> Campaign:
    """Do as ``dataclasses.replace``, without making the array. `tensor` may be a `SparseTensor`."""
    return replace(campaign, **{"tensor": held_tensor(campaign)} | changes)


def _hold(campaign: Campaign, tensor: Any) -> None:
    vars(campaign)["tensor"] = tensor


def _as_array(campaign: Campaign) -> Any:
    # The array takes the readings' place, so that a change to its entries counts.
    if isinstance(held := held_tensor(campaign), SparseTensor):
        _hold(campaign, held.to_array())
    return held_tensor(campaign)


# In the class's body, the dataclass would take the property for the field's default.
Campaign.tensor = property(_as_array, _hold)  # type: ignore[assignment, misc]


def read_campaign(
    sensors: PathOrBuffer,
    readings: PathOrBuffer | None = None,
    *,
    columns: Mapping[str, str | None] | None = None,
    label: str | None = None,
    band: tuple[float, float] | None = None,
    period: tuple[Any, Any] | None = None,
    bin_width: float | None = None,
    slot: float | timedelta | np.timedelta64 | None = None,
    timezone: str | tzinfo | None = None,
    unit: str = "auto",
    missing: float | str | Iterable[float | str] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    verbose: bool = False,
) -> Campaign:
    """Read a table of sensors, with their sweep logs or a table of readings.

    Receivers that share bins and times come through unchanged. Others are averaged in linear
    power onto the widest bins and the longest slots among them. Bins and slots that no receiver
    has are not in the result. Needs the ``io`` extra.

    Parameters
    ----------
    sensors : path or file object
        A text or .xlsx table: ``name``; ``latitude`` and ``longitude``, or ``x`` and ``y`` in
        metres; and optionally ``z``, ``file`` (whatever `read_sweep` reads or a table of packets,
        or a pattern such as ``roof/*.csv``, relative to the table), ``timezone`` and ``gain_db``
        (the receiver's gain, which is subtracted from its readings in dB). Tables of packets are
        read as one long table of `readings`. A file object, binary or text, is read from where it
        stands and is left open. If it has no name, logs are sought from the working folder.
    readings : path or file object, optional
        A table to use instead of logs. Wide: ``time``, and a column of dB for each sensor.
        Long: ``time``, ``sensor``, ``frequency`` and ``power_db``. Under other headings, columns
        are told by their content. With a column that says which transmitter was heard, each such
        label is a bin.
    columns : dict, optional
        The heading in `readings` for any of ``time``, ``date``, ``sensor``, ``frequency``,
        ``level`` and ``label``. With ``""`` or None, no column has the role.
    label : str, optional
        Keep only the readings of this label.
    band : (low, high), optional
        Keep the bins whose centres lie in this range, in Hz, ends included.
    period : (start, stop), optional
        Keep the readings from `start` to just before `stop`. Each is text, a datetime or None.
        Without a UTC offset it is on the clock of the result's `times`.
    bin_width : float, optional
        Average into bins this wide, in Hz.
    slot : float or timedelta, optional
        Average into slots this long, in seconds.
    timezone : str or tzinfo, optional
        The zone of local times, such as ``"Europe/Berlin"`` or ``"+01:00"``, for sensors that
        name none. The result is then in UTC.
    unit : {"auto", "db", "linear"}, default="auto"
        The unit of the readings. With ``"auto"``, a table is in dB unless its heading says mW or W.
    missing : float, str or list of them, optional
        Values in `readings` that stand for no reading, such as 0 or ``"lost"``. Numbers far from
        all others are taken for that anyway, with a warning, unless ``""`` is given.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Needed only where no date in the table tells.
    encoding : str, optional
        The code page of tables that are not UTF-8 or UTF-16. By default cp1252, with a warning.
    verbose : bool, default=False
        Show progress through the logs.

    Returns
    -------
    Campaign

    Raises
    ------
    ReadError
        If a file is wrong or ambiguous, the receivers share no time or band, or readings without
        labels would make a tensor of more than `MAX_ENTRIES` entries.

    Notes
    -----
    **Columns.** Two candidates for a role are refused, but of two levels that correlate above 0.7
    the first is used. Beside cell ids, ``rsrp`` or ``Level`` is preferred. Rows and fields that
    measure something else are left out, and the tables of one InfluxDB export are joined. A
    frequency that jitters becomes one round value, while sweeps and channels 5 kHz or more apart
    stay. FSK's ``freq1`` and ``freq2`` give their middle.

    **Labels.** The label is the column that holds the name given as `label`, or else one that is
    headed as a label or holds several MAC addresses at one sensor. Of two, the finer is used, and
    columns that cross are refused. Where one is not enough, the fewest that tell transmitters apart
    are joined: a cell's id or PCI with its mast, area, network or channel; ``major``, ``minor`` and
    ``uuid``; or ``model``, ``id`` and ``channel``.

    A column is no label if it holds yes and no, is fixed for each receiver or for a whole sweep,
    or, at fixed sensors, is empty beside most levels. One value over several frequencies is a label
    only if it is a device's address or id, or `columns` names it. Any other column whose values
    recur is refused if it is headed like ``id`` or ``name``, if its values part rows of one time or
    place, or if the level jumps by over 3 dB as they take turns.

    **Times.** The readings of one packet take the earliest of their times. The gateways of one JSON
    record take its time, or else the middle of theirs. A run of rows that leaps back by over 180
    days draws a warning. A pattern passes over a log that was only just begun, and is no pattern if
    a file really has that name.

    **Placeholders.** All sensors' levels are judged together; ``watch`` judges by those read so
    far. These are gaps:

    - 0, -1, 99, 100, ±127, ±200, ±255, -999 and the like, if 20 dB beyond all other levels, or 10
      dB beyond and five times or more. In linear power the negative ones are gaps, but zero is
      real.
    - Among scattered levels, a repeated round number from -99 down, or any from -140 down, 20 dB
      below the rest; or a positive one 40 dB above.
    - A few levels beyond ±380 dB, or from -250 down and far below the rest.
    - A stuck level, which comes five times or more and lies 20 dB beyond all others, or 5 dB with
      sudden jumps. At fixed receivers it may be a steady source, so it is kept, unless several
      columns share it and it is high or at most -99.
    """
    require("pandas", "io")
    band, bin_width = options.check_band(band), options.check_bin_width(bin_width)
    span, span_is_utc = options.check_period(period, dayfirst)
    microseconds, unit = options.check_slot(slot), options.check_unit(unit)
    options.check_encoding(encoding)
    zone = options.check_zone(timezone)

    levels = LevelReader(unit, check_missing(missing))

    sensor_file = File(sensors, "<sensors>")
    # One workbook may hold both tables, and a stream can be read only once.
    file = sensor_file if readings is None or readings is sensors else File(readings, "<readings>")
    network = read_sensors(sensor_file, with_logs=readings is None, zone=zone, encoding=encoding)
    files = [matching_files(path, file.place.path) for path in network.files]
    from_logs = readings is None and not are_packets(files, check_columns(columns, SPELLINGS))
    found: Iterable[Recording]
    table = Readings([], {}, {})
    if from_logs:
        options.refuse_for_logs(columns, label, missing)
        found = _read_logs(network, files, unit, dayfirst, verbose)
    else:
        table = read_readings(
            files or file,
            network,
            levels=levels,
            dayfirst=dayfirst,
            encoding=encoding,
            columns=columns,
            label=label,
            band=band,
        )
        found = table.recordings
    if table.labels:
        if bin_width is not None:
            remedy = f"Leave out {setting('bin_width')}."
            raise file.place.error("mismatch", "each label is one bin.", remedy, "bin_width")
        band = None  # The rows were chosen by it.
    labels = sensor_places(network.names, network.files, file.place)

    def checked(recording: Recording) -> Recording:
        by_frequency = band is not None or bin_width is not None
        by_time = span is not None or slot is not None
        check_axes(recording, labels[recording.sensor], by_frequency, by_time, span_is_utc)
        return recording

    recordings = _select(map(checked, found), labels, band, span)
    tensor, frequencies, times = join(
        recordings,
        labels,
        bin_width=bin_width,
        slot=microseconds,
        from_logs=from_logs,
        gains=from_db(network.gains_db),
        labelled=bool(table.labels),
    )
    heard = {recording.sensor for recording in recordings if recording.count.sum()}
    if not heard:
        raise file.place.error("empty", "every reading is missing.")
    warn_of_silent(network.names, heard)
    utc = all(recording.utc for recording in recordings)
    if table.labels:
        frequencies = np.array(list(table.labels.values()))
    place = network.positions, network.names
    told = list(table.labels) or None, table.columns or None
    return Campaign(tensor, *place, frequencies, times, network.projection, utc, *told)


def _read_logs(
    network: Sensors, files: list[list[Path]], unit: Any, dayfirst: bool | None, verbose: bool
) -> Iterator[Recording]:
    """Yield one log at a time, so that only its selected part stays in memory."""
    for n, paths in enumerate(tqdm(files, "Reading", unit=" logs", disable=not verbose)):
        sweep = read_series(paths, network.zones[n], unit, dayfirst)
        times = sweep.times.astype("datetime64[us]")
        recording = Recording.of(n, sweep.power, sweep.frequencies, times, sweep.utc)
        yield replace(recording, bin_width=sweep.bin_width)


def _select(
    found: Iterable[Recording], labels: list[Place], band: Band | None, period: Period | None
) -> list[Recording]:
    recordings, option, example = [], "", ""
    for whole in found:
        part, label = whole.select(band, period), labels[whole.sensor]
        if part.frequencies.size and part.times.size:
            recordings.append(part)
        elif part.frequencies.size:
            clock = " UTC" * whole.utc
            option, example = "period", f": {label} runs {describe_times(whole.times)}{clock}"
        else:
            covered = describe_frequencies(whole.frequencies)
            option, example = "band", f", which is in Hz: {label} covers {covered}"
    if not recordings:
        message = f"No readings lie in the {option}{example}."
        raise ReadError(message, label.path, kind="selection", option=option)
    return recordings
