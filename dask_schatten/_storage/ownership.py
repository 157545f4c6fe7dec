"""Telling the files of a store that we wrote from whatever else was put there."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from .._base.errors import OutputExistsError
from . import files
from .location import Location

MARK = "dask-schatten"  # the attribute that says a store is ours, and in which format
# Left by a write that was killed: ours adds to the file's name, and zarr's replaces its suffix.
TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.(tmp|partial)$")


def find_mark(attributes: object, kind: str) -> dict[str, Any] | None:
    """Our mark, if these are the attributes of a "result", an "export" or a "matrix" of ours, as asked."""
    mark = attributes.get(MARK) if isinstance(attributes, dict) else None
    return mark if isinstance(mark, dict) and mark.get("kind") == kind else None


def check_overwrite(target: object, kind: str, ours: bool, foreign: str | None, overwrite: bool) -> None:
    """What exists is replaced only if it is ours, holds nothing foreign, and the user has asked for that."""
    if foreign or not ours:
        what = f"holds {foreign!r} besides our" if ours else "exists and is not a dask-schatten"
        raise OutputExistsError(
            f"{target} {what} {kind}, so it is never overwritten; choose another path or move it"
        )
    if not overwrite:
        raise OutputExistsError(
            f"{target} already exists; choose another path, or pass overwrite=True (--overwrite)"
        )


def first_foreign(location: Location, nodes: Iterable[str] = (), root_known: bool = True) -> str | None:
    """The first file, link or folder at any depth of a store that we did not write; None if all is ours.

    `location` is a Zarr v3 store of ours, local or in an object store; the caller has checked its mark.
    `nodes` are the paths of the arrays and groups that it may hold, as in ["Y", "labels/time"]. The root
    and the parents of each are implied, and any of them may be absent. The answer is a path relative to
    the store, as in "Y/c/notes.txt".

    Ours are each node's zarr.json, the chunk keys inside an array's grid, temporary files of either, and
    .DS_Store. A link inside the store never is. Where a node's zarr.json is lost or damaged, any chunk key
    counts as ours, so that a broken store can be written again. So it does at a root that is not `root_known`,
    whose zarr.json only holds its place.
    """
    paths = {"/".join(node.split("/")[:i]) for node in ["", *nodes] for i in range(node.count("/") + 2)}
    metadata = {path: files.read_json(location / path / "zarr.json") for path in paths}
    if not root_known:
        metadata[""] = None
    for name, kind in files.entries(location):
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
        name, temporary = TEMPORARY.subn("", parts[-1])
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
