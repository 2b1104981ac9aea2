"""Put counts and users' text into messages."""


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
