"""Run the command as ``python -m sktensorcart``."""

from sktensorcart.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
