"""The batch estimator."""

import warnings
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from tqdm.auto import tqdm

from sktensorcart._parallel import count_workers
from sktensorcart._spelling import either, setting
from sktensorcart.estimators.axes import own_sensors, sensor_names
from sktensorcart.estimators.base import BaseCartographer
from sktensorcart.estimators.inputs import caller_level, check_tensor
from sktensorcart.estimators.parameters import check_jobs, check_number
from sktensorcart.exceptions import MapWarning, MisfitWarning
from sktensorcart.solvers.held_out import check_held_out
from sktensorcart.solvers.misfit import Misfit
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.solve import WeightPath, solve_as_published


class StructuredCPCartographer(BaseCartographer):
    """Find the transmitters in a tensor of received power, and map their power anywhere.

    The model is ``Y[n, f, t] = sum_r ((gamma_m + gamma_p) @ A)[n, r] * B[f, r] * C[t, r]`` plus a
    floor and noise, for N sensors, F bins, T slots, P grid points and R sources. Each column of A
    has one non-zero, B is sparse, C is smooth, and ``gamma_p`` is the unknown shadowing.

    Parameters
    ----------
    rank : int or "auto", default="auto"
        The number of sources, at most the larger of 100 and the number of bins. ``"auto"`` counts
        them, up to 32 in each piece of a crowded band, and finds none in noise alone. Sources that
        are on together in the same bins count one by one, if the sensors can tell them apart.
    lambda_p : float, default=1.0
        Weight on the perturbation of the gains. Larger values trust `gamma_m` more and the
        measured gains less. Like the other two weights it is free of units, and may be 0.
    lambda_b : float, default=1.0
        Weight on the sparsity of the spectra.
    lambda_c : float, default=1.0
        Weight on the smoothness of the activity.
    grid : array-like of shape (P, d), optional
        Candidate positions, d = 2 or 3. With only `sensors`, one is laid over and around them.
    eta : float, optional
        Path-loss exponent. By default it is read off `gamma_m`, or estimated from the data.
    min_distance : float, optional
        Distances are clipped here, so that the map is finite on a source. By default it is learnt
        for each source, and is at least a tenth of the grid's spacing; with `gamma_m`, it is read
        off that.
    solver : {"shadowing", "paper"}, default="shadowing"
        ``"paper"`` is Algorithm 1 of Joneidi and Rahnavard (arXiv 1905.04284).
    noise : {"auto", "gaussian", "gamma"}, default="auto"
        Additive noise, noise proportional to the power, or whichever mixture the data show.
    noise_floor : "auto", float or array-like of shape (N,) or (N, F), default="auto"
        The receivers' own power, in the unit of `Y`; 0 for none. A source that is always on in
        every bin is told from it only by geometry: with few sensors, give the floor if you know it.
    earlier_floor : array-like of shape (N, F), optional
        The `noise_floor_` of an earlier run with the same sensors and bins; NaN where it is not
        known. A source that is always on is then found even if it fills the band, provided that it
        lifts several floors by 4.5 dB. Less is drift, and one receiver's gain may have changed by
        any amount. Ignored if `noise_floor` is given.
    sensitivity : float, optional
        The linear power under which the receivers log nothing. A sensor with no reading of a source
        then says that it is weaker. By default such gaps count if they follow the level; with 0
        they never do.
    max_iter : int, default=200
        Most iterations of the final descent. Reaching it gives a ``ConvergenceWarning``.
    tol : float, default=1e-4
        The descent stops when the objective falls by less than this fraction.
    random_state : int, RandomState or None, default=None
        Seeds the paper solver's start. The default solver is deterministic.
    verbose : bool or int, default=False
        Show a progress bar.
    n_jobs : int, optional
        Workers that share the pieces of a crowded band and the locating of its sources, on joblib's
        current backend. -1 is every core; None is one, unless ``joblib.parallel_config`` says more.
        The result is the same for any number. A few sources are fitted without workers, and so is
        a fit inside a parallel search. The first use waits for the workers to import the package;
        joblib keeps idle ones for five minutes. They get means and gains, not the tensor. Only the
        number of BLAS threads can change the result's rounding.

    Attributes
    ----------
    factors_ : Factors
        ``(spatial, spectral, temporal)``: A ``(P, R)``, B ``(F, R)``, C ``(T, R)``.
    gamma_m_, gamma_p_ : ndarray of shape (N, P)
    gains_ : ndarray of shape (N, R)
        Each source's peak power at each sensor.
    rank_ : int
    grid_indices_ : ndarray of shape (R,)
    grid_ : ndarray of shape (P, d) or None
    eta_ : float or None
    locations_ : ndarray of shape (R, d) or None
        None, like `grid_`, for a model fitted on `gamma_m` without a grid.
    location_covariances_ : ndarray of shape (R, d, d) or None
    outside_ : ndarray of shape (R,)
        The chance that each source stands beyond the sensors; NaN without their coordinates.
    site_labels_ : ndarray of shape (R,)
        Sources that stand at one place, like the carriers of a mast, share a label, a position and
        its covariance. Sites are numbered from 0 in the order of their first sources.
    component_labels_ : ndarray of shape (R,)
        Sources that share one channel at the same time, and that only geometry told apart, share a
        label, a spectrum and an activity. Numbered like the sites.
    shadowing_ : Shadowing
    noise_ : str
    noise_floor_ : ndarray of shape (N, F)
    misfit_ : Misfit or None
        What the fit leaves unexplained that neighbouring sensors share, and in which bins and
        slots. None with ``solver="paper"``, and for a model saved before format version 3.
    held_out_db_, kriging_db_ : float
        The RMS error in dB of readings that are predicted from the other sensors, by the map and by
        ordinary kriging. NaN if there are no sources, no coordinates or under five sensors.
    objective_history_ : ndarray of shape (n_iter_,)
    n_iter_ : int

    Examples
    --------
    >>> from sktensorcart import StructuredCPCartographer
    >>> from sktensorcart.datasets import make_field_scene
    >>> scene = make_field_scene(random_state=0)
    >>> model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    >>> model.locations_.shape
    (4, 2)
    >>> model.predict_map([[500, 500], [100, 900]], t=60, aggregate=True).shape
    (2,)
    """

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        lambda_p: float = 1.0,
        lambda_b: float = 1.0,
        lambda_c: float = 1.0,
        grid: ArrayLike | None = None,
        eta: float | None = None,
        min_distance: float | None = None,
        solver: str = "shadowing",
        noise: str = "auto",
        noise_floor: ArrayLike | str = "auto",
        earlier_floor: ArrayLike | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool | int = False,
        n_jobs: int | None = None,
        sensitivity: float | None = None,
    ) -> None:
        super().__init__(
            rank,
            lambda_p=lambda_p,
            lambda_b=lambda_b,
            lambda_c=lambda_c,
            grid=grid,
            eta=eta,
            min_distance=min_distance,
            solver=solver,
            noise=noise,
            noise_floor=noise_floor,
            earlier_floor=earlier_floor,
            max_iter=max_iter,
            tol=tol,
            random_state=random_state,
            verbose=verbose,
        )
        self.n_jobs = n_jobs
        self.sensitivity = sensitivity

    def _settings(self, shape: tuple[int, ...]) -> Settings:
        check_jobs(self.n_jobs)
        if self.sensitivity is not None:
            check_number(
                self.sensitivity, "sensitivity", zero=True, alternative="None or linear power, "
            )
        settings = super()._settings(shape)
        return settings._replace(n_workers=count_workers(self.n_jobs), sensitivity=self.sensitivity)

    def fit(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Self:
        """Find the sources. Needs `gamma_m` or `sensors`.

        Parameters
        ----------
        Y : array-like of shape (N, F, T), or (N, F) for one slot
            Linear power in any unit. NaN or a masked entry is a missing reading. A DataArray's axes
            go by names like ``sensor``, ``rx``, ``freq_hz`` or ``slot``. Two names settle the
            third, ``(sensor, time)`` is one bin, and names that leave the order open are refused.
        gamma_m : array-like of shape (N, P), optional
            Model gains from each grid point to each sensor: path loss, ray-traced or surveyed.
        sensors : array-like of shape (N, d), optional
            The sensors' positions, in any one unit of length. A DataArray from
            `Campaign.to_xarray` brings its own.

        Returns
        -------
        self

        Warns
        -----
        MisfitWarning
            If signal that several sensors share is left unexplained.
        MapWarning
            If kriging predicts held-out sensors clearly better.
        """
        return self._fit_along(WeightPath(), Y, gamma_m, sensors)

    def _fit_along(
        self, path: WeightPath, Y: ArrayLike, gamma_m: ArrayLike | None, sensors: ArrayLike | None
    ) -> Self:
        tensor = check_tensor(Y)
        settings = self._settings(tensor.shape)
        if path.geometry is None:
            path.geometry = self._geometry(tensor.shape, gamma_m, own_sensors(Y, gamma_m, sensors))
        gains, links = path.geometry
        with tqdm(desc="Fitting", unit=" steps", disable=not self.verbose) as progress:
            settings = settings._replace(on_iteration=progress.update)
            paper = self.solver == "paper"
            result = path.solve(tensor, links, settings, self.lambda_p, split=not paper)
            if paper:
                seed = check_random_state(self.random_state)
                result = solve_as_published(tensor, gains, result, settings, self.lambda_p, seed)
        if not result.converged:
            warnings.warn(
                f"The fit had not converged after {setting('max_iter', self.max_iter)} iterations. "
                f"Raise {either('max_iter or tol', '--max-iter')}, or lower the rank.",
                ConvergenceWarning,
                stacklevel=caller_level(),
            )
        if result.misfit is not None and result.misfit.regions.size:
            message = result.misfit.in_words(rank_given=settings.rank is not None)
            warnings.warn(message, MisfitWarning, stacklevel=caller_level())
        if path.checked and not paper and (held_out := check_held_out(tensor, result)):
            result = replace(result, held_out=held_out[:2])
            if held_out.is_worse:
                warnings.warn(held_out.in_words(), MapWarning, stacklevel=caller_level())
        self._result = result
        self._terms = self._fit_terms(tensor, gains)._replace(names=sensor_names(Y))
        return self

    @property
    def held_out_db_(self) -> float:
        """The RMS error of the map at sensors that are left out in turn."""
        return (self._fitted.held_out or (np.nan, np.nan))[0]

    @property
    def kriging_db_(self) -> float:
        """That of ordinary kriging, on the same readings."""
        return (self._fitted.held_out or (np.nan, np.nan))[1]

    @property
    def misfit_(self) -> Misfit | None:
        """What the fit leaves unexplained that neighbouring sensors share."""
        return self._fitted.misfit


def can_share_work(model: object) -> bool:
    """Tell whether `fit_along` stands for the model's fit. A subclass may fit in its own way."""
    return type(model) is StructuredCPCartographer and np.array_equal(model.solver, "shadowing")


def fit_along(
    model: StructuredCPCartographer,
    path: WeightPath,
    Y: ArrayLike,
    gamma_m: ArrayLike | None,
    sensors: ArrayLike | None,
) -> None:
    """Fit, going on from what `path` holds of fits of the same data under other weights."""
    model._fit_along(path, Y, gamma_m, sensors)
