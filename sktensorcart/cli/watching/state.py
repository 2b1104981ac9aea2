"""What a watcher keeps in ``DIR/.watch``, so that it can go on after any kind of stop."""

import json
import os
import sys
import warnings
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sktensorcart._disk import errors_named, replace_file
from sktensorcart.campaigns.events import Presence
from sktensorcart.campaigns.tracking import Packets
from sktensorcart.cli.watching import journal
from sktensorcart.cli.watching.journal import Outbox
from sktensorcart.export.activity import Spell, Timeline
from sktensorcart.export.occupancy import Occupancy
from sktensorcart.export.sources import Source
from sktensorcart.io.following.feeds import Progress
from sktensorcart.io.following.network import Position
from sktensorcart.io.following.queues import Queue, Reading
from sktensorcart.io.following.slots import Backlog, SlotGrid
from sktensorcart.io.following.tail import Bookmark
from sktensorcart.persistence import load, save

FOLDER = ".watch"
VERSION = 2  # which only adds fields to 1


@dataclass
class Moment:
    """One recent slot, for the pictures and tracks.geojson."""

    time: int  # microseconds
    read: bool
    window: int
    cut: bool
    ids: list[int]
    positions: list[list[float]]


@dataclass
class State:
    """A run, without its model and its tracks."""

    settings: dict[str, Any]
    position: Position
    n_slots: int = 0
    n_read: int = 0  # slots with readings
    track_bytes: int = 0
    fractional_time: int = 0  # a time with a part of a second, if there was one
    silent: list[int] = field(default_factory=list)  # receivers that were reported so
    sightings: list[Presence] = field(default_factory=list)
    recent: list[Moment] = field(default_factory=list)
    timeline: Timeline = field(default_factory=Timeline)
    activity_bytes: int = 0
    packets: Packets | None = None  # the labels' recent ones
    occupancy: Occupancy = field(default_factory=Occupancy)  # of the last hours
    occupancy_bytes: int = 0
    outbox: Outbox = field(default_factory=Outbox)


# These names, and the classes' fields, are the stored format.
_CLASSES: dict[str, Any] = {
    "State": State,
    "Moment": Moment,
    "Sighting": Presence,
    "Source": Source,
    "Position": Position,
    "Progress": Progress,
    "Bookmark": Bookmark,
    "Backlog": Backlog,
    "Layout": SlotGrid,
    "Queue": Queue,
    "Reading": Reading,
    "Spell": Spell,
    "Timeline": Timeline,
    "Packets": Packets,
    "Occupancy": Occupancy,
    "Outbox": Outbox,
}
_STORED_NAMES = {part: name for name, part in _CLASSES.items()}


