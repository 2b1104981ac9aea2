"""`save` and `load`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from sktensorcart.calibration import Channel
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.locator import Locator
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.estimators.source_maps import SourceMaps
from sktensorcart.persistence import version1
from sktensorcart.persistence.archive import read_archive, write_archive
from sktensorcart.persistence.flatten import flatten
from sktensorcart.persistence.members import as_arrays, checked, require
from sktensorcart.persistence.parameters import PREFIX, decode, encode
from sktensorcart.persistence.rebuild import CLASSES, rebuild

Model = StructuredCPCartographer | OnlineCartographer | Channel | Locator | SourceMaps

FORMAT = "sktensorcart"
# Entry i edits the manifest and arrays of a version i + 1 file, in place, into the next version's.
# Version 3 only adds arrays that may be absent, and kinds.
MIGRATIONS = [version1.migrate, lambda manifest, arrays: None]
_PARAMETER_SETS = {
    "batch": ["parameters"],
    "stream": ["parameters", "started_with"],
    "channel": [],
    "locator": ["parameters", "columns"],
    "maps": ["columns"],
}


class _NewerFileError(ValueError):
    """The file may be sound, but a later release wrote it."""


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, which this and every later release can load.

    Parameters
    ----------
    model : StructuredCPCartographer, OnlineCartographer, Locator, Channel or SourceMaps
    path : str or path-like
        Used as given: no suffix is added. A file already there is replaced in one step, and is
        left whole if saving fails.

    Raises
    ------
    TypeError
        If `model` is of another class, subclasses included.
    NotFittedError
        If it is not fitted.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from sktensorcart import StructuredCPCartographer, load, save
    >>> from sktensorcart.datasets import make_paper_scene
    >>> scene = make_paper_scene(random_state=0)
    >>> model = StructuredCPCartographer(rank=4).fit(scene.Y, scene.gamma_m)
    >>> with TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.npz")
    ...     load(f"{folder}/model.npz").rank_
    4
    """
    kind = _kind_of(model)
    manifest: dict[str, Any] = {"format": FORMAT, "version": _version(), "kind": kind}
    try:
        values, parameters = flatten(kind, model)
        arrays = as_arrays(kind, values)
        for key, group in parameters.items():
            manifest[key] = {name: encode(name, value, arrays) for name, value in group.items()}
        manifest["members"] = sorted(arrays)
        _restore(manifest, arrays)  # never replace a file with a broken one
    except (ValueError, AttributeError, AssertionError) as error:
        raise ValueError(
            f"model cannot be saved: {error}. Correct that parameter, or fit again if a fit was "
            "interrupted."
        ) from error
    write_archive(Path(path), manifest, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. Nothing in the file is imported or run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    StructuredCPCartographer, OnlineCartographer, Locator, Channel or SourceMaps
        It predicts as the saved one did, and a stream goes on where it stopped.

    Raises
    ------
    ValueError
        If the file is cut, corrupt, inconsistent, not a model, or from a later release.
    OSError
        If it cannot be opened.
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        try:
            return _restore(*read_archive(file))
        except _NewerFileError as error:
            raise ValueError(f"{name!r} {error}. Upgrade sktensorcart to load it.") from None
        except MemoryError:
            raise
        except Exception as error:  # zipfile, json and NumPy each fail in many ways on bad bytes
            raise ValueError(
                f"{name!r} is not an intact sktensorcart model: {str(error)[:300] or 'it is cut'}. "
                "Check that sktensorcart.save wrote it and that it was copied whole."
            ) from error


def _version() -> int:
    return len(MIGRATIONS) + 1


def _kind_of(model: Any) -> str:
    kinds = [kind for kind, cls in CLASSES.items() if type(model) is cls]
    if not kinds:
        raise TypeError(
            "model must be a StructuredCPCartographer, an OnlineCartographer, a Locator, a "
            f"Channel or SourceMaps, and no subclass; got {type(model).__name__}. The order is "
            "save(model, path); for a search, save its best_estimator_."
        )
    if not isinstance(model, Channel | SourceMaps) and not model.__sklearn_is_fitted__():
        raise NotFittedError(f"This {type(model).__name__} is not fitted. Call 'fit' before save.")
    return kinds[0]


def _restore(manifest: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError("its manifest is of another format")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("it has no valid version")
    if version > _version():
        raise _NewerFileError(
            f"has format version {version}, but this release reads up to version {_version()}"
        )
    kind = str(manifest.get("kind"))
    require(kind in CLASSES, f"its kind is not one of {', '.join(CLASSES)}")
    for migrate in MIGRATIONS[version - 1 :]:
        migrate(manifest, arrays)
    # No checksum covers the zip's directory, and a lost member could pass for an optional one.
    require(manifest.get("members") == sorted(arrays), "its members are not those that it lists")
    parameters = {
        key: decode(key, {"mapping": manifest.get(key)}, arrays) for key in _PARAMETER_SETS[kind]
    }
    members = {name: array for name, array in arrays.items() if not name.startswith(PREFIX)}
    return rebuild(kind, checked(kind, members), parameters)
