"""Put a finished store in place, or leave everything as it was."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._base.errors import InputError, OutputExistsError
from .._storage.location import Location
from .._storage.nodes import MARK
from .._storage.ownership import first_foreign
from .._storage.placing import put_in_place, scratch_beside


def local_path(path: str | os.PathLike[str]) -> Path:
    text = os.fspath(path)
    if "://" in text:
        raise InputError(f"convert works on local paths, and {text} is a URL; use a local copy")
    return Path(text).expanduser()


def _arrays(path: Path) -> tuple[str, ...] | None:
    """The arrays below the root, if this is a matrix store of ours."""
    try:
        root = json.loads((path / "zarr.json").read_bytes())
        if root["attributes"][MARK]["kind"] != "matrix":
            return None
        return ("data", "indices", "indptr") if root["node_type"] == "group" else ()
    except (OSError, ValueError, KeyError, TypeError):
        return None


def check_apart(source: Path, target: Path) -> None:
    """Refuse a target that holds the input or any part of it, whatever links lead there."""
    pending, seen = [source] if os.path.exists(target) else [], set()
    while pending:
        path = Path(os.path.realpath(pending.pop()))
        if path in seen or not path.exists():
            continue
        seen.add(path)
        if any(map(target.samefile, (path, *path.parents))):
            raise OutputExistsError(f"{target} holds the input, so it is never replaced; choose another path")
        if path.is_dir():
            pending += [Path(entry) for entry in os.scandir(path) if entry.is_symlink() or entry.is_dir()]


def check_target(target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target):
        return
    if (arrays := _arrays(target)) is None:
        raise OutputExistsError(
            f"{target} exists and is not a matrix that dask-schatten wrote, so it is never replaced; "
            "choose another path"
        )
    if foreign := first_foreign(Location(str(target.resolve())), arrays):
        raise OutputExistsError(
            f"{target} holds {foreign!r} besides our matrix, so it is never replaced; "
            "choose another path or move it"
        )
    if not overwrite:
        raise OutputExistsError(f"{target} exists; choose another path, or pass --overwrite (overwrite=True)")


@contextmanager
def staged(target: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to build the store at, and move it to ``target`` if the block ends well."""
    check_target(target, overwrite)
    with scratch_beside(target) as folder:
        yield folder / "new"
        check_target(target, overwrite)  # Hours may have passed.
        put_in_place(folder / "new", target.resolve(), folder / "old")
