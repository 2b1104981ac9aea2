"""events.jsonl, which only ever grows, and gets each event once however the watcher is stopped.

Events are first saved with the state, and only then appended. After a kill, the saved state says
what was to come and where, so the file itself shows how much of it is still owed.
"""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sktensorcart._disk import errors_named

NAME = "events.jsonl"


@dataclass
class Outbox:
    """The events that may not have reached the file yet."""

    n_events: int | None = None  # so far; None until the file was looked at
    lines: str = ""
    offset: int | None = None  # in the file, of `lines`; None until they are about to be saved

    def open(self, path: Path) -> None:
        """Go on after whatever an earlier run left in the file."""
        if self.n_events is not None:
            return
        self.n_events = 0
        with suppress(FileNotFoundError), path.open("rb") as file:
            for line in file:
                self.n_events += 1
                self.lines = "" if line.endswith(b"\n") else "\n"

    def add(self, record: dict[str, Any]) -> None:
        """Give an event the next number."""
        number = self.n_events or 0
        self.lines += json.dumps({"number": number} | record, allow_nan=False) + "\n"
        self.n_events = number + 1

    def address(self, path: Path) -> None:
        """Note where the events belong. This must be saved before `deliver`."""
        if self.lines and self.offset is None:
            self.offset = path.stat().st_size if path.exists() else 0

    def deliver(self, path: Path) -> None:
        """Append what the file lacks. One that was moved away or emptied gets all that is owed."""
        owed = self.lines.encode("ascii")
        with errors_named(path), path.open("a+b") as file:
            file.seek(self.offset or 0)
            if owed.startswith(there := file.read(len(owed))):
                owed = owed[len(there) :]
            file.write(owed)
            file.flush()
            os.fsync(file.fileno())
        self.lines, self.offset = "", None
