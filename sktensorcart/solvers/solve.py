"""Run either solver from a validated tensor to a `Solution`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensorcart._pacing import Steps, complete
from sktensorcart._typing import Array
from sktensorcart.channel.environment import Environment
from sktensorcart.channel.field import SourceField
from sktensorcart.channel.links import Links
from sktensorcart.channel.locating import Location, locate_sources
from sktensorcart.channel.mapping import GainMap
from sktensorcart.channel.posterior import Search
from sktensorcart.channel.splitting import Sharing
from sktensorcart.solvers.paper.algorithm import PaperSolution, solve_paper
from sktensorcart.solvers.separation.activity import SlotActivity, smooth_activity
from sktensorcart.solvers.separation.blocks import as_block
from sktensorcart.solvers.separation.gains import fit_gains
from sktensorcart.solvers.separation.model import cosines
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.solution import (
    Solution,
    assemble,
    number_sites,
    reconciled_reader,
    stack_positions,
)
from sktensorcart.solvers.steady import Found, separate_with_steady


class _Located(NamedTuple):
    """All of a solution that `lambda_c` leaves alone."""

    lambda_p: float
    found: Found
    located: list[Location]
    environment: Environment
    readings: SlotActivity
    Y: Any  # without its spikes
    search: Search

    @property
    def lambda_b(self) -> float:
        return self.found.band.settings.lambda_b


def solve_with_shadowing(
    Y: Any, links: Links, settings: Settings, lambda_p: float, split: bool = True
) -> Solution:
    """Separate the sources, locate them, and krige their shadowing."""
    return WeightPath().solve(Y, links, settings, lambda_p, split)


class WeightPath:
    """Solves one problem under one set of weights after another, redoing only what they change.

    The first solution is an ordinary one. Later ones keep its search for the sources: a new
    `lambda_b` repeats the final descent and the locating, a new `lambda_p` the locating, and a new
    `lambda_c` only the smoothing. Nothing but the weights may differ between the calls.
    """

    def __init__(self) -> None:
        self.geometry: tuple[Array | None, Links] | None = None  # the caller's, to derive it once
        self._last: _Located | None = None
        # The first under the last lambda_b: an extreme lambda_p may have needed further guesses.
        self._start: _Located | None = None

    def solve(
        self, Y: Any, links: Links, settings: Settings, lambda_p: float, split: bool = True
    ) -> Solution:
        """Return the solution under the weights of `settings` and `lambda_p`."""
        last = self._last
        if last is None or (last.lambda_b, last.lambda_p) != (settings.lambda_b, lambda_p):
            last = self._last = complete(self._locate(Y, links, settings, lambda_p, split))
            if self._start is None or self._start.lambda_b != last.lambda_b:
                self._start = last
        activity = smooth_activity(last.readings, settings.lambda_c)
        separation, ids = last.found.separation, np.arange(len(last.located))
        return assemble(separation, last.located, activity, last.environment, links, ids)

    def _locate(
        self, Y: Any, links: Links, settings: Settings, lambda_p: float, split: bool
    ) -> Steps[_Located]:
        rank = settings.rank
        if (start := self._start) is None:
            least, search = int(rank is not None), Search(links, settings.n_workers)
            found, Y = yield from separate_with_steady(Y, settings, links.sensors, least)
        else:
            found, Y, search = start.found, start.Y, start.search
            if start.lambda_b != settings.lambda_b:
                found = yield from found.with_sparsity(settings.lambda_b)
        found, located, environment = yield from locate_found(
            found, search, lambda_p, rank, split=split
        )
        readings = reconciled_reader(found.separation.reader, located).read(Y)
        return _Located(lambda_p, found, located, environment, readings, Y, search)


def locate_found(
    found: Found,
    search: Search,
    lambda_p: float,
    rank: int | None,
    *,
    split: bool,
    start: Environment | None = None,
    learn: bool = True,
) -> Steps[tuple[Found, list[Location], Environment]]:
    """Locate the components. With `split`, one may become several sources.

    What a `rank` asks beyond the proven components goes first to such sources, and then to guesses.
    """
    if rank is not None and len(found.strength) < rank and not (split and found.strength.size):
        found = yield from found.with_guesses(rank)
    while True:
        reader, count = found.separation.reader, len(found.strength)
        spare = 0 if not split else None if rank is None else max(rank - count, 0)
        located, environment = yield from locate_sources(
            reader.gains,
            found.separation.gain_errors,
            search,
            lambda_p,
            start,
            learn,
            fading=np.full(reader.gains.shape, reader.noise.gain_fading),
            floor_levels=np.median(reader.floor, axis=1),
            sharing=Sharing(found.steady, spare, reader.noise.fading),
        )
        if rank is None:
            return found, located, environment
        # Sources that the search took for one have gains that split, but they differ in more.
        if len(located) > count and (band := (yield from found.band.retried(rank))):
            found = yield from Found.of(band, count, found.floor)
        elif len(located) < rank:  # guesses change the gains a little, and may undo a split
            found = yield from found.with_guesses(count + rank - len(located))
        else:
            return found, located, environment


def solve_as_published(
    Y: Any,
    gamma_m: Array | None,
    pilot: Solution,
    settings: Settings,
    lambda_p: float,
    random_state: np.random.RandomState,
) -> Solution:
    """Run the paper's algorithm. The `pilot` fit supplies what the paper takes as known.

    That is the floor, the rank and eta; and, afterwards, how far to trust the positions.
    """
    links = pilot.gain_map.links
    if not pilot.powers.size:
        return pilot
    if gamma_m is None:
        assert pilot.eta is not None
        gamma_m = links.gain_matrix(links.sites, pilot.eta)
    signal = as_block(Y) - pilot.reader.floor[:, :, None]
    signal[pilot.reader.weights == 0] = np.nan
    fit = solve_paper(
        signal,
        gamma_m,
        len(pilot.powers),
        lambda_p=lambda_p,
        lambda_b=settings.lambda_b,
        lambda_c=settings.lambda_c,
        max_iter=settings.max_iter,
        tol=settings.tol,
        random_state=random_state,
        on_iteration=settings.on_iteration,
    )
    gains = (gamma_m[:, fit.grid_indices] + fit.perturbation) * fit.powers
    measured = fit_gains(signal, fit.spectra, fit.activity)
    located, environment = complete(locate_sources(*measured, Search(links), 1.0))
    locations, covariances = stack_positions(located, links.grid)
    sites = number_sites(fit.grid_indices.tolist())
    if links.grid is not None and locations is not None:
        miss = locations - links.grid[fit.grid_indices]
        spreads = covariances + miss[:, :, None] * miss[:, None]
        locations = links.grid[fit.grid_indices]
        covariances = np.array([spreads[sites == site].mean(axis=0) for site in sites])
    posterior_map = GainMap(links, environment.shadowing, tuple(each.field for each in located))
    rank = len(fit.powers)
    alike = cosines(np.hstack([fit.spectra, pilot.spectra])) * cosines(
        np.hstack([fit.activity, pilot.activity])
    )
    return Solution(
        ids=pilot.ids[linear_sum_assignment(alike[:rank, rank:], maximize=True)[1]],
        site_labels=sites,
        components=np.arange(rank),
        grid_indices=fit.grid_indices,
        powers=fit.powers,
        gains=gains,
        spectra=fit.spectra,
        activity=fit.activity,
        locations=locations,
        covariances=covariances,
        eta=pilot.eta,
        reader=replace(pilot.reader, gains=gains, spectra=fit.spectra),
        gain_map=replace(posterior_map, fields=_path_loss_fields(fit, links, pilot.eta)),
        posterior_map=posterior_map,
        objective_history=fit.objective_history,
        converged=fit.converged,
    )


def _path_loss_fields(
    fit: PaperSolution, links: Links, eta: float | None
) -> tuple[SourceField, ...]:
    """Express the paper's map equation: path loss from each grid point, and no shadowing."""
    exponent, scale = (eta, links.scale) if links.table is None else (1.0, 1.0)
    log_powers = np.log(np.maximum(fit.powers * scale, np.finfo(float).tiny))
    return tuple(
        SourceField(
            places=links.place_of(index),
            weights=np.ones(1),
            eta=np.array([exponent]),
            log_power=np.array([log_power]),
            sensors=np.zeros(0, dtype=np.intp),
            coefficients=np.zeros((0, 1)),
            precision=np.zeros((0, 0)),
            heights=np.zeros(1),
        )
        for index, log_power in zip(fit.grid_indices, log_powers, strict=True)
    )
