"""Keep the warnings of a run, for its report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add each new warning to `notes`, and show it as usual."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, *where: Any, **options: Any) -> None:
            if str(message) not in notes:
                notes.append(str(message))
                show(message, *where, **options)

        warnings.showwarning = note
        yield
