"""Put a finished store in place, or leave everything as it was."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import InputError, OutputExistsError, SchattenError, StorageError

MARK_KEY = "dask-schatten"
MARK = {"kind": "matrix", "format_version": 1}


def local_path(path: str | os.PathLike[str]) -> Path:
    text = os.fspath(path)
    if "://" in text:
        raise InputError(f"convert works on local paths, and {text} is a URL; use a local copy")
    return Path(text).expanduser()


def is_matrix_store(path: Path) -> bool:
    try:
        return bool(json.loads((path / "zarr.json").read_bytes())["attributes"][MARK_KEY]["kind"] == "matrix")
    except (OSError, ValueError, KeyError, TypeError):
        return False


def check_target(target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target):
        return
    if not is_matrix_store(target):
        raise OutputExistsError(
            f"{target} exists and is not a matrix that dask-schatten wrote, so it is never replaced; "
            "choose another path"
        )
    if not overwrite:
        raise OutputExistsError(f"{target} exists; choose another path, or pass --overwrite (overwrite=True)")


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A temporary folder on the target's file system: the system's own is often small, or held in memory."""
    target = target.resolve()
    new_parents = [parent for parent in target.parents if not os.path.lexists(parent)]
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f".{target.name[:100]}.", suffix=".partial", dir=target.parent))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except SchattenError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {target}: {error.strerror or error}; check the path, permissions and free space"
        ) from error
    finally:
        with suppress(OSError):  # On success they hold the store, and stay.
            for parent in new_parents:
                parent.rmdir()


@contextmanager
def staged(target: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to build the store at, and move it to ``target`` if the block ends well."""
    check_target(target, overwrite)
    with scratch_beside(target) as folder:
        new, old, final = folder / "new", folder / "old", target.resolve()
        yield new
        check_target(target, overwrite)  # Hours may have passed.
        try:
            if final.exists():
                final.rename(old)
            new.rename(final)
        except BaseException:
            if old.exists() and not final.exists():
                old.rename(final)
            raise
