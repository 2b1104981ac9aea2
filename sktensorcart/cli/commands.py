"""The steps of ``map`` and ``demo``."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sktensorcart.cli import demo, labels, routes, tables
from sktensorcart.cli.console import columns_taken, counted, say
from sktensorcart.cli.exports import write_exports
from sktensorcart.cli.fitting import check_can_locate, check_levels, fit_at_once, follow
from sktensorcart.cli.folder import check_targets, staged
from sktensorcart.cli.pictures import draw_factors, draw_map
from sktensorcart.cli.printed import printed_table
from sktensorcart.cli.report import REPORT, write_report
from sktensorcart.cli.route_pictures import draw_labels, draw_levels, draw_route
from sktensorcart.cli.titles import band_in_words, campaign_title, route_title
from sktensorcart.datasets import make_field_scene
from sktensorcart.export.result import Result
from sktensorcart.io import Campaign, read_campaign, read_sweep
from sktensorcart.io.options import check_encoding
from sktensorcart.io.routes.roles import is_route
from sktensorcart.persistence import save

_ALWAYS = ("sources.csv", "map.png", "factors.png", "model.npz", "activity.csv")
_SOMETIMES = ("sources.geojson", "tracks.csv", "tracks.geojson", "regions.geojson", "map.tif")
RESULTS = (REPORT, *_ALWAYS, *_SOMETIMES)
_READ_OPTIONS = ("bin_width", "slot", "timezone", "unit", "missing", "dayfirst", "encoding")
_DEMO_SEED = 1
_NOT_OF_ROUTES = ("duty",)  # one receiver that moves cannot tell off from out of range
_LEGEND = "dB is its level in one bin where it is loudest. Error is the reach of the 90% region."
_MOST_PRINTED = 30  # sources of a route, which may have passed hundreds


def run_map(options: Namespace) -> None:
    """Map the user's campaign."""
    inputs = [path for path in (options.sensors, options.readings) if path is not None]
    check_targets(options.out, RESULTS, inputs)
    with staged(options.out) as stage:
        if _is_route(options):
            written = _map_route(options, stage)
        else:
            written = _map(_read(options.sensors, options), options, stage)
    _report_files(options.out, written)


def run_demo(options: Namespace) -> None:
    """Write a simulated campaign, and map it from those files."""
    demo.check_no_campaign(options.out)
    check_targets(options.out, RESULTS)
    with staged(options.out) as stage:
        truth = demo.write_campaign(make_field_scene(random_state=_DEMO_SEED), stage)
        written = _map(_read(stage / demo.SENSORS, options), options, stage, truth)
    _report_files(options.out, written)
    say(f"The simulated truth is in {demo.TRUTH}. To map these logs yourself:")
    online = " --online" * options.online
    say(f'  sktensorcart map "{options.out / demo.SENSORS}"{online} --out "{options.out}"')


def refuse_table_options(options: Namespace) -> None:
    """Refuse the options that mean nothing for logs."""
    for name in ("column", "label"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"--{name} is for a table of readings or a route, but {options.sensors} is read "
                "as a list of logs. Leave it out, or give --readings."
            )


def _is_route(options: Namespace) -> bool:
    columns = dict(options.column or ())
    check_encoding(options.encoding)
    if options.readings is None and is_route(options.sensors, columns, options.encoding):
        return True
    if options.readings is None:
        refuse_table_options(options)
    return False


def _map_route(options: Namespace, stage: Path) -> list[str]:
    """Do for a route what `_read` and `_map` do for a network."""
    route = routes.read(options)
    result, campaigns = routes.locate(route, options)
    rows = [tables.source_row(source, campaigns[0]) for source in result.sources]
    if not rows:
        say("No sources found. If one is known to be there, give --rank 1.")
    elif len(campaigns) > 1:
        _print_separate_sources(rows, _NOT_OF_ROUTES)
    else:
        _print_sources(rows, result, printed_table(rows, _NOT_OF_ROUTES))
    _write_tables(rows, result, campaigns[0], stage)
    write_exports(stage, result, campaigns[0], route)
    save(result.model, stage / "model.npz")
    draw_route(result, route, campaigns).savefig(stage / "map.png")
    draw_levels(result, campaigns, route_title(route)).savefig(stage / "factors.png")
    write_report(stage, options, result, route, campaigns)
    return _written(stage)


def _read(sensors: Path, options: Namespace) -> Campaign:
    try:
        campaign = read_campaign(
            sensors,
            options.readings,
            columns=dict(options.column or ()),
            label=options.label,
            band=options.band and tuple(options.band),
            period=options.period and tuple(options.period),
            verbose=options.progress,
            **{name: getattr(options, name) for name in _READ_OPTIONS},
        )
    except ValueError as error:
        if not _is_sweep_log(sensors):
            raise
        raise ValueError(
            f"{sensors} is one receiver's log, and one sensor cannot locate anything. Give a "
            "table of three or more sensors and their logs: see 'sktensorcart map --help'."
        ) from error
    _print_campaign(campaign)
    return campaign


