"""Run a command, and turn whatever goes wrong into one line."""

import warnings
from argparse import Namespace
from collections import deque
from collections.abc import Sequence

from sktensorcart._disk import blamed_file
from sktensorcart._extras import require
from sktensorcart._spelling import command_line_spelling
from sktensorcart.cli.arguments import parse
from sktensorcart.cli.console import complain

_INTERRUPTED = 130
_MOST_REPORTED = 100  # warnings; a watcher may run for months


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``sktensorcart`` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default, those of this process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a failure, 2 for wrong usage, 130 if interrupted.
    """
    try:
        options = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        _run(options)
    except KeyboardInterrupt:
        complain("error", "Interrupted.")
        return _INTERRUPTED
    except Exception as error:
        if options.traceback:
            raise
        complain("error", _explain(error))
        return 1
    return 0


def _run(options: Namespace) -> None:
    for module in ("matplotlib", "pandas", "plotly", "pyproj"):
        require(module, "plot")
    shown: set[str] = set()
    options.warnings = deque(maxlen=_MOST_REPORTED)

    def show_once(message: object, *_: object, **__: object) -> None:
        text = str(message)
        if text not in shown:
            shown.add(text)
            options.warnings.append(text)
            complain("warning", text)

    with warnings.catch_warnings(), command_line_spelling():
        warnings.showwarning = show_once
        # Only now, so that help and wrong usage wait for no solver.
        from sktensorcart.cli.commands import run_demo, run_map
        from sktensorcart.cli.watching.command import run_watch

        {"map": run_map, "watch": run_watch, "demo": run_demo}[options.command](options)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and (file := blamed_file(error)):
        return f"{file}: {error.strerror.rstrip('.')}."
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Take less with --band, --period, --bin-width or --slot."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a fault in sktensorcart; "
        "--traceback shows where."
    )
