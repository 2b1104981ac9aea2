"""The spellings of headings, and the units that may follow them."""

import re
import unicodedata

from sktensorcart.io.numbers import DECIBELS, EAST, HERTZ, LINEAR, METRES, NORTH, SECONDS

Spellings = dict[str, str]

CLOCKS = {"utc", "gmt", "local", "iso", "iso8601", "unix", "epoch"}
_UNITS = {*METRES, *NORTH, *EAST, *HERTZ, *DECIBELS, *LINEAR, *SECONDS, *CLOCKS}
_PATH = re.compile(r"[^\W\d][\w-]*(\.[\w-]+)*\.[^\W\d][\w-]+")
# R joins a heading's words with dots, and the last word of these says nothing, or the wrong thing.
_NO_PATHS = {"gaindb", "timezone", "filename", "timestamp", "firstseen", "receivedat"}
_NO_PATHS |= {"lastchanged", "lastupdated"}
# The last part of "gateway.id" or "tx.power" says nothing, or the wrong thing, by itself.
_OWNER = re.compile(
    "((?:end)?device|gateway|sensor|receiver|node|tag|beacon|cell|tx|signal|noise)(?:ids|info|s)?"
)
_OWNED = {"id", "name", "eui", "mac", "addr", "address", "power", "strength", "level"}
_RADIO = {"rxinfo", "txinfo", "rxmetadata", "gateways", "hotspots", "settings"}
_PAYLOAD = {"object", "objectjson", "payloadfields", "tags"}
_PAYLOAD |= {"decoded", "decodedpayload", "normalizedpayload"}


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
    joined = re.fullmatch(r"(?i)(.*freq(?:uency)?)[\W_]*([kmg]?hz)[\W_]*", heading)
    match = joined or re.fullmatch(r"(.+)[\s_/-]([^\W_]+)", heading)
    if match and squash(match[2]) in _UNITS:
        return match[1].strip(), squash(match[2])
    return heading, ""


def heading_word(heading: str) -> str:
    """Return a heading without its unit, case, spaces and punctuation; of a path, its end."""
    *parents, last = path_parts(heading)
    owner = _OWNER.fullmatch(parents[-1]) if parents and last in _OWNED else None
    return owner[1] + last if owner else last


def path_parts(heading: str) -> list[str]:
    """Split the heading of a nested field, such as ``rxInfo.rssi``; any other is one part."""
    text = split_unit(heading)[0]
    is_path = len(text) <= 300 and _PATH.fullmatch(text) and squash(text) not in _NO_PATHS
    return [squash(part) for part in (text.split(".") if is_path else [text])]


def is_payload(heading: str) -> bool:
    """Tell a nested field that a transmitter reports, which may be called anything."""
    return not _PAYLOAD.isdisjoint(path_parts(heading)[:-1])


def remoteness(heading: str) -> int:
    """Rank a record's own fields 0, those of one radio's reception 1, and its payload 2."""
    return 2 if is_payload(heading) else int(not _RADIO.isdisjoint(path_parts(heading)[:-1]))
