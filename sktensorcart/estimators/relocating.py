"""Give a fitted model's sources positions that are better known from elsewhere. The map stays."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sktensorcart._typing import Array
from sktensorcart.estimators.attributes import set_fit, solution_of, terms_of
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer, state_of


def move_site(
    model: StructuredCPCartographer | OnlineCartographer,
    site: int,
    position: Array,
    covariance: Array,
    outside: float,
) -> None:
    """Move all the sources of a site."""
    fit = solution_of(model)
    grid, moved = fit.gain_map.links.grid, fit.site_labels == site
    assert grid is not None and fit.locations is not None and fit.covariances is not None
    point = int(cdist(position[None], grid).argmin())
    if isinstance(model, OnlineCartographer):
        ids, follower = fit.ids[moved], state_of(model).window.follower
        new: dict[str, Any] = {"position": position, "covariance": covariance, "outside": outside}
        follower.tracks = [
            track._replace(
                locations=tuple(
                    place._replace(grid_index=point, **new) if number in ids else place
                    for number, place in zip(track.ids, track.locations, strict=True)
                )
            )
            for track in follower.tracks
        ]
        set_fit(model, None, terms_of(model))
        return
    fit = replace(
        fit,
        grid_indices=np.where(moved, point, fit.grid_indices),
        locations=np.where(moved[:, None], position, fit.locations),
        covariances=np.where(moved[:, None, None], covariance, fit.covariances),
        outside=np.where(moved, outside, fit.outside),
    )
    set_fit(model, fit, terms_of(model))