class Store:
    """The folder of a run. Replacing ``state.json`` is the one step that commits a save."""

    def __init__(self, out: Path) -> None:
        self.out, self.folder = out, out / FOLDER
        self.tracks, self._state = self.folder / "tracks.csv", self.folder / "state.json"
        self.activity = self.folder / "activity.csv"  # the spells that are over, with no heading
        self.occupancy = self.folder / "occupancy.csv"  # likewise, the hours that are over
        self.events = out / journal.NAME
        self.held: set[str] = set()  # the results that another program keeps from being renewed
        self.waterfall = self.folder / "waterfall.npy"

    def model_path(self, state: State) -> Path:
        """Name the file of the model that belongs to `state`."""
        return self.folder / f"model-{state.n_read}.npz"

    def _locator_path(self, state: State) -> Path:
        return self.folder / f"locator-{state.n_read}.npz"

    def track_columns(self) -> list[str]:
        """Name the columns that the run's tracks began with."""
        with self.tracks.open(encoding="utf-8") as file:
            return file.readline().strip().split(",")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other watchers out. The system frees the lock however this process ends."""
        if self.out.exists() and not self.out.is_dir():
            raise ValueError(f"{self.out} is a file, but --out names a folder. Choose another.")
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "lock").open("ab") as file:
            try:
                _lock(file.fileno())
            except (BlockingIOError, PermissionError):
                raise ValueError(
                    f"Another watch is writing to {self.out}. Stop it, or choose another --out."
                ) from None
            yield

    def load(self, fresh: State) -> tuple[State, Any, Any]:
        """Return the saved state, or `fresh`; and its model and `Locator`, or None for either."""
        state = self._read() if self._state.exists() else fresh
        if changed := [k for k, value in fresh.settings.items() if state.settings.get(k) != value]:
            raise self._refusal(
                f"holds a run that differs in {', '.join(changed)}", "Give the same"
            )
        if not state.n_read:
            self._tidy(state)
            self.activity.write_bytes(b"")
            self.occupancy.write_bytes(b"")
            return state, None, None
        try:
            model = load(self.model_path(state))
            locator = None if state.packets is None else load(self._locator_path(state))
            self.occupancy.touch()  # Format 1 has none.
            sizes = {
                self.tracks: state.track_bytes,
                self.activity: state.activity_bytes,
                self.occupancy: state.occupancy_bytes,
            }
            for path, size in sizes.items():
                if path.stat().st_size < size:
                    raise ValueError(f"its {path.name} is cut short")
        except (ValueError, FileNotFoundError) as error:
            raise self._refusal(f"holds a damaged run ({error})", "Restore it") from error
        for path, size in sizes.items():
            os.truncate(path, size)
        self._tidy(state)
        return state, model, locator

    def save(self, state: State, model: Any, locator: Any) -> None:
        """Commit the state, the models, and the tables so far."""
        for each, path in ((model, self.model_path(state)), (locator, self._locator_path(state))):
            if each is not None and not path.exists():
                save(each, path)
        state.track_bytes, state.activity_bytes = _flush(self.tracks), _flush(self.activity)
        state.occupancy_bytes = _flush(self.occupancy)
        state.outbox.address(self.events)
        draft = self._state.with_suffix(".new")
        with errors_named(self._state, draft), draft.open("w", encoding="ascii") as text:
            text.write(json.dumps({"version": VERSION, "state": state}, default=_encode))
            text.flush()
            os.fsync(text.fileno())
        replace_file(draft, self._state)
        self._tidy(state)

    def deliver(self, outbox: Outbox) -> bool:
        """Append the events that were saved, if the file allows it. Tell whether any went."""
        owed = bool(outbox.lines)
        try:
            if owed or not self.events.exists():
                outbox.deliver(self.events)
        except PermissionError:
            self.held.add(journal.NAME)
            warnings.warn(
                f"{self.events} cannot be written. If another program has it open, close it "
                "there, and the events that wait will follow.",
                stacklevel=2,
            )
            return False
        self.held.discard(journal.NAME)
        return owed

    def _read(self) -> State:
        try:
            content = self._state.read_bytes()
            version = json.loads(content)["version"]
            if version in range(1, VERSION + 1):
                state: State = json.loads(content, object_hook=_decode)["state"]
                return state
        except (ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"holds a damaged run ({error})", "Restore it") from error
        raise self._refusal(f"holds a run of format version {version}", "Upgrade sktensorcart")

    def _tidy(self, state: State) -> None:
        """Remove other models, and what a killed save left."""
        kept = {self.tracks, self.activity, self.occupancy, self._state, self.folder / "lock"}
        if state.n_read:
            kept |= {self.model_path(state), self._locator_path(state), self.waterfall}
        for path in set(self.folder.iterdir()) - kept:
            with suppress(OSError):  # a folder, or a file that is still open somewhere
                path.unlink()

    def _refusal(self, cause: str, remedy: str) -> ValueError:
        return ValueError(
            f"{self.out} {cause}. {remedy}, choose another --out, or delete {self.folder} to "
            "start again."
        )


def _flush(table: Path) -> int:
    """Put a growing table on the disk, and return its size."""
    with errors_named(table), table.open("ab") as file:
        os.fsync(file.fileno())
        return file.tell()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _encode(value: Any) -> Any:
    if is_dataclass(value):
        return {"is": _STORED_NAMES[type(value)], **vars(value)}
    if isinstance(value, bytes):
        return {"is": "bytes", "data": b64encode(value).decode()}
    if isinstance(value, np.ndarray):
        return {"is": "array", "shape": value.shape, "data": value.astype("<f8").tobytes()}
    return value.item()


def _decode(members: dict[str, Any]) -> Any:
    kind = members.pop("is", None)
    if kind == "bytes":
        return b64decode(members["data"])
    if kind == "array":
        return np.frombuffer(members["data"], "<f8").reshape(members["shape"]).copy()
    return members if kind is None else _CLASSES[kind](**members)
