"""What a run leaves for a later one to compare with, beside sources.csv: baseline.npz."""

from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._typing import Array, Indices
from sktensorcart.export.sources import Source
from sktensorcart.io import Campaign
from sktensorcart.units import from_db

NAME = "baseline.npz"
_VERSION = 1


class Fingerprints(NamedTuple):
    """The floors of N fixed sensors in F bins, and the levels of R sources, as they were logged."""

    names: list[str]
    frequencies: Array  # (F,)
    floor: Array  # (N, F), linear
    ids: Indices  # (R,)
    levels: Array  # (R, N), dB; NaN where a source is not heard


def write_fingerprints(
    folder: Path, sources: list[Source], floor: Array, campaign: Campaign, gains_db: Array | None
) -> None:
    """Write them without a calibration's `gains_db`, which a later run may not share."""
    gains = np.zeros(len(floor)) if gains_db is None else gains_db
    sources = [each for each in sources if each.levels is not None]
    with errors_named(folder / NAME):
        np.savez_compressed(
            folder / NAME,
            version=_VERSION,
            names=np.array(campaign.names, dtype=str),
            frequencies=campaign.frequencies,
            floor=floor * from_db(gains)[:, None],
            ids=np.array([each.id for each in sources], dtype=np.int64),
            levels=np.array([each.levels for each in sources]).reshape(-1, len(gains)) + gains,
        )


def read_fingerprints(path: Path) -> Fingerprints:
    """Read what `write_fingerprints` wrote."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if (version := int(stored["version"])) <= _VERSION:
                names, frequencies, floor, ids, levels = (stored[n] for n in Fingerprints._fields)
                floor = floor.reshape(len(names), len(frequencies))
                levels = levels.reshape(len(ids), len(names))
                return Fingerprints(names.tolist(), frequencies, floor, ids, levels)
    except (ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
        raise ValueError(f"{path} is damaged. Map the earlier readings again.") from error
    raise ValueError(f"{path} has format version {version}. Upgrade sktensorcart.")
