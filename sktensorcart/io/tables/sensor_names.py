"""Find the sensors' names in the cells and headings of a readings table."""

import unicodedata
from collections import Counter, defaultdict

from sktensorcart.io.numbers import DECIBELS, LINEAR
from sktensorcart.io.tables import headings
from sktensorcart.io.tables.roles import names_level, names_other_measure

Words = tuple[str, ...]
_HOLE = "{}"
_LONGEST = 300  # characters of a series' name


def fold(name: str) -> str:
    """Write a name without regard to case."""
    return unicodedata.normalize("NFKC", name).casefold()


class Names:
    """Find a sensor by its name, in other letter case or punctuation if that leaves no doubt."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        counts = Counter(fold(name) for name in names)
        self._exact = {name: n for n, name in enumerate(names)}
        self._folded = {fold(name): n for n, name in enumerate(names) if counts[fold(name)] == 1}
        spelt = [headings.words(name) for name in names]
        shared = {words for words, count in Counter(spelt).items() if count > 1}
        self._by_words = {w: n for n, w in enumerate(spelt) if w and w not in shared}
        self._lengths = sorted(set(map(len, self._by_words)), reverse=True)

    def find(self, text: str) -> int:
        """Return the sensor's row, or -1."""
        n = self._exact.get(text, self._folded.get(fold(text), -1))
        if n < 0 and text[:1].isalpha():  # "front_door" is "Front Door", but -58 is not 58.
            return self._by_words.get(headings.words(text), -1)
        return n

    def find_heading(self, heading: str) -> int:
        """Do the same for a heading, which may end in a unit of power."""
        text, unit = headings.split_unit(heading)
        # Unless it is in brackets, the W of "roof-w" is west and not watts.
        is_linear = unit in LINEAR and heading.endswith((")", "]"))
        if self.find(heading) < 0 and (unit in DECIBELS or is_linear):
            return self.find(text)
        return self.find(heading)

    def find_series(self, texts: list[str], any_measure: bool) -> dict[str, tuple[int, Words]]:
        """Return the sensor and the pattern of each text such as ``sensor.roof_rssi``.

        With `any_measure`, the texts also say what was measured, and only levels are kept.
        """
        found = {text: hit for text in texts if (hit := self.find_within(text))}
        if any_measure:
            said = {text: " ".join(pattern) for text, (_, pattern) in found.items()}
            kept = [t for t in found if _is_level(said[t])]
            kept = kept or [t for t in found if not names_other_measure(said[t])]
            found = {text: found[text] for text in kept}
        users = defaultdict(set)
        for n, pattern in found.values():
            users[pattern].add(n)
        # Beside a pattern that sensors share, "roof_2" is a stranger and not the roof.
        if any(len(each) > 1 for each in users.values()):
            return {text: hit for text, hit in found.items() if len(users[hit[1]]) > 1}
        return {text: hit for text, hit in found.items() if _is_level(" ".join(hit[1]))}

    def find_within(self, text: str) -> tuple[int, Words] | None:
        """Return the one sensor that is named among other words, and their pattern."""
        words = headings.words(text[:_LONGEST])
        for length in self._lengths:
            starts = [i for i in range(len(words)) if words[i : i + length] in self._by_words]
            starts = [i for i in starts if i + length <= len(words)]
            if len(starts) > 1:
                return None
            if starts:
                start, end = starts[0], starts[0] + length
                return self._by_words[words[start:end]], (*words[:start], _HOLE, *words[end:])
        return None


def pattern_labels(patterns: set[Words]) -> dict[Words, str]:
    """Name each pattern by the words in which it differs from the others."""
    head, tail = _n_shared(patterns), _n_shared({pattern[::-1] for pattern in patterns})
    names = {p: "_".join(w for w in p[head : len(p) - tail] if w != _HOLE) for p in patterns}
    if len(set(names.values()) - {""}) < len(patterns):
        return {pattern: "_".join(pattern) for pattern in patterns}
    return names


def _n_shared(patterns: set[Words]) -> int:
    """Count the words with which all of them begin."""
    alike = [len(set(words)) == 1 for words in zip(*patterns, strict=False)]
    return [*alike, False].index(False)


def _is_level(pattern: str) -> bool:
    return any(map(names_level, pattern.split())) or names_level(pattern)
