"""The command's options, and their help."""

import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from sktensorcart import __version__
from sktensorcart.cli import values
from sktensorcart.cli.console import complain

_ABOUT = "Find radio transmitters in the logs of a network of receivers, and map their power."
_START = """\
To see it work, and to get files to copy from:
  sktensorcart demo --out demo"""
_MAP = """\
Find the transmitters that a network of receivers, or one moving receiver,
heard. Print them, and write:

  report.html      map, waterfall and sources, to explore in a browser
  sources.csv      position, error radius, band, level, first and last heard
  sources.geojson  the same, if the sensors have latitude and longitude
  map.png          the power, with sensors, sources and their 90% regions
  map.tif          the power and its standard deviation, for a GIS
  sources.tif      the power of each label or site, and the strongest of them
  regions.geojson  the 90% regions as polygons, given latitude and longitude
  activity.csv     a row for each time that a source was on
  occupancy.csv    how busy each bin was in each hour
  factors.png      each source's spectrum and activity
  model.npz        the model, for sktensorcart.load
  sources.npz      with labels, the position and map of each, for the same
  tracks.csv       with --online, each source in each slot; also tracks.geojson
  gains.csv        with --known, each receiver's gain
  baseline.npz     the floors and levels that a later --baseline needs
  gone.csv         with --baseline, its sources that were not heard"""
_MAP_EXAMPLES = """\
A sensors table (x and y in metres may replace latitude and longitude):
  name,latitude,longitude,file
  roof,48.1372,11.5756,logs/roof.csv

Logs may come from rtl_power, rx_power, hackrf_sweep, soapy_power or
rtl_power_fftw. The columns gain_db and timezone are optional.

A route, from one moving receiver (WiGLE's CSV is one; a label is optional):
  time,latitude,longitude,level,label
  2025-06-01 12:00:00,48.1372,11.5756,-71,beacon-1

examples:
  sktensorcart map sensors.csv --out results
  sktensorcart map sensors.csv --band 433M 435M --slot 1min --out results
  sktensorcart map sensors.csv --readings readings.csv --online --out results
  sktensorcart map route.csv --column "level=ED RSSI" --out results"""
_WATCH = """\
Follow logs, or a table of readings, as they grow. Print a line when a source
appears, moves or goes, append it to events.jsonl, and keep the files of
'map --online' current in DIR.

Ctrl-C or SIGTERM saves and stops. The same command goes on from there, also
after a crash. 'sktensorcart map --help' describes the files."""
_DEMO = """\
Simulate 30 receivers and 4 transmitters in a square kilometre. Write their
rtl_power logs, sensors.csv and true-sources.csv, then map them as 'map' does,
and print the truth under each source that is found."""


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        complain("error", f"{message}. See '{self.prog} --help'.")
        raise SystemExit(2)


def parse(argv: Sequence[str] | None) -> Namespace:
    """Return the options; help, the version and wrong usage end in `SystemExit`."""
    parser = _Parser(prog="sktensorcart", description=_ABOUT, epilog=_START)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", required=True)
    mapping = commands.add_parser(
        "map",
        help="find and map the transmitters in your files",
        usage="%(prog)s SENSORS [--readings FILE] --out DIR [options]\n"
        "       %(prog)s ROUTE [ROUTE ...] --out DIR [options]",
        description=_MAP,
        epilog=_MAP_EXAMPLES,
    )
    mapping.add_argument(
        "files",
        metavar="SENSORS",
        type=Path,
        nargs="+",
        help="the sensors table; or a route, in one file, several, or a pattern such as 'day*.csv'",
    )
    _add_readings(mapping)
    _add_output(mapping)
    _add_selection(mapping.add_argument_group("selecting readings").add_argument)
    _add_reading(mapping.add_argument_group("reading files").add_argument)
    tables = mapping.add_argument_group("reading a table of readings, or a route")
    _add_roles(tables.add_argument)
    tables.add_argument(
        "--keep-fixes",
        action="store_true",
        help="keep a route's fixes that its log marks as poor, or that seem out of reach",
    )
    fitting = mapping.add_argument_group("fitting")
    _add_fitting(fitting.add_argument)
    fitting.add_argument(
        "--jobs",
        metavar="N",
        type=values.jobs,
        help="processes that share a crowded band; -1 is every core (default: 1)",
    )
    _add_monitoring(mapping.add_argument_group("monitoring").add_argument)
    watching = commands.add_parser(
        "watch",
        help="follow your files as they grow",
        usage="%(prog)s SENSORS [--readings FILE] --out DIR [options]",
        description=_WATCH,
    )
    _add_watching(watching)
    demo = commands.add_parser(
        "demo", help="write a simulated campaign, and map it", description=_DEMO
    )
    _add_output(demo)
    demo.add_argument("--online", action="store_true", help="follow the sources slot by slot")
    demo.set_defaults(**vars(mapping.parse_args(["sensors.csv", "--out", "."])))

    options = parser.parse_args(argv)
    command = watching if options.command == "watch" else mapping
    if options.command != "watch":
        options.sensors = options.files[0]
        if len(options.files) > 1 and options.readings is not None:
            command.error("--readings goes with one sensors table; only a route is several files")
    if options.max_window is not None and not options.online:
        command.error("--max-window needs --online")
    if options.jobs is not None and options.online:
        command.error("--jobs does not go with --online, which fits in one process")
    if options.band and options.band[0] >= options.band[1]:
        command.error("argument --band: LOW must be below HIGH")
    roles = [role for role, _ in options.column or ()]
    if len(set(roles)) < len(roles):
        command.error("argument --column: give each ROLE once")
    if options.progress is None:
        options.progress = sys.stderr.isatty()
    return options


