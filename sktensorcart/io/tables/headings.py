"""The spellings of headings, and the units that may follow them."""

import re
import unicodedata

from sktensorcart.io.numbers import DECIBELS, EAST, HERTZ, LINEAR, METRES, NORTH, SECONDS

Spellings = dict[str, str]

CLOCKS = {"utc", "gmt", "local", "iso", "iso8601", "unix", "epoch"}
_UNITS = {*METRES, *NORTH, *EAST, *HERTZ, *DECIBELS, *LINEAR, *SECONDS, *CLOCKS}


def spellings(**roles: str) -> Spellings:
    """Map each of a role's spellings, best first and divided by spaces, to that role."""
    return {word: role for role, words in roles.items() for word in words.split()}


def squash(text: str) -> str:
    """Keep only letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def words(text: str) -> tuple[str, ...]:
    """Split text into its runs of letters and digits, in lower case."""
    return tuple(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold()))


def is_unit(text: str) -> bool:
    """Tell whether a cell holds a unit and nothing else."""
    return squash(text) in _UNITS or text.strip("()[]") == "°"


def split_unit(heading: str) -> tuple[str, str]:
    """Split ``"Frequency (MHz)"`` or ``"frequency_mhz"`` into its text and its unit."""
    if len(heading) > 300:
        return heading, ""
    if match := re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", heading):
        return match[1].strip(), squash(match[2])
    match = re.fullmatch(r"(.+)[\s_/-]([^\W_]+)", heading)
    if match and squash(match[2]) in _UNITS:
        return match[1].strip(), squash(match[2])
    return heading, ""


def heading_word(heading: str) -> str:
    """Return a heading without its unit, case, spaces and punctuation."""
    return squash(split_unit(heading)[0])
