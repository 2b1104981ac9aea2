"""Put counts and users' text into messages."""

from collections import defaultdict
from collections.abc import Iterable


def counted(number: int, noun: str) -> str:
    """Return, for example, "1 slot" or "5,509 slots"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def printable(text: object) -> str:
    """Spell out control characters, so that a name cannot steer a terminal or break a line."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text)
    )


def shortened(name: str, longest: int = 20) -> str:
    """Return a printable name, cut in the middle, since names tend to differ at their ends."""
    text, half = printable(name), (longest - 2) // 2
    return text if len(text) <= longest else f"{text[:half]}..{text[-half:]}"


def shortened_apart(names: Iterable[str], longest: int = 20) -> dict[str, str]:
    """Shorten each name. Those that would look alike show where they differ, or else stay whole."""
    alike: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        alike[shortened(name, longest)][name] = printable(name)
    shown: dict[str, str] = {}
    for short, whole in alike.items():
        if len(whole) == 1:
            shown |= dict.fromkeys(whole, short)
            continue
        agree = [len(set(chars)) == 1 for chars in zip(*whole.values(), strict=False)]
        start = max([*agree, False].index(False) - (longest - 4) // 2, 0)
        end = start + longest - 4
        parts = {
            name: ".." * (start > 0) + text[start:end] + ".." * (end < len(text))
            for name, text in whole.items()
        }
        shown |= parts if len(set(parts.values())) == len(parts) else whole
    return shown
