"""``sktensorcart watch``."""

from sktensorcart.cli.watching.command import run_watch

__all__ = ["run_watch"]
