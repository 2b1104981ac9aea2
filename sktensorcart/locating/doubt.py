"""Keep one remote place, which may be a wrong one, from deciding where a source is."""

import numpy as np

from sktensorcart.locating.carriers import Carrier
from sktensorcart.locating.posterior import PositionSearch
from sktensorcart.propagation.remote import remoteness

# If its position is wrong, a gain is off by all the path loss from the other places, and by what
# that varies among them. The spread of its log is this much for each log of its distance.
_STEEPEST = 8.0
_ENOUGH = 8  # other sensors, which locate a source without the remote ones


def doubting_remote(
    carriers: list[Carrier], search: PositionSearch
) -> tuple[list[Carrier], PositionSearch]:
    """Widen the scatter of remote gains. If a source is heard only out there, seek it there."""
    links = search.links
    if len(links.core) == len(links.sites):
        return carriers, search
    remote = remoteness(links.sites)
    scatter = np.square(_STEEPEST * np.log1p(remote))
    heard = [carrier.gains.heard for carrier in carriers]
    is_out = [each[remote > 0].any() and each[remote == 0].sum() < _ENOUGH for each in heard]
    if any(is_out):
        search = PositionSearch(links, search.n_workers, search.sensitivity, whole=True)
    pairs = zip(carriers, is_out, strict=True)
    return [each if out else each.without(0.0, scatter) for each, out in pairs], search
