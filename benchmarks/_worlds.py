"""Judge the default fit of any band by its count of sites, its map and its warning."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from _scoring import Scores, share_cell

from sktensorcart import StructuredCPCartographer, to_db
from sktensorcart.baselines import krige_slices
from sktensorcart.exceptions import MapWarning, MisfitWarning

N_CELLS, N_PROBES = 100, 100  # kriging fits each cell on its own, so maps are compared on a sample
HEARD = 0.1  # of the median floor: where the truth is lower, there is nothing to map
WORSE = 1.1  # of kriging's error
HEADINGS = (
    "Worlds",
    "Count right",
    "Map over kriging",
    "Worse than kriging, no warning",
    "Warning on a right fit",
    "In 90% band",
)


class Truth(NamedTuple):
    """What a band's fit is judged by."""

    n_sites: int
    floor: float
    probes: np.ndarray  # (M, d)
    on: np.ndarray  # (F, T), where anything is sent
    power: Callable[[np.ndarray, np.ndarray], np.ndarray]  # (M, K), in K pairs of a bin and a slot


def fit_noting_misfit(Y: np.ndarray, sensors: np.ndarray) -> tuple[StructuredCPCartographer, bool]:
    """Return the default fit, and whether it warned of a misfit or of its map."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = StructuredCPCartographer().fit(Y, sensors=sensors)
    return model, any(issubclass(each.category, MisfitWarning | MapWarning) for each in caught)


def score_band(Y: np.ndarray, sensors: np.ndarray, truth: Truth, seed: int) -> Scores:
    """Score the count, which is right within a fifth, and both maps' RMS errors in dB."""
    model, warned = fit_noting_misfit(Y, sensors)
    n_sites = len(np.unique(model.site_labels_))
    scores = {
        "true": [truth.n_sites],
        "sites": [n_sites],
        "rank": [model.rank_],
        "right": [abs(n_sites - truth.n_sites) <= truth.n_sites // 5],
        "warned": [warned],
        "map": [np.nan],
        "kriging": [np.nan],
        "band": [np.nan],
    }
    cells = np.argwhere(truth.on & ~np.isnan(Y).all(axis=0))
    bins, slots = np.random.default_rng(seed).permutation(cells)[:N_CELLS].T
    power = truth.power(bins, slots)
    if (heard := power > HEARD * truth.floor).any():
        each = np.arange(len(bins))
        ours, std = (
            x[:, each, each] for x in model.predict_map(truth.probes, bins, slots, return_std=True)
        )
        scores["band"] = [
            np.mean((np.abs(to_db(ours) - to_db(power + 1e-300)) < 1.645 * std)[heard])
        ]
        ours = ours + truth.floor
        kriged = krige_slices(Y[:, bins, slots, None], sensors, truth.probes)[..., 0]
        for name, predicted in {"map": ours, "kriging": kriged}.items():
            errors = 10 * np.log10(predicted / (power + truth.floor))[heard]
            scores[name] = [np.sqrt(np.mean(errors**2))]
    return scores


def band_cells(scores: Scores, chosen: np.ndarray | slice = slice(None)) -> list[str]:
    """Return the cells under `HEADINGS`. A right fit has the count, and a map that is not worse."""
    ours, kriged = scores["map"][chosen], scores["kriging"][chosen]
    right, warned = scores["right"][chosen] > 0, scores["warned"][chosen] > 0
    worse, mapped = ours > WORSE * kriged, ~np.isnan(ours)
    return [
        str(len(right)),
        share_cell(right),
        f"{ours[mapped].mean() / kriged[mapped].mean():.2f}" if mapped.any() else "",
        share_cell(worse & ~warned),
        share_cell(warned[right & ~worse]),
        share_cell(scores["band"][chosen][mapped]) if mapped.any() else "",
    ]
