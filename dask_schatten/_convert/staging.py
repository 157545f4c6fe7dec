"""What a matrix store may replace, and how it is put in place."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager
from pathlib import Path

from .._base.errors import InputError, OutputExistsError
from .._storage.files import read_json
from .._storage.location import Location
from .._storage.ownership import check_overwrite, find_mark, first_foreign
from .._storage.placing import built_beside


def local_path(path: str | os.PathLike[str]) -> Path:
    text = os.fspath(path)
    if "://" in text:
        raise InputError(f"convert works on local paths, and {text} is a URL; use a local copy")
    return Path(text).expanduser()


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
    if os.path.lexists(target):
        location = Location(str(target.resolve()))
        root = read_json(location / "zarr.json") or {}
        ours = find_mark(root.get("attributes"), "matrix") is not None
        arrays = ("data", "indices", "indptr") if root.get("node_type") == "group" else ()
        check_overwrite(target, "matrix", ours, first_foreign(location, arrays) if ours else None, overwrite)


def staged(target: Path, overwrite: bool) -> AbstractContextManager[Path]:
    return built_beside(target, lambda: check_target(target, overwrite))
