"""What the separation is told, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sktensorcart._typing import Array
from sktensorcart.solvers.separation.activity import ActivityReader
from sktensorcart.solvers.separation.earlier import EarlierFloor
from sktensorcart.solvers.separation.model import column_peaks


def no_progress() -> None:
    """Report nothing. Unlike a lambda, this can be pickled."""


class Settings(NamedTuple):
    """What the separation needs besides the data."""

    rank: int | None  # None counts the sources
    floor: Array | None  # (N, F); None estimates it
    noise: str
    lambda_b: float
    lambda_c: float
    max_iter: int
    tol: float
    on_iteration: Callable[[], object] = no_progress
    n_workers: int = 1
    sensitivity: float | None = None  # under which nothing is logged; None tells it from the gaps
    earlier: EarlierFloor | None = None  # counts only where the floor is estimated


class Separation(NamedTuple):
    """Sources without positions: the reader holds their gains, their spectra and the floor."""

    reader: ActivityReader
    gain_errors: Array  # (N, R), standard errors; infinite where nothing was read
    objective_history: Array
    converged: bool


class Sources(NamedTuple):
    """The sources of some bins. Spectra and activity peak at 1."""

    gains: Array  # (N, R)
    gain_errors: Array  # (N, R)
    spectra: Array  # (F, R)
    strength: Array  # (R,), the chi-square that each explains; 0 for a guess that fills a rank
    activity: Array  # (S, R), in a sample of the slots

    def select(self, sources: Any) -> "Sources":
        """Keep, repeat or reorder the sources that an index picks."""
        return Sources(*(field[..., sources] for field in self))

    def normalised(self) -> "Sources":
        """Return the same sources with spectra that peak at 1."""
        peaks = column_peaks(self.spectra)
        gains, errors = self.gains * peaks, self.gain_errors * peaks
        return self._replace(gains=gains, gain_errors=errors, spectra=self.spectra / peaks)
