"""`save` and `load`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from sktensorcart.calibration import Channel
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.persistence.archive import read_archive, write_archive
from sktensorcart.persistence.kinds import Store
from sktensorcart.persistence.schema import FORMAT, MIGRATIONS, MODELS, RECORDS

Model = StructuredCPCartographer | OnlineCartographer | Channel


class _NewerFileError(ValueError):
    """The file may be sound, but a later release wrote it."""


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, which this and every later release can load.

    Parameters
    ----------
    model : StructuredCPCartographer, OnlineCartographer or Channel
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
    store = Store()
    try:
        state = RECORDS[kind].write(model, store)
        RECORDS[kind].read(state, Store(store.arrays))  # never replace a file with a broken one
    except (ValueError, AttributeError) as error:
        raise ValueError(
            f"model cannot be saved: {error}. Correct that parameter, or fit again if a fit was "
            "interrupted."
        ) from error
    manifest = {"format": FORMAT, "version": _version(), "kind": kind, "model": state}
    write_archive(Path(path), manifest, store.arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. Nothing in the file is imported or run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    StructuredCPCartographer, OnlineCartographer or Channel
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
    kinds = [kind for kind in MODELS if type(model) is RECORDS[kind].cls]
    if not kinds:
        raise TypeError(
            "model must be a StructuredCPCartographer, an OnlineCartographer or a Channel, and no "
            f"subclass; got {type(model).__name__}. The order is save(model, path); for a search, "
            "save its best_estimator_."
        )
    if not isinstance(model, Channel) and not model.__sklearn_is_fitted__():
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
    for migrate in MIGRATIONS[version - 1 :]:
        migrate(manifest, arrays)
    if manifest.get("kind") not in MODELS:
        raise ValueError(f"its kind is not one of {', '.join(MODELS)}")
    return RECORDS[manifest["kind"]].read(manifest.get("model"), Store(arrays))
