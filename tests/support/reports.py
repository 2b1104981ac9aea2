"""Small campaigns with their fits, and the numbers inside a report."""

import gzip
import json
import re
from base64 import b64decode

import numpy as np

from sktensorcart import StructuredCPCartographer
from sktensorcart.io import Campaign, Projection

SENSORS = 100.0 * np.array(list(np.ndindex(4, 3)))
PLACES = np.array([[40.0, 60.0], [250.0, 140.0]])
START = np.datetime64("2025-03-01T08:00:00", "us")
MARKUP = '</script><img src="x.png" onerror="document.title=1"><b>$x &amp; %{y}'


def campaign_of(tensor, sensors=SENSORS, **changes):
    """Bin k is at 100 + k/10 MHz, and slots are 10 s apart."""
    n_sensors, n_bins, n_slots = tensor.shape
    parts = {
        "names": [f"s{n}" for n in range(n_sensors)],
        "frequencies": 1e8 + 1e5 * np.arange(n_bins),
        "times": START + np.timedelta64(10, "s") * np.arange(n_slots),
        "projection": Projection(-33.9, 151.2),
    }
    return Campaign(tensor, sensors, **parts | changes)


def two_sources():
    """The first is in bins 2 to 4 and slots 4 to 15, the second in bins 10 to 12 and from 20 on."""
    spectra, activity = np.zeros((16, 2)), np.zeros((32, 2))
    spectra[2:5, 0] = spectra[10:13, 1] = activity[4:16, 0] = activity[20:, 1] = 1
    gains = np.linalg.norm(SENSORS[:, None] - PLACES, axis=2) ** -2.5 * [1, 0.3]
    clean = np.einsum("nr,fr,tr->nft", gains, spectra, activity) + 1e-8
    return clean * np.random.default_rng(0).gamma(50, 1 / 50, clean.shape)


def fitted(campaign, **parameters):
    model = StructuredCPCartographer(**{"rank": 2, "eta": 2.5} | parameters)
    return model.fit(campaign.tensor, sensors=campaign.sensors)


def read_report(path):
    """Return the page without its scripts, and the data that they draw."""
    page, packed = re.match(
        r'(.*?)<script id="data"[^>]*>([^<]*)', path.read_text("utf-8"), re.S
    ).groups()
    return page, json.loads(gzip.decompress(b64decode(packed)), parse_constant=int)
