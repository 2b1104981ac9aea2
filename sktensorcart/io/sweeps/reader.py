"""Tell a log's format from its content, and take it through the steps of reading."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktensorcart.io.encodings import text_blocks
from sktensorcart.io.errors import Place
from sktensorcart.io.files import File, PathOrBuffer
from sktensorcart.io.messages import warn
from sktensorcart.io.options import check_bin_width, check_slot, check_unit, check_zone
from sktensorcart.io.sweeps import binary, fftw, rows
from sktensorcart.io.sweeps.analysers.exports import export_layout, read_export
from sktensorcart.io.sweeps.boundaries import find_sweep_starts
from sktensorcart.io.sweeps.grid import fill_power, merge_bins, usual_width
from sktensorcart.io.sweeps.iq.spectra import WelchSettings, read_spectra
from sktensorcart.io.sweeps.iq.storage import find_recording, is_sigmf
from sktensorcart.io.sweeps.levels import make_linear
from sktensorcart.io.sweeps.log import Log
from sktensorcart.io.sweeps.lost_rows import mend_sweep_starts
from sktensorcart.io.sweeps.ranges import separate_visits
from sktensorcart.io.sweeps.stamps import settle_clock
from sktensorcart.io.zones import local_to_utc, undo_soapy_shift, warn_of_step_back

_LONGEST_HEAD = 2**24


@dataclass(frozen=True, eq=False)
class Sweep:
    """What one receiver measured: F bins in each of T sweeps.

    Attributes
    ----------
    power : ndarray of shape (F, T)
        Linear power in the receiver's own, uncalibrated unit. NaN is missing.
    frequencies : ndarray of shape (F,)
        Bin centres in Hz, ascending, with no repeats. They need not be evenly spaced.
    times : ndarray of shape (T,), datetime64[us]
        The time of each sweep's first hop, in the order of the file. NaT if the format has none.
    utc : bool
        Whether `times` are UTC. If not, they are the receiver's local clock.
    format : str
        "rtl_power", "rtl_power_keenerd", "hackrf_sweep", "soapy_power", "rtl_power_fftw",
        "soapy_power_binary", "hackrf_sweep_binary", "analyser_table", "analyser_trace" or "sigmf".
    bin_width : float
        The width of most bins, in Hz, or 0 if the log does not show it. Where hops overlap,
        `frequencies` can lie closer together than this.
    position : (latitude, longitude) or None
        Where the receiver stood, in degrees, if a SigMF recording says so.
    """

    power: NDArray[np.float64]
    frequencies: NDArray[np.float64]
    times: NDArray[np.datetime64]
    utc: bool
    format: str
    bin_width: float = 0.0
    position: tuple[float, float] | None = None


def read_sweep(
    path: PathOrBuffer,
    *,
    timezone: str | tzinfo | None = None,
    unit: Literal["auto", "db", "linear"] = "auto",
    dayfirst: bool | None = None,
    bin_width: float | None = None,
    slot: float | timedelta | np.timedelta64 | None = None,
    channel: int | None = None,
) -> Sweep:
    """Read a log of rtl_power, rx_power, hackrf_sweep, soapy_power or rtl_power_fftw.

    Exports of spectrum analysers are read too, in the units that they state.
    The format, the text encoding and any compression are told from the content. Hops that
    overlap are averaged in linear power. A last line that was cut short is dropped. Other
    damaged lines are left out with a warning that counts them.

    A SigMF recording needs the ``sigmf`` extra. Its samples become spectra by Welch's method,
    without their running mean, which is the receiver's own spike. The bins sum to the samples'
    power, with 1 for a complex tone of full scale.

    Parameters
    ----------
    path : path or file object
        The log. A file object, binary or text, is read from where it stands and is left open.
        A SigMF recording is the path of either of its files, with or without the ending, or of
        its archive.
    timezone : str or tzinfo, optional
        The zone of the receiver's clock, such as "Europe/Berlin", "UTC" or "+02:00". Local
        times are converted from it to UTC. It has no effect on a log that is in UTC already,
        except soapy_power's binary one, whose times are off by the zone's offset without it.
    unit : {"auto", "db", "linear"}, default="auto"
        The unit of the values in the file, which no log states. "auto" tells it from the
        writer and the values, and warns if they leave doubt.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Needed only where no date in the log tells.
    bin_width : float, optional
        For SigMF, the width of a bin in Hz. By default 10 kHz, or a power of ten less if that
        gives under 16 bins. Centres are multiples of it.
    slot : float or timedelta, optional
        For SigMF, the seconds in each spectrum. By default 0.1, more for bins under 1 kHz, or one
        pass of a receiver that hops.
    channel : int, optional
        For SigMF, which of several channels to read, from 0. By default the first, with a warning.

    Returns
    -------
    Sweep
        Linear power of shape (F, T), with its frequencies in Hz and its times.

    Raises
    ------
    ReadError
        If the file is not such a log, or is mostly damage. It is a ``TooLargeError`` too if the
        result would pass `MAX_ENTRIES`.

    Notes
    -----
    **Bins.** Hops on different grids keep their own centres, and ranges of hackrf_sweep may overlap
    within a sweep. rtl_power rounds its step, so that is worked out from the span; a crop that is
    not a whole percent may leave the outermost centres in doubt by a bin. Narrower bins of SigMF
    have lower levels.

    **Unit.** rtl_power (osmocom) and hackrf_sweep write dB. Other logs are dB if some value is
    -0.01 or less. Failing that they are linear if some row is all below 0.01 or passes 200, or
    every row has a value below 1. The rest are taken as linear too, unless keenerd's fork wrote
    them with two decimals.

    **Analysers.** Several columns are sweeps if they are headed by times or sweep numbers, if five
    or more have like headings or none, or if three or four cross each other. Otherwise they are
    traces. A trace's time is the preamble's. Sweeps that share one have NaT, as do those whose date
    is ambiguous. RF Explorer's own dates are read month first, as it writes them, where nothing
    shows the order.

    **Damage.** A program's first 50 messages do not count against the file. A whole row after zero
    bytes is kept, and so is a last line without a line end if its layout shows it whole. Logs that
    a spreadsheet has saved read the same, but an empty field in them is damage. Some damage costs
    more than its row, because the rest cannot be trusted: a hop of rtl_power_fftw is dropped from
    where zeros may hide the start of another, and a binary record if stray bytes follow it or two
    values in a row are exactly 0.
    """
    file, zone, checked_unit = File(path), check_zone(timezone), check_unit(unit)
    if channel is not None and not (isinstance(channel, Integral) and channel >= 0):
        raise ValueError(f"channel should be a whole number, 0 or more; got {channel!r}.")
    settings = WelchSettings(check_bin_width(bin_width), check_slot(slot), channel)
    if recording := find_recording(file.place.path):
        return read_recording(recording, zone, settings)
    if settings != WelchSettings():
        raise ValueError(
            "bin_width, slot and channel are for SigMF recordings. To average a log, give "
            "bin_width or slot to read_campaign."
        )
    parsed = parse_sweep(file, zone, checked_unit, dayfirst)
    warn_of_step_back(parsed.sweep.times, lambda index: parsed.at(parsed.starts[index]))
    return parsed.sweep


def read_recording(path: Path, zone: tzinfo | None, settings: WelchSettings) -> Sweep:
    """Read a SigMF recording. The `zone` is for times that lack the Z which the format asks for."""
    sweep = Sweep(**read_spectra(path, settings)._asdict())
    if zone is None or sweep.utc or np.isnat(sweep.times).all():
        return sweep
    times = local_to_utc(sweep.times, zone, lambda _: Place(str(path), path))
    return replace(sweep, times=times, utc=True)


class ParsedSweep(NamedTuple):
    """A log's sweeps, the line or byte at which each starts, and if the last has every hop."""

    sweep: Sweep
    starts: NDArray[np.int64]
    at: Callable[[int], Place]
    is_whole: bool


