"""Scenes, files and places that several tests use."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
STORED = CHECKOUT / "tests" / "data"  # what earlier releases saved
