"""Keep count of what is left out of a log, and tell when it is too much."""

import re
from dataclasses import dataclass, field

# What the sweep programs and their drivers print, which `2>&1` puts among the rows.
MESSAGE = re.compile(
    r"found \d+ device|found .* tuner|using device|tuner gain|sample rate is|frequency hops|"
    r"fft bins|fft bin size|(dongle|logged) bandwidth|downsampling|cropping by|"
    r"buffer size|reporting every|"
    r"pll not|kernel driver|signal caught|caught signal|user cancel|exiting|^exit$|\^c|"
    r"^call hackrf_|hackrf_\w+\(|sweeping from|stop with ctrl|total sweeps|fclose\(|"
    r"couldn't transfer|dropped samples|bad retune|cb transfer|rtlsdr_|usb_|"
    r"acquisition (started|done)|tuning to|device tuned|number of (bins|averag)|"
    r"(?-i:^\[?(DEBUG|INFO|WARNING|ERROR)\b)",
    re.IGNORECASE,
)
# All that is left of a line when a message was printed inside its last number.
NUMBER_TAIL = re.compile(r"[-+.e\d]*\d")
ZEROS = "it has a run of zero bytes, as a power cut leaves"
FREE_MESSAGES = 50  # A program's greeting may well be longer than a short log.


@dataclass
class Damage:
    """The places that were left out, wholly or in part, and why the first of them was."""

    places: set[int] = field(default_factory=set)
    messages: set[int] = field(default_factory=set)  # those among them that cost no reading
    first: tuple[int, str] | None = None

    def add(self, place: int, cause: str, *, is_message: bool = False) -> None:
        """Note one place. `cause` is a clause without a full stop."""
        self.places.add(place)
        if is_message:
            self.messages.add(place)
        if self.first is None or place < self.first[0]:
            self.first = place, cause

    def add_line(self, place: int, line: str, cause: str) -> None:
        """Note a line of text, whatever it holds."""
        is_message = not re.match(r"[-\d][-\d.]{4}", line) and bool(MESSAGE.search(line[:200]))
        self.add(place, ZEROS if "\0" in line else cause, is_message=is_message)

    def outweighs(self, n_sound: int) -> bool:
        """Whether a log with this many sound lines or records is mostly damage."""
        return len(self.places) - min(len(self.messages), FREE_MESSAGES) > n_sound
