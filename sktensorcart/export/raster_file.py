"""The pixels of a GeoTIFF, and the file that holds its bands."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from sktensorcart._disk import errors_named
from sktensorcart._extras import require
from sktensorcart._typing import Array
from sktensorcart.io import Projection
from sktensorcart.plotting import raster

_UTM_LATITUDES = (-80.0, 84.0)
_UTM_NORTH, _UTM_SOUTH, _POLAR_NORTH, _POLAR_SOUTH = 32600, 32700, 5041, 5042  # EPSG codes
_WIDEST = 3e6  # metres from the origin; much further, a UTM zone has no coordinates
_CACHE_BYTES = 2**24  # GDAL would otherwise hold every band, uncompressed, until the end


class PixelGrid(NamedTuple):
    """Square pixels in the file's coordinate system, top row first."""

    centres: Array  # (rows, columns, d), in the model's coordinates
    side: float
    corner: Array  # left and top
    crs: str | None
    height: float | None

    @classmethod
    def over(
        cls, box: Array, resolution: int, height: float | None, projection: Projection | None
    ) -> Self:
        """Cover a `box` of the model's coordinates, with `resolution` along the longer side."""
        if projection is None:
            return cls(*_square_pixels(box, resolution, height), None, height)
        crs = _crs(projection, box)
        to_file = require("pyproj", "plot").Transformer.from_crs(4326, crs, always_xy=True)
        outline = np.stack(np.meshgrid(*np.linspace(box[::2], box[1::2], 9).T), axis=-1)
        x, y = to_file.transform(*projection.to_latlon(outline)[::-1])
        box = np.array([x.min(), x.max(), y.min(), y.max()])
        pixels, side, corner = _square_pixels(box, resolution, height)
        # The model is asked at each pixel's true place, so nothing is resampled.
        flat = pixels.reshape(-1, pixels.shape[-1])
        degrees = to_file.transform(*flat.T[:2], direction="INVERSE")
        pixels[..., :2] = projection.to_xy(*degrees[::-1]).reshape(*pixels.shape[:2], 2)
        return cls(pixels, side, corner, crs, height)

    @contextmanager
    def open(
        self, path: str | PathLike[str], names: Sequence[str], units: Sequence[str], **options: Any
    ) -> Iterator[Any]:
        """Give a rasterio file of named bands, which reaches `path` when the block ends."""
        rasterio, (left, top) = require("rasterio", "plot"), self.corner
        # GDAL does not raise when a disk fills, so Python writes the compressed bytes.
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), rasterio.MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                count=len(names),
                height=self.centres.shape[0],
                width=self.centres.shape[1],
                dtype="float32",
                nodata=np.nan,
                crs=self.crs,
                transform=rasterio.Affine(self.side, 0, left, 0, -self.side, top),
                compress="deflate",
                **options,
            ) as file:
                file.descriptions, file.units = names, units
                if self.height is not None:
                    file.update_tags(z=self.height)
                yield file
            with errors_named(path):
                Path(path).write_bytes(memory.getbuffer())


def _crs(projection: Projection, box: Array) -> str:
    latitude, longitude = projection.latitude, projection.longitude
    if np.abs(box).max() > _WIDEST:
        return projection.crs
    if not _UTM_LATITUDES[0] <= latitude <= _UTM_LATITUDES[1]:
        return f"EPSG:{_POLAR_NORTH if latitude > 0 else _POLAR_SOUTH}"
    zone = int((longitude + 180) % 360 // 6) + 1
    return f"EPSG:{(_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + zone}"


def _square_pixels(box: Array, resolution: int, height: float | None) -> tuple[Array, float, Array]:
    """Return the centres of pixels that cover `box`, top row first, their side, and the corner."""
    sides = box[1::2] - box[::2]
    size = float(sides.max() / resolution)
    covered = box.copy()
    covered[1::2] = box[::2] + size * np.ceil(sides / size).clip(max=resolution)
    return raster.pixel_centres(covered, resolution, height)[::-1].copy(), size, covered[[0, 3]]
