"""Import optional dependencies, saying what to install when one is absent."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Return a module that belongs to one of the package's extras."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with the '{extra}' extra. In a "
            f'checkout of sktensorcart, run: pip install ".[{extra}]"'
        ) from error
