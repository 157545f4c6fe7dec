"""What a matrix store may replace, and how it is put in place."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._base.errors import InputError, OutputExistsError, SchattenError, StorageError
from .._sources.formats.matrix_store import UNFINISHED
from .._storage import files
from .._storage.location import Location
from .._storage.ownership import MARK, check_overwrite, find_mark, first_foreign
from .._storage.placing import built_beside, copy_store
from .._storage.retry import RESUME_HINT

_ARRAYS = ("data", "indices", "indptr")


def local_path(path: str | os.PathLike[str]) -> Path:
    location = Location.of(path)
    if not location.local:
        raise InputError(f"convert reads local paths, and {location} is a URL; use a local copy")
    return Path(os.fspath(path).removeprefix("file://")).expanduser()


def target_location(target: str | os.PathLike[str], options: Mapping[str, Any] | None) -> Location:
    location = Location.of(target, options)
    if location.local:
        return Location(str(local_path(target)))
    if location.member or location.zipped or not re.fullmatch(r"(?!http)\w+://[^/]*/[^?]+", location.url):
        raise InputError(
            f"cannot write a store at {location}; give a folder in a bucket, as in s3://bucket/A.zarr"
        )
    return location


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


def check_target(target: Location, overwrite: bool) -> None:
    if not (os.path.lexists(target.path) if target.local else files.holds_objects(target)):
        return
    store = Location(os.path.realpath(target.path)) if target.local else target
    root = files.read_json(store / "zarr.json") or {}
    mark, foreign = find_mark(root.get("attributes"), "matrix"), None
    if mark is not None:
        unfinished = mark.get("format_version") == UNFINISHED
        nodes = list(_ARRAYS) if root.get("node_type") == "group" else []
        if unfinished or mark.get("labels"):
            names = files.read_attributes(store / "labels").get("names")
            if unfinished or not isinstance(names, dict):
                names = [name for name in files.children(store / "labels") or [] if "." not in name]
            nodes += ["labels", *(f"labels/{name}" for name in names)]
        foreign = first_foreign(store, nodes, root_known=not unfinished)
    check_overwrite(target, "matrix", mark is not None, foreign, overwrite)


@contextmanager
def staged(target: Location, overwrite: bool) -> Iterator[Location]:
    """A place to build at, whose root is to be written last. It becomes `target` if the block ends well."""
    try:
        if target.local:
            with built_beside(Path(target.path), lambda: check_target(target, overwrite)) as path:
                yield Location(str(path))
        else:
            with _staged_in_bucket(target, overwrite) as store:
                yield store
    except StorageError as error:
        error.args = (str(error).replace(RESUME_HINT, ""),)  # Only a job has passes to keep.
        raise


@contextmanager
def _staged_in_bucket(target: Location, overwrite: bool) -> Iterator[Location]:
    """An object store cannot rename. While the matrix is copied to `target`, that is marked as unfinished."""
    check_target(target, overwrite)
    run, (folder, _, name) = uuid.uuid4().hex, target.url.rpartition("/")
    store = Location(f"{folder}/.{name[:100]}.{run}.partial", target.options)
    unfinished = {MARK: {"kind": "matrix", "format_version": UNFINISHED, "run": run}}

    def check_owner() -> None:
        if files.read_attributes(target) != unfinished:
            raise OutputExistsError(f"another process has taken over {target}; choose another path")

    try:
        files.write_group(store, unfinished)  # This also shows, before any reading, whether we may write.
        yield store
        check_target(target, overwrite)  # Again, as hours may have passed.
    except BaseException:
        _discard(store)
        raise
    try:
        files.write_group(target, unfinished)
        copy_store(store, target, ("c", "labels", *_ARRAYS), check_owner)
    except (StorageError, OutputExistsError) as error:  # What was at the target is gone, so this copy stays.
        raise type(error)(f"{error} (the whole matrix is at {store})") from None
    _discard(store)


def _discard(store: Location) -> None:
    with suppress(SchattenError):  # The object store may be what failed.
        files.remove(store / "zarr.json")  # First, so that what is left of it never opens.
        files.remove(store)