def _add_watching(parser: ArgumentParser) -> None:
    parser.add_argument("sensors", metavar="SENSORS", type=Path, help="the sensors table")
    _add_readings(parser)
    _add_output(parser)
    parser.add_argument(
        "--wait",
        metavar="LENGTH",
        type=values.duration,
        help="go on without a receiver that is silent this long, such as 2min (default: 10s, and "
        "two of its sweeps)",
    )
    _add_selection(parser.add_argument_group("selecting readings").add_argument)
    _add_reading(parser.add_argument_group("reading files").add_argument)
    _add_roles(parser.add_argument_group("reading a table of readings").add_argument)
    _add_fitting(parser.add_argument_group("fitting").add_argument)
    monitoring = parser.add_argument_group("monitoring")
    _add_monitoring(monitoring.add_argument)
    monitoring.add_argument(
        "--hold",
        metavar="LENGTH",
        type=values.duration,
        help="the silence after which a source that sends in bursts is gone (default: 30min)",
    )
    parser.set_defaults(online=True, jobs=None)


def _add_monitoring(add: Any) -> None:
    add(
        "--baseline",
        metavar="DIR",
        type=Path,
        help="an earlier run's results: say which sources are new, known, moved or gone",
    )
    add(
        "--occupancy-margin",
        metavar="DB",
        type=values.number,
        help="a reading is occupied this far over its receiver's floor (default: 5)",
    )
    add(
        "--occupancy-threshold",
        metavar="DB",
        type=values.number,
        help="or above this level, at every receiver",
    )


def _add_readings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--readings", metavar="FILE", type=Path, help="a table of readings in dB, in place of logs"
    )


def _add_output(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, required=True, help="folder to write to; made if absent")
    add("--names", action="store_true", help="write the sensors' names on the map")
    add(
        "--street-map",
        action="store_true",
        help="put OpenStreetMap behind the report's map; opening it then tells that server where "
        "the sensors are",
    )
    add("--progress", action=BooleanOptionalAction, help="progress bars (default: on a terminal)")
    add("--traceback", action="store_true", help="on an error, show Python's traceback")


def _add_selection(add: Any) -> None:
    add(
        "--band",
        nargs=2,
        metavar=("LOW", "HIGH"),
        type=values.frequency,
        help="keep these frequencies, such as 433M 434.5M; a bare number is Hz",
    )
    add(
        "--period",
        nargs=2,
        metavar=("START", "STOP"),
        help="keep times from START to just before STOP, such as 2025-06-01T12:00 "
        "2025-06-01T13:00. They are on the clock of the results: the files' own, or UTC once a "
        "time zone is given or the files are in UTC. For local time then, add an offset: "
        "2025-06-01T14:00+02:00",
    )
    add("--bin-width", metavar="WIDTH", type=values.width, help="average into bins, such as 25k")
    add(
        "--slot",
        metavar="LENGTH",
        type=values.duration,
        help="average into slots, such as 10s, 5min or 1h",
    )


def _add_reading(add: Any) -> None:
    add("--timezone", metavar="ZONE", help="of clocks that name none, such as Europe/Berlin")
    add(
        "--unit",
        choices=["auto", "db", "linear"],
        type=str.lower,
        default="auto",
        help="of the power in the files (default: auto)",
    )
    add(
        "--missing",
        metavar="VALUE",
        action="append",
        help="a value in a table that stands for no reading, such as 0 (repeatable)",
    )
    add(
        "--dayfirst",
        action=BooleanOptionalAction,
        help="whether 01/06/2025 is in June (default: refuse to guess)",
    )
    add("--encoding", metavar="NAME", help="of the tables, such as cp1251 (default: detect)")


def _add_roles(add: Any) -> None:
    add(
        "--column",
        metavar="ROLE=HEADING",
        type=values.column,
        action="append",
        help="the column for time, date, sensor, level, frequency or label, or for a route's "
        "latitude, longitude, x, y or height; with no HEADING, none has that role (repeatable)",
    )
    add("--label", metavar="NAME", help="keep only this transmitter's readings")


def _add_fitting(add: Any) -> None:
    add(
        "--rank",
        metavar="N",
        type=values.rank,
        help="the number of sources (default: auto, which counts them; one for each label, or for "
        "each frequency of a route)",
    )
    add("--eta", type=values.positive, help="the path-loss exponent (default: estimate it)")
    add(
        "--noise-floor",
        metavar="DB",
        type=values.floor,
        help="the receivers' floor in dB, or 'none' (default: auto, for each sensor; with labels "
        "or on a route, none)",
    )
    add(
        "--known",
        metavar="FILE",
        type=Path,
        help="a table of transmitters whose places are known, by label or frequency, to calibrate "
        "the receivers from",
    )
    add("--max-iter", metavar="N", type=values.count, help="most iterations (default: 200)")
    add(
        "--online",
        action="store_true",
        help="follow sources or labels that move, and write their tracks",
    )
    add(
        "--max-window",
        metavar="N",
        type=values.count,
        help="with --online, most slots to fit at once (default: 100)",
    )
