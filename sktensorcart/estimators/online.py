"""The streaming estimator."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import UNUSED
from tqdm.auto import tqdm

from sktensorcart._compiled import warm_up
from sktensorcart._typing import Array, Indices, Mask
from sktensorcart.estimators.axes import in_fitted_order, own_sensors, sensor_names
from sktensorcart.estimators.base import BaseCartographer
from sktensorcart.estimators.inputs import as_tensor, check_linear_power, real_array
from sktensorcart.estimators.parameters import check_integer, is_keyword
from sktensorcart.estimators.stream_state import FREE, StreamState
from sktensorcart.solvers.separation.blocks import read_blocks
from sktensorcart.solvers.solution import Solution
from sktensorcart.solvers.solve import solve_as_published
from sktensorcart.solvers.stream.follower import Follower
from sktensorcart.solvers.stream.window import Window


class OnlineCartographer(BaseCartographer):
    """Follow the transmitters in a stream of slots, and keep their map up to date.

    The window of recent slots grows by one while the model fits, and is cut to
    ``1 + floor(W / 2)`` when it does not. The methods and attributes of
    `StructuredCPCartographer` describe the current window, but there is no `misfit_`,
    `held_out_db_` or `kriging_db_`. In `predict_map`, `t` is a slot's number in the stream, and
    negative numbers count back from the newest.

    Parameters
    ----------
    rank, lambda_p, lambda_b, lambda_c, grid, eta, min_distance, solver, noise, noise_floor
        As for `StructuredCPCartographer`. With ``solver="paper"`` each result is a fit from
        nothing to the window, which is far slower.
    earlier_floor : array-like of shape (N, F), optional
        As for `StructuredCPCartographer`. The stream remembers its own floor from then on, so this
        is needed only for a source that is on from the first slot.
    threshold : "auto" or float, default="auto"
        A number is the paper's J: the window is cut when the norm of its residual, in the unit of
        `Y`, is larger. Infinity gives a fixed window. ``"auto"`` learns the noise and tests the
        newest slots source by source.
    max_window : int, default=100
        Most slots in the window. It bounds memory and time per slot.
    max_iter, tol, random_state, verbose
        As for `StructuredCPCartographer`, but a refit that reaches `max_iter` gives no warning:
        the next one goes on from it.

    Attributes
    ----------
    window_ : int
        Slots in the window, W.
    n_slots_seen_ : int
    changed_ : bool
        Whether the newest slot cut the window.
    window_history_, residual_history_ : ndarray
        For each of the last 10,000 slots, W and the residual's norm before any cut.
    change_points_ : ndarray
        The slot numbers of the last 10,000 cuts.
    source_ids_ : ndarray of shape (R,)
        A source keeps its id from slot to slot, across a move, and through silence.
    heard_ : ndarray of shape (R,)
        Whether each source is heard in the newest slot. The others were on earlier in the window,
        or only fill a given rank.
    site_labels_ : ndarray of shape (R,)
        As in the batch estimator. Sites are numbered afresh in each slot, unlike the ids.

    Examples
    --------
    >>> from sktensorcart import OnlineCartographer
    >>> from sktensorcart.datasets import make_moving_scene
    >>> scene = make_moving_scene(n_slots=60, random_state=0)
    >>> online = OnlineCartographer(rank=2, grid=scene.grid)
    >>> for t in range(60):
    ...     online = online.partial_fit(scene.Y[:, :, t], scene.gamma_m)
    >>> int(online.change_points_[0])
    50
    """

    __metadata_request__partial_fit: ClassVar = {"gamma_m": UNUSED, "sensors": True}

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        threshold: float | str = "auto",
        max_window: int = 100,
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
        self.threshold = threshold
        self.max_window = max_window

    def fit(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Self:
        """Forget the stream so far, then take the slots of `Y`. See `partial_fit`."""
        tensor = _check_slots(Y)
        self._start(tensor, gamma_m, own_sensors(Y, gamma_m, sensors))
        self._terms = self._terms._replace(names=sensor_names(Y))
        return self._stream(tensor)

    def partial_fit(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Self:
        """Take the next slot or slots. If any is refused, none is taken.

        Parameters
        ----------
        Y : array-like of shape (N, F) or (N, F, k)
            Linear power; NaN is a missing reading. It is copied, so the buffer may be reused.
        gamma_m : array-like of shape (N, P), optional
        sensors : array-like of shape (N, d), optional
            The first call needs one of them. Later calls may repeat it unchanged.

        Returns
        -------
        self
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(Y, gamma_m, sensors=sensors)
        own = own_sensors(Y, gamma_m, None) if self._terms.gamma_m is None else None
        if own is None or sensors is not None:  # Otherwise its positions are checked below.
            Y = in_fitted_order(Y, self._terms.names)
        tensor = _check_slots(Y)
        expected = self._state.window.slots[-1].shape
        if tensor.shape[:2] != expected:
            raise ValueError(
                f"Y has shape {np.shape(Y)}, but this stream's slots are (n_sensors, n_bins) = "
                f"{expected}, with time last. Mark an absent sensor's readings with NaN, or call "
                "fit to start a new stream."
            )
        self._check_unchanged(gamma_m, own if sensors is None else sensors)
        warm_up_stream()  # for one that was loaded
        return self._stream(tensor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A stream updates its arrays in place, and joblib may hand them over as memory maps.
        super().__setstate__(deepcopy(state))

    def _start(self, tensor: Any, gamma_m: ArrayLike | None, sensors: ArrayLike | None) -> None:
        settings = self._settings(tensor.shape)
        check_integer(self.max_window, "max_window", 1)
        auto = is_keyword(self.threshold)
        number = isinstance(self.threshold, Real) and not isinstance(self.threshold, bool)
        if not (auto or (number and float(self.threshold) >= 0)):
            raise ValueError(
                f"threshold must be 'auto' or a number, 0 or more; got {self.threshold!r}."
            )
        gains, links = self._geometry(tensor.shape, gamma_m, sensors)
        follower = Follower(links, settings, float(self.lambda_p), split=self.solver != "paper")
        warm_up_stream()
        window = Window(follower, None if auto else float(self.threshold), int(self.max_window))
        seed = None
        if self.solver == "paper":
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        given = {k: np.array(value) for k, value in self.get_params().items() if k not in FREE}
        self._state = StreamState(window, None if sensors is None else links.sensors, seed, given)
        self._terms = self._fit_terms(tensor, gains)

    def _check_unchanged(self, gamma_m: ArrayLike | None, sensors: ArrayLike | None) -> None:
        for name, new, old in (
            ("gamma_m", gamma_m, self._terms.gamma_m),
            ("sensors", sensors, self._state.sensors),
        ):
            if new is not None and not _same(real_array(new, name), old):
                raise ValueError(
                    f"{name} differs from the geometry that this stream started with. Leave it "
                    "out, or call fit to start a new stream with the changed geometry."
                )
        for name, old in self._state.started_with.items():
            now = np.asarray(getattr(self, name))
            if not np.array_equal(now, old, equal_nan=now.dtype.kind == old.dtype.kind == "f"):
                raise ValueError(
                    f"{name} was changed in mid-stream. Set it back, or call fit to start a new "
                    "stream with the new value."
                )

    def _stream(self, tensor: Any) -> Self:
        window = self._state.window
        residual = None if self._state.paper_seed is None else self._paper_residual
        slots: Iterable[Array] = _each_slot(tensor)
        if self.verbose and tensor.shape[2] > 1:
            slots = tqdm(slots, "Streaming", tensor.shape[2], unit=" slots")
        for slot in slots:
            self._result = None
            step = window.push(slot.astype(self._terms.dtype, copy=False), residual)
            self._state.sizes.append(len(window.slots))
            self._state.residuals.append(step.residual)
            if step.cut:
                self._result = None
                self._state.cuts.append(window.n_seen - 1)
        return self

    def _solution(self) -> Solution:
        if self._result is None:
            self._result = self._solve(self._state.window)
        return self._result

    def _solve(self, window: Window) -> Solution:
        solution, follower = window.solution(), window.follower
        if self._state.paper_seed is None or not np.nan_to_num(window.tensor()).any():
            return solution
        seed = np.random.RandomState(self._state.paper_seed)
        return solve_as_published(
            window.tensor(),
            self._terms.gamma_m,
            solution,
            follower.settings,
            follower.lambda_p,
            seed,
        )

    def _paper_residual(self, window: Window) -> float:
        fit = self._result = self._solve(window)  # stands, unless the window is then cut
        residual = window.tensor() - fit.reader.expected(fit.activity).transpose(1, 2, 0)
        return float(np.sqrt(np.nansum(np.square(residual))))

    @property
    def _first_slot(self) -> int:
        return self._state.window.first

    def _scored_slots(self, tensor: Any) -> Any:
        """Take the window's part of a recording of the whole stream."""
        if tensor.shape[2] == self.n_slots_seen_:
            tensor = tensor[:, :, self._first_slot :]
        return super()._scored_slots(tensor)

    @property
    def window_(self) -> int:
        """Slots in the window, W."""
        self._check_fitted()
        return len(self._state.window.slots)

    @property
    def n_slots_seen_(self) -> int:
        """Slots taken since the stream started."""
        self._check_fitted()
        return self._state.window.n_seen

    @property
    def changed_(self) -> bool:
        """Whether the newest slot cut the window."""
        newest = self.n_slots_seen_ - 1
        return bool(self._state.cuts) and self._state.cuts[-1] == newest

    @property
    def window_history_(self) -> Indices:
        """W after each of the last 10,000 slots."""
        self._check_fitted()
        return np.array(self._state.sizes, dtype=np.intp)

    @property
    def residual_history_(self) -> Array:
        """The norm of the window's residual, before any cut, at each of the last 10,000 slots."""
        self._check_fitted()
        return np.array(self._state.residuals)

    @property
    def change_points_(self) -> Indices:
        """The slot numbers of the last 10,000 cuts."""
        self._check_fitted()
        return np.array(self._state.cuts, dtype=np.intp)

    @property
    def source_ids_(self) -> Indices:
        """Each source's lasting id, ``(R,)``."""
        return self._fitted.ids

    @property
    def heard_(self) -> Mask:
        """Whether each source is heard in the newest slot, ``(R,)``."""
        return np.isin(self.source_ids_, list(self._state.window.heard()))


def warm_up_stream() -> None:
    """Get ready all the loops that a stream may come to use, so that no slot waits for one."""
    solvers = "sktensorcart.solvers.separation", "sktensorcart.solvers.sites"
    warm_up("sktensorcart.propagation", "sktensorcart.locating", *solvers)


def state_of(model: OnlineCartographer) -> StreamState:
    """Return all that a stream needs to go on. It is the model's own, and no copy."""
    return model._state


def set_state(model: OnlineCartographer, state: StreamState) -> None:
    """Have a stream go on from `state`."""
    model._state = state


def _check_slots(Y: ArrayLike) -> Any:
    """Check every slot before any is taken, just as if each came alone."""
    tensor = as_tensor(Y)
    for slot in _each_slot(tensor):
        check_linear_power(slot[:, :, None])
    return tensor


def _each_slot(tensor: Any) -> Iterator[Array]:
    return (slot for block in read_blocks(tensor) for slot in block.transpose(2, 0, 1))


def _same(new: np.ndarray, old: Array | None) -> bool:
    if old is None or new.shape != old.shape:
        return False
    return np.array_equal(new, old) or np.allclose(new, old, rtol=1e-12, atol=0)
