"""Fading links and imperfect receivers, laid over a scene."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import shift

from sktensorcart._typing import Array
from sktensorcart.datasets._arguments import Seed, check_number, generator, is_real
from sktensorcart.datasets._field import make_field_scene
from sktensorcart.datasets._layout import receiver_response
from sktensorcart.datasets._multipath import rayleigh_fading
from sktensorcart.datasets._scenes import Scene

_FADING_SLOTS = 5


def make_rough_scene(
    *,
    selective: bool = True,
    fading_db: float = 2.0,
    mistuning: float = 0.3,
    catch_rate: float = 1.0,
    gain_db: float = 3.0,
    ripple_db: float = 1.0,
    random_state: Seed = None,
    **options: Any,
) -> Scene:
    """Simulate the field scene with fading links and imperfect receivers.

    A link joins one source to one sensor. The scene's ``gains``, ``probe_gains`` and
    ``probe_map()`` are the local mean, which none of these effects changes. Its ``noise_floor``
    is what the receivers read, with their gain and ripple.

    Parameters
    ----------
    selective : bool, default=True
        Multiply each link's spectrum by the response of six equal Rayleigh taps, of mean 1.
    fading_db : float, default=2.0
        Standard deviation of each link's log-normal fading over the slots, after smoothing over
        five of them. The fading has mean 1.
    mistuning : float, default=0.3
        Standard deviation, in bins, of the normal shift with which each sensor sees the sources'
        spectra. They are interpolated linearly.
    catch_rate : float, default=1.0
        Chance that a sensor catches a source in a slot, above 0. What is caught is divided by it,
        which keeps the mean power.
    gain_db : float, default=3.0
        Standard deviation of each receiver's normal gain, on signal and floor alike.
    ripple_db : float, default=1.0
        Amplitude of each receiver's cosine ripple, of one to four cycles across the band, on
        signal and floor alike.
    random_state : int, Generator, RandomState or None, default=None
        One seed gives the same layout, noise and draws of each effect, whichever others are on.
        With all of them off the scene is that of `make_field_scene`.
    **options
        Any other parameter of `make_field_scene`.

    Returns
    -------
    Scene

    Examples
    --------
    >>> make_rough_scene(random_state=0)
    Scene(Y: (30, 64, 200), 4 sources, 400 grid points)
    """
    roughness = Roughness(selective, fading_db, mistuning, catch_rate, gain_db, ripple_db)
    rng = generator(random_state)
    return roughness.apply(rng, make_field_scene(random_state=rng, **options))


@dataclass(frozen=True)
class Roughness:
    """The switches of `make_rough_scene`, all off by default."""

    selective: bool = False
    fading_db: float = 0.0
    mistuning: float = 0.0
    catch_rate: float = 1.0
    gain_db: float = 0.0
    ripple_db: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.selective, bool | np.bool_):
            raise ValueError(f"selective should be True or False; got {self.selective!r}.")
        for name in ("fading_db", "mistuning", "gain_db", "ripple_db"):
            check_number(name, getattr(self, name))
        if not (is_real(self.catch_rate) and 0 < self.catch_rate <= 1):
            raise ValueError(
                f"catch_rate should be a number above 0 and at most 1; got {self.catch_rate!r}."
            )

    def apply(self, rng: np.random.Generator, scene: Scene) -> Scene:
        """Return the scene with these effects, overwriting its ``Y``."""
        if self == Roughness():
            return scene
        # Every effect is drawn even when it is off, so that a switch moves no other draw.
        n_sensors, n_bins, _ = scene.Y.shape
        level_db = self.gain_db * rng.standard_normal((n_sensors, 1))
        response = receiver_response(rng, level_db, self.ripple_db, n_bins)
        for sensor, gains in enumerate(scene.gains):
            floor = scene.noise_floor[sensor, :, None]
            spectra = self._link_spectra(rng, scene.spectra)
            activity = self._link_activity(rng, scene.activity)
            rough = (gains * spectra) @ activity.T + floor
            smooth = (gains * scene.spectra) @ scene.activity.T + floor
            # The noise is a factor, so exchanging the mean keeps it, and keeps the gaps.
            scene.Y[sensor] *= response[sensor, :, None] * rough / smooth
        return replace(scene, noise_floor=scene.noise_floor * response)

    def _link_spectra(self, rng: np.random.Generator, spectra: Array) -> Array:
        response = rayleigh_fading(rng, "selective", 1, *spectra.shape)[0]
        offset = self.mistuning * rng.standard_normal()
        received = spectra * response if self.selective else spectra
        return shift(received, (offset, 0), order=1, mode="nearest")

    def _link_activity(self, rng: np.random.Generator, activity: Array) -> Array:
        n_slots, n_sources = activity.shape
        white = rng.standard_normal((n_slots + _FADING_SLOTS - 1, n_sources))
        smoothed = sliding_window_view(white, _FADING_SLOTS, axis=0).sum(axis=2)
        sigma = self.fading_db * np.log(10) / 10
        fading = np.exp(sigma * smoothed / np.sqrt(_FADING_SLOTS) - sigma**2 / 2)
        caught = rng.random(activity.shape) < self.catch_rate
        return activity * fading * caught / self.catch_rate
