"""The ``sktensorcart`` command."""

from sktensorcart.cli.run import main

__all__ = ["main"]