def _is_sweep_log(path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            read_sweep(path)
    except (ValueError, OSError):
        return False
    return True


def _print_campaign(campaign: Campaign) -> None:
    n_sensors, n_bins, n_slots = campaign.tensor.shape
    bins = counted(n_bins, "bin")
    if campaign.labels:
        bins = counted(n_bins, "label")
    elif band := band_in_words(campaign.frequencies):
        bins += f" ({band})"
    slots, stamps = counted(n_slots, "slot"), tables.time_stamps(campaign)
    if stamps[0] is not None:
        slots += f" ({stamps[0]} to {stamps[-1]})"
    for line in columns_taken(campaign.columns):
        say(line)
    say(f"Read {counted(n_sensors, 'sensor')}, {bins}, {slots}.")


def _map(
    campaign: Campaign, options: Namespace, stage: Path, truth: list[tables.Row] | None = None
) -> list[str]:
    """Fit, print the sources, and write the results to `stage`; return the files' names."""
    check_can_locate(campaign)
    if len(campaign.labels or ()) == 1 and options.rank not in (None, "auto", 1):
        campaign = replace(campaign, labels=None)  # a lone label tells none of them apart
    if campaign.labels:
        options = labels.as_one_source(options, options.readings)
        if not options.online:
            return _map_labels(campaign, options, stage)
        labels.check_one_to_follow(campaign)
    check_levels(campaign)
    result = (follow if options.online else fit_at_once)(campaign, options)
    rows = [tables.source_row(source, campaign) for source in result.sources]
    shown = demo.beside_truth(rows, truth, campaign.projection) if truth else rows
    _print_sources(rows, result, printed_table(shown))
    if truth:
        say("Under each source is the truth. Its error is how far from it the source was placed.")
    _write_tables(rows, result, campaign, stage)
    write_exports(stage, result, campaign)
    save(result.model, stage / "model.npz")
    true_places = demo.positions(truth, campaign.projection) if truth else None
    draw_map(result, campaign, options.names, true_places).savefig(stage / "map.png")
    draw_factors(result, campaign).savefig(stage / "factors.png")
    write_report(stage, options, result, campaign)
    return _written(stage)


def _map_labels(campaign: Campaign, options: Namespace, stage: Path) -> list[str]:
    result, campaigns = labels.locate(campaign, options)
    rows = [tables.source_row(source, campaign) for source in result.sources]
    if len(rows) > 1:
        _print_separate_sources(rows)
    else:
        _print_sources(rows, result, printed_table(rows))
    _write_tables(rows, result, campaign, stage)
    write_exports(stage, result, campaign)
    save(result.model, stage / "model.npz")
    draw_labels(result, campaign, options.names).savefig(stage / "map.png")
    draw_levels(result, campaigns, campaign_title(campaign)).savefig(stage / "factors.png")
    write_report(stage, options, result, campaign, campaigns)
    return _written(stage)


def _written(stage: Path) -> list[str]:
    return sorted(name for name in RESULTS if (stage / name).exists())


def _print_sources(rows: list[tables.Row], result: Result, table: list[str]) -> None:
    if not rows:
        say("No sources found.")
        if not result.stream:
            say("A source that keeps moving fits no one place: try --online, with --rank.")
        if len(result.spectra) == 1 and result.model.noise_floor == "auto":
            say("In one bin, a source that is always on can pass for floor: see --noise-floor.")
        return
    found = f"Found {counted(len(rows), 'source')}"
    if (n_sites := len({row["site"] for row in rows})) < len(rows):
        found += f" at {counted(n_sites, 'site')}"
    if result.stream:
        say(f"{found}, shown as last heard.")
    else:
        say(f"{found}, with a path-loss exponent of {result.model.eta_:.1f}.")
    for line in (*table, _LEGEND):
        say(line)
    if len(result.spectra) == 1 and len(rows) > 1 and result.model.rank == "auto":
        say("In one bin, a source that moves or fades counts as several: give --rank if you can.")


def _print_separate_sources(rows: list[tables.Row], without: tuple[str, ...] = ()) -> None:
    say(f"Found {counted(len(rows), 'source')}, each from its own readings, the most heard first.")
    for line in (*printed_table(rows[:_MOST_PRINTED], without), _LEGEND):
        say(line)
    if len(rows) > _MOST_PRINTED:
        say(f"The other {len(rows) - _MOST_PRINTED:,} are in sources.csv.")
    if "label" not in rows[0]:
        say("If one transmitter hops between these frequencies, give --column frequency=")
    say("model.npz is the model of source 0. For another's, give its --label or --band.")


def _write_tables(rows: list[tables.Row], result: Result, campaign: Campaign, stage: Path) -> None:
    tables.write_sources(stage, rows, campaign)
    if result.stream is None:
        return
    tracks = [tables.track_rows(track, campaign) for track in result.stream.tracks]
    in_time = sorted((row for track in tracks for row in track), key=lambda row: row["slot"])
    tables.write_csv(stage / "tracks.csv", tables.track_columns(campaign), in_time)
    if campaign.projection is not None:
        tables.write_geojson(stage / "tracks.geojson", list(map(tables.track_feature, tracks)))


def _report_files(out: Path, written: list[str]) -> None:
    say(f"Wrote {', '.join(written)} in {out}")
    stale = [name for name in _SOMETIMES if name not in written and (out / name).exists()]
    if stale:
        warnings.warn(f"Not from this run, and left in {out}: {', '.join(stale)}.", stacklevel=2)
