"""Check a recording's metadata, and say where, when and on what frequency its samples are."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from sktensorcart._extras import require
from sktensorcart.io.errors import Place, ReadError
from sktensorcart.io.messages import quoted, warn
from sktensorcart.io.sweeps.iq.storage import MAX_METADATA_BYTES, Stored

Position = tuple[float, float]

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_[lb]e)?")
_MOST_VALUES = 2_000_000
_LARGEST_INDEX, _HIGHEST_HZ = 2**63, 1e12
_SAME_PLACE = 100.0  # metres
_METRES_PER_DEGREE = 111_195.0
_MEND = "Correct the metadata."


class Capture(NamedTuple):
    """A run of samples. `time` is in microseconds since 1970, or else since the first sample."""

    byte: int
    n_samples: int
    rate: float
    frequency: float
    time: int


class Metadata:
    """The fields that spectra need. Others are not checked, as few recorders get all right."""

    def __init__(self, stored: Stored) -> None:
        sigmf = require("sigmf.sigmffile", "sigmf")
        self.place = stored.place
        self._global, self._captures = _load(stored.metadata, self.place)
        datatype = self._global.get("core:datatype")
        if not (isinstance(datatype, str) and _DATATYPE.fullmatch(datatype)):
            raise self._wrong("core:datatype", datatype, "a type such as cf32_le, ci16_le or cu8")
        if "ntia-algorithm:data_products" in self._global:
            cause = "it holds computed products, such as spectra, and not samples."
            raise self.place.error("format", cause, "Give a recording of the samples.")
        # Recorders that name no byte order run on little-endian machines.
        sample = sigmf.dtype_info(datatype if "_" in datatype else f"{datatype}_le")
        self.component: np.dtype[Any] = sample["component_dtype"]
        self.is_complex: bool = sample["is_complex"]
        self.n_channels = self._index(self._global, "core:num_channels", 1, least=1)
        self.stride: int = sample["sample_size"] * self.n_channels
        self.dataset = name = self._global.get("core:dataset")
        if name is not None and (not isinstance(name, str) or re.search(r"[/\\:\0]", name)):
            raise self._wrong("core:dataset", name, "the name of a file in the same folder")
        self._moments = [self._moment(capture) for capture in self._captures]
        self.has_times = any(self._moments)
        self.utc = any(moment.tzinfo for moment in self._moments if moment)

    def captures(self, size: int) -> list[Capture]:
        """Return the captures that have samples in a dataset of `size` bytes."""
        starts = [self._index(capture, "core:sample_start", 0) for capture in self._captures]
        if starts != sorted(starts):
            raise self.place.error("value", "the captures are not in order of sample_start.", _MEND)
        # Writers differ on whether a capture's start counts the offset.
        offset = self._index(self._global, "core:offset", 0)
        starts = [start - offset for start in starts] if starts[0] >= offset else starts
        end = size - self._index(self._global, "core:trailing_bytes", 0)
        rates = [self._rate(capture) for capture in self._captures]
        frequency = self._number(self._global, "core:frequency", -_HIGHEST_HZ)
        found, headers, is_cut, untuned = [], 0, False, 0
        for k, time in enumerate(self._times(starts, rates)):
            headers += self._index(self._captures[k], "core:header_bytes", 0)
            byte = headers + starts[k] * self.stride
            count, spare = divmod(end - byte, self.stride)
            if k + 1 < len(starts):
                count = min(count, starts[k + 1] - starts[k])
            else:
                is_cut = count < 0 or spare > 0
            own = self._number(self._captures[k], "core:frequency", -_HIGHEST_HZ)
            frequency = frequency if own is None else own
            if count > 0:
                untuned += frequency is None
                found.append(Capture(byte, count, rates[k], frequency or 0.0, time))
        if 0 < untuned < len(found):
            cause = "the first capture has no core:frequency, though later ones do."
            raise self.place.error("value", cause, _MEND)
        if untuned and self.is_complex:
            warn(f"{self.place}: with no core:frequency, frequencies count from the band's centre.")
        if is_cut and found:
            warn(f"{self.place}: the samples are cut short; those that are there are read.")
        return found

    def positions(self) -> list[Position]:
        """Return the latitude and longitude of each capture that has them, or the global ones."""
        for scopes in (self._captures, [self._global]):
            stated = [
                scope["core:geolocation"] for scope in scopes if scope.get("core:geolocation")
            ]
            found = [position for point in stated if (position := _position(point))]
            if len(found) < len(stated):
                warn(
                    f"{self.place}: left out a core:geolocation that is 0, 0 or is not a GeoJSON "
                    "point, [longitude, latitude]."
                )
            if found:
                return found
        return []

    def _times(self, starts: list[int], rates: list[float]) -> list[int]:
        """Time each capture. One without a date follows on, after any samples that were lost."""
        lost, elapsed = 0, [0]
        for k, capture in enumerate(self._captures):
            before = lost
            if capture.get("core:global_index") is not None:
                lost = self._index(capture, "core:global_index", 0) - starts[k]
            if k:
                samples = starts[k] - starts[k - 1] + max(lost - before, 0)
                elapsed.append(elapsed[-1] + round(1e6 * samples / rates[k - 1]))
        if elapsed[-1] > 1e16:
            raise self.place.error("value", "its captures span centuries.", _MEND)
        origins = [
            None if moment is None else _microseconds(moment) - since
            for moment, since in zip(self._moments, elapsed, strict=True)
        ]
        origin, times = next((each for each in origins if each is not None), 0), []
        for own, since in zip(origins, elapsed, strict=True):
            origin = origin if own is None else own
            times.append(origin + since)
        return times

    def _moment(self, capture: dict[str, Any]) -> datetime | None:
        if (text := capture.get("core:datetime")) in (None, ""):
            return None
        with suppress(TypeError, ValueError):
            # Some recorders write both an offset and a Z.
            return datetime.fromisoformat(re.sub(r"(?<=[+-]\d\d:\d\d)Z$", "", text))
        raise self._wrong("core:datetime", text, "a time such as 2024-03-25T14:30:00.5Z")

    def _rate(self, capture: dict[str, Any]) -> float:
        # SDRangel and the first drafts of the format give each capture a rate.
        own = next((key for key in capture if key.endswith(":sample_rate")), "")
        rate = self._number(capture, own, 1) if own else None
        if rate := rate or self._number(self._global, "core:sample_rate", 1):
            return rate
        raise self._wrong("core:sample_rate", None, "the samples per second")

    def _number(self, scope: dict[str, Any], key: str, least: float) -> float | None:
        if (value := scope.get(key)) is None:
            return None
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool) and least <= float(value) <= _HIGHEST_HZ:
                return float(value)
        raise self._wrong(key, value, f"a number of Hz from {least:g} to {_HIGHEST_HZ:g}")

    def _index(self, scope: dict[str, Any], key: str, default: int, least: int = 0) -> int:
        if (value := scope.get(key)) is None:
            return default
        if type(value) in (int, float) and least <= value < _LARGEST_INDEX and value % 1 == 0:
            return int(value)
        raise self._wrong(key, value, f"a whole number, {least} or more")

    def _wrong(self, key: str, value: object, expected: str) -> ReadError:
        shown = "a list or an object" if isinstance(value, list | dict) else quoted(str(value))
        cause = (
            f"{quoted(key)} is {'missing' if value is None else shown}; it should be {expected}."
        )
        return self.place.error("value", cause, _MEND)


def one_position(positions: list[Position], place: Place) -> Position | None:
    """Return where a receiver stood, or None if that is unknown or it moved."""
    if not positions:
        return None
    steps = np.array(positions) - positions[0]
    steps[:, 1] = ((steps[:, 1] + 180) % 360 - 180) * np.cos(np.radians(positions[0][0]))
    metres = _METRES_PER_DEGREE * np.linalg.norm(steps - np.median(steps, axis=0), axis=1)
    if metres.max() > _SAME_PLACE:
        warn(
            f"{place}: the receiver's positions lie up to {metres.max():,.0f} m from their middle, "
            "so none is taken. A sensor should stand still."
        )
        return None
    return positions[int(metres.argmin())]


def _load(text: bytes, place: Place) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the global object and the captures, of which there is at least one."""
    if len(text) > MAX_METADATA_BYTES or sum(map(text.count, b",[{")) > _MOST_VALUES:
        cause = f"the metadata pass {MAX_METADATA_BYTES >> 20} MiB or {_MOST_VALUES:,} values."
        raise place.error("size", cause, "Remove the annotations, which are not needed.")
    if not text.strip():
        raise place.error("empty", "the metadata are empty.", "Let the recorder finish.")
    try:
        # Only free text can be in another encoding.
        whole = json.loads(text.decode(json.detect_encoding(text), errors="replace"))
    except RecursionError:
        raise place.error("size", "the metadata are nested too deeply.", _MEND) from None
    except ValueError as error:
        cause = f"the metadata are not JSON, or are cut short: {quoted(str(error))}."
        raise place.error("format", cause, _MEND) from error
    if isinstance(whole, dict) and isinstance(whole.get("global"), dict):
        captures = whole.get("captures") or [{}]
        if isinstance(captures, list) and all(isinstance(each, dict) for each in captures):
            return whole["global"], captures
    cause = "SigMF metadata have an object 'global' and a list of objects 'captures'; these do not."
    raise place.error("format", cause, _MEND)


def _microseconds(moment: datetime) -> int:
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return since // since.resolution


def _position(point: Any) -> Position | None:
    with suppress(AttributeError, KeyError, TypeError, ValueError, OverflowError):
        pair = point.get("coordinates") or [point["longitude"], point["latitude"]]
        longitude, latitude = map(float, pair[:2] if isinstance(pair, list) else ())
        if abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude):
            return latitude, longitude
    return None
