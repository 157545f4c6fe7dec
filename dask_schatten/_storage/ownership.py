"""Telling the files of a store that we wrote from whatever else was put there."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from . import files
from .location import Location
from .retry import with_retries

# Left by a write that was killed: ours adds to the file's name, and zarr's replaces its suffix.
_TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.(tmp|partial)$")


def first_foreign(location: Location, nodes: Iterable[str] = ()) -> str | None:
    """The first file, link or folder at any depth of a store that we did not write; None if all is ours.

    `location` is a Zarr v3 store of ours, local or in an object store; the caller has checked its mark.
    `nodes` are the paths of the arrays and groups that it may hold, as in ["Y", "labels/time"]. The root
    and the parents of each are implied, and any of them may be absent. The answer is a path relative to
    the store, as in "Y/c/notes.txt".

    Ours are each node's zarr.json, the chunk keys inside an array's grid, temporary files of either, and
    .DS_Store. A link inside the store never is. Where a node's zarr.json is lost or damaged, any chunk key
    counts as ours, so that a broken store can be written again.
    """
    paths = {"/".join(node.split("/")[:i]) for node in ["", *nodes] for i in range(node.count("/") + 2)}
    metadata = {path: files.read_json(location / path / "zarr.json") for path in paths}
    for name, kind in _entries(location):
        parts = name.split("/")
        depth = max(i for i in range(len(parts) + 1) if "/".join(parts[:i]) in paths)
        if kind == "other" or not _ours(parts[depth:], kind == "file", metadata["/".join(parts[:depth])]):
            return name
    return None


def _ours(parts: list[str], is_file: bool, metadata: Any) -> bool:
    """Whether a node with this zarr.json has such an entry."""
    if not parts:
        return not is_file
    if is_file:
        if parts[-1] == ".DS_Store":
            return _ours(parts[:-1], False, metadata)
        name, temporary = _TEMPORARY.subn("", parts[-1])
        parts = [*parts[:-1], name]
        if parts == ["zarr.json"] or (temporary and parts == ["zarr"]):
            return True
    first, *key = parts
    if first != "c" or not all(re.fullmatch("0|[1-9][0-9]*", index) for index in key):
        return False
    try:
        if metadata["node_type"] == "group":
            return False
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        grid = [-(-size // chunk) for size, chunk in zip(metadata["shape"], chunks, strict=True)]
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return True
    deep_enough = len(key) == len(grid) if is_file else len(key) < len(grid)
    return deep_enough and all(int(index) < count for index, count in zip(key, grid, strict=False))


def _entries(location: Location) -> list[tuple[str, str]]:
    """Each relative path, in order, and whether it is a "file", a "folder" or "other". No link is followed."""

    def local(folder: str, prefix: str) -> Iterator[tuple[str, str]]:
        for entry in list(os.scandir(folder)):
            if entry.is_dir(follow_symlinks=False):
                yield prefix + entry.name, "folder"
                yield from local(entry.path, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name, "file" if entry.is_file(follow_symlinks=False) else "other"

    def attempt() -> list[tuple[str, str]]:
        if location.local:
            return list(local(location.path, "")) if os.path.isdir(location.path) else []
        fs, path = location.filesystem()
        names = (name.removeprefix(path).lstrip("/") for name in fs.find(path))
        # Some tools mark a folder by an empty object whose name ends in a slash.
        return [(name.rstrip("/"), "folder" if name.endswith("/") else "file") for name in names if name]

    return sorted(with_retries(attempt, "list", location))
