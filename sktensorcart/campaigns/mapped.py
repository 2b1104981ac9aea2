"""What `map_campaign` returns."""

from collections.abc import Iterable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from sktensorcart._words import counted
from sktensorcart.campaigns.notes import noting
from sktensorcart.estimators.source_maps import SourceMaps
from sktensorcart.export import files, tables
from sktensorcart.export.folder import check_targets, staged
from sktensorcart.export.layers import source_maps
from sktensorcart.export.occupancy import OCCUPANCY_COLUMNS
from sktensorcart.export.result import Findings
from sktensorcart.export.sites import site_columns, site_rows
from sktensorcart.propagation.path_loss import check_coordinates


class CampaignMap:
    """The sources of a campaign, as `map_campaign` found them.

    Attributes
    ----------
    sources : pandas.DataFrame
        A row for each source, with the columns and values of ``sources.csv``. Times are ISO 8601
        text.
    gone : pandas.DataFrame or None
        With a `baseline`, the rows of ``gone.csv``: its sources that were not heard.
    model : StructuredCPCartographer or OnlineCartographer
        The fitted model, with its sources numbered as in the table. Of labels or several fits,
        that of source 0; `maps` has them all.
    n_fits : int
        1, or the number of labels or frequencies that were each taken as one source.
    gains_db : ndarray of shape (N,) or None
        With `known`, each sensor's gain over the median sensor's.
    warnings : list of str
        What `map_campaign` warned of.
    """

    def __init__(self, found: Findings, warnings: list[str]) -> None:
        result, campaign = found.result, found.campaign
        rows = tables.source_rows(result.sources, campaign)
        columns = tables.source_columns(campaign, compared=found.gone is not None)
        self.sources: Any = tables.data_frame(columns, rows)
        self.gone: Any = None
        if found.gone is not None:
            rows = [tables.gone_row(source, campaign) for source in found.gone]
            self.gone = tables.data_frame(tables.gone_columns(campaign), rows)
        self.model: Any = result.model
        self.gains_db = found.gains_db
        self.n_fits = max(len(found.parts), 1)
        self.warnings, self._found = warnings, found

    @cached_property
    def sites(self) -> Any:
        """A DataFrame with a row for each site, the loudest first.

        Its band, period and ``duty_cycle`` span its ``n_sources`` sources, and its level is their
        loudest. ``hops`` is true if they are three or more, and are on in turn.
        """
        result, campaign = self._found.result, self._found.campaign
        rows = site_rows(result, tables.source_rows(result.sources, campaign))
        return tables.data_frame(site_columns(campaign), rows)

    @cached_property
    def maps(self) -> SourceMaps | None:
        """Each source's position and map, as in ``sources.npz``; None if `model` fits them all."""
        return source_maps(self._found.result)

    @cached_property
    def tracks(self) -> Any:
        """The rows of ``tracks.csv`` as a DataFrame; None if this is no stream."""
        stream, campaign = self._found.result.stream, self._found.campaign
        if stream is None:
            return None
        rows = tables.in_time(tables.track_rows(stream.tracks, campaign))
        return tables.data_frame(tables.track_columns(campaign), rows)

    @cached_property
    def occupancy(self) -> Any:
        """The rows of ``occupancy.csv`` as a DataFrame; None if there is no such file."""
        counts, campaign = self._found.occupancy, self._found.campaign
        if counts is None:
            return None
        rows = list(counts.rows(campaign.frequencies, campaign.utc))
        return tables.data_frame(OCCUPANCY_COLUMNS, rows)

    def __repr__(self) -> str:
        return f"CampaignMap({counted(len(self._found.result.sources), 'source')})"

    def write(
        self,
        folder: str | PathLike[str],
        *,
        names: bool = False,
        street_map: bool = False,
        warnings: Iterable[object] = (),
        true_locations: ArrayLike | None = None,
    ) -> list[str]:
        """Write the files of ``sktensorcart map``, all of them or none. Needs the ``plot`` extra.

        They hold what was found; changes to `sources` do not reach them.

        Parameters
        ----------
        folder : path
            It is made if it is absent. Earlier results in it are replaced.
        names : bool, default=False
            Write the sensors' names on the map.
        street_map : bool, default=False
            Draw OpenStreetMap behind the report's map. The browser then fetches tiles, which tells
            their server where the sensors are.
        warnings : iterable of str, optional
            More messages for the top of the report, such as those of reading.
        true_locations : array-like of shape (K, d), optional
            Places in metres to mark in the ``map.png`` of fixed sensors without labels.

        Returns
        -------
        list of str
            The names of the files.
        """
        out, found = Path(folder), self._found
        given = [warnings] if isinstance(warnings, str) else map(str, warnings)
        notes = list(dict.fromkeys([*given, *self.warnings]))
        truth = None
        if true_locations is not None:
            truth = check_coordinates(true_locations, "true_locations")
        check_targets(out, files.RESULTS)
        with staged(out) as stage, noting(notes):
            files.write_data(stage, found)
            files.write_pictures(stage, found, names, truth)
            files.write_findings_report(stage, found, street_map, notes)
            written = sorted(path.name for path in stage.iterdir())
        files.clear_stale(out, written)
        return written