def _report_damage(log: Log) -> None:
    if log.blocks:
        log.refuse_if_mostly_damage()
        warn(log.damage_report())


def parse_sweep(
    file: File,
    zone: tzinfo | None,
    unit: str,
    dayfirst: bool | None,
    on_damage: Callable[[Log], None] = _report_damage,
) -> ParsedSweep:
    """Read a log. `on_damage(log)` says what becomes of one from which something was left out."""
    log = _parse(file)
    settle_clock(log, dayfirst)
    if log.damage.places:
        on_damage(log)
    if not log.blocks:
        first = log.damage.first
        place, subject = (log.at(first[0]), f"{first[1]}. The") if first else (log.source, "the")
        raise place.error(
            "empty",
            f"{subject} file holds no complete row of a sweep log: it is empty, was cut short, is "
            "mostly damage, or is another kind of file.",
            rows.EXPECTED,
        )
    frequencies, bins = merge_bins(log)
    make_linear(log, unit)
    places, times = _sweep_places_and_times(log)
    if zone is not None and log.format == "soapy_power_binary":
        times = undo_soapy_shift(times, zone)
    elif zone is not None and not log.utc and not np.isnat(times).all():
        times, log.utc = local_to_utc(times, zone, lambda sweep: log.at(places[sweep])), True
    last_rows, both_rows = (
        sum(int(np.count_nonzero(block.places >= start)) for block in log.blocks)
        for start in (places[-1], places[-2:][0])
    )
    whole = last_rows >= max(len(log.hops), both_rows - last_rows)
    power = fill_power(log, bins, len(frequencies), places)
    sweep = Sweep(power, frequencies, times, log.utc, log.format, usual_width(log))
    return ParsedSweep(sweep, places, log.at, whole)


def _parse(file: File) -> Log:
    log = Log(file.place)
    with closing(file.chunks()) as rest:
        head = next(rest)
        # Zeros tell nothing of the format.
        while not head.strip(b"\0") and len(head) < _LONGEST_HEAD and (more := next(rest, b"")):
            head += more
        chunks = chain([head], rest)
        if is_sigmf(head):
            cause = "this is SigMF, which is read only from a path with one of its own endings."
            raise file.place.error("format", cause, "Name the .sigmf-meta or .sigmf file.")
        if binary.is_soapy_power(head):
            binary.read_soapy_power(chunks, log)
        elif binary.is_hackrf_sweep(head):
            binary.read_hackrf_sweep(chunks, log)
        elif fftw.is_fftw(head):
            fftw.read_fftw(text_blocks(chunks, file.place), log)
        elif layout := export_layout(head, file.place):
            read_export(text_blocks(chunks, file.place), layout, log)
        else:
            rows.read_rows(text_blocks(chunks, file.place), log)
    log.gather_rows()
    return log


def _sweep_places_and_times(log: Log) -> tuple[NDArray[np.int64], NDArray[np.datetime64]]:
    """Return where in the file, and when, each sweep starts."""
    places, times, hops = map(log.column, ("places", "times", "hops"))
    lows, ranks = np.unique([hop.low for hop in log.hops], return_inverse=True)
    hops = ranks.astype(np.int32)[hops]
    if log.format.startswith("hackrf_sweep"):
        hops = separate_visits(hops, times, lows)
    starts = find_sweep_starts(hops, times)
    if log.damage.places:
        starts = mend_sweep_starts(starts, hops, times, places, log)
    stated = np.searchsorted(places, log.stated_starts)
    starts[stated[stated < len(places)]] = True
    return places[starts], times[starts]
