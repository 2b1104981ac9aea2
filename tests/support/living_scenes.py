"""Small bands whose devices burst and hop, heard by a lattice of sensors over fading links."""

from types import SimpleNamespace

import numpy as np

from sktensorcart import from_db, path_loss_gains

SENSORS = 250.0 * np.array(list(np.ndindex(5, 4)))
PLACES = np.array([[130.0, 110.0], [880.0, 620.0], [140.0, 630.0], [860.0, 120.0], [510.0, 380.0]])


def heard(sent, rng, fading_db=1.5):
    """Return the readings of what the first devices send, ``(R, F, T)``, over a floor of 1."""
    count, n_bins, n_slots = sent.shape
    gains = 3e9 * path_loss_gains(SENSORS, PLACES[:count], 3.0)
    gains *= from_db(rng.normal(0, 3, gains.shape))
    phases = rng.uniform(0, 2 * np.pi, (*gains.shape, 1))
    over_band = from_db(fading_db * np.sin(phases + 9 * np.arange(n_bins) / n_bins))
    over_time = from_db(rng.normal(0, fading_db, (*gains.shape, n_slots)))
    signal = np.einsum("nr,nrf,nrt,rft->nft", gains, over_band, over_time, sent)
    Y = (1 + signal) * rng.gamma(16, 1 / 16, signal.shape)
    return SimpleNamespace(Y=Y, sent=sent, gains=gains, places=PLACES[:count])


def hoppers(seed, count=3, n_slots=150):
    """Each is on one of 12 channels of two bins in half of the slots."""
    rng = np.random.default_rng(seed)
    channels = rng.integers(24, size=(count, 1, n_slots))
    return heard(1.0 * (np.arange(24)[:, None] // 2 == channels), rng)


def remotes(seed):
    """Five devices on one channel, each on in one slot of thirty."""
    rng = np.random.default_rng(seed)
    channel = np.abs(np.arange(16) - 8)[:, None] <= 1
    return heard(1.0 * channel * (rng.random((5, 1, 500)) < 1 / 30), rng)


def site_misses(model, places):
    """Return each true place's distance from the nearest site that was found."""
    return np.linalg.norm(places[:, None] - model.locations_, axis=2).min(axis=1)
