"""Name a setting in a message as its reader would write it: as a keyword, or as an option."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_AS_OPTIONS = ContextVar("as_options", default=False)
_OPTION_NAMES = {"columns": "column", "n_jobs": "jobs"}


@contextmanager
def command_line_spelling() -> Iterator[None]:
    """Have the messages that are made meanwhile name the command's options."""
    token = _AS_OPTIONS.set(True)
    try:
        yield
    finally:
        _AS_OPTIONS.reset(token)


def either(in_python: str, on_command_line: str) -> str:
    """Pick the advice that fits the caller, where the two differ by more than spelling."""
    return on_command_line if _AS_OPTIONS.get() else in_python


def setting(name: str, value: object = None) -> str:
    """Return, for example, ``bin_width`` or ``--bin-width``; ``unit='db'`` or ``--unit db``."""
    if not _AS_OPTIONS.get():
        return name if value is None else f"{name}={value!r}"
    option = _OPTION_NAMES.get(name, name).replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--{'no-' * (value is False)}{option}"
    words = [f"{k}={v}" for k, v in value.items()] if isinstance(value, Mapping) else [str(value)]
    return " ".join(f"--{option} {_quoted(word)}" for word in words)


def _quoted(word: str) -> str:
    plain = word and all(each.isalnum() or each in "_:.=/+-" for each in word)
    return word if plain else f'"{word}"'
