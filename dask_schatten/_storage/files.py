"""Whole files on a local disk or in an object store. Every operation retries and is idempotent."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from functools import partial
from typing import Any

from .location import Location
from .overlap import in_threads
from .retry import with_retries


def read_bytes(location: Location, start: int | None = None, stop: int | None = None) -> bytes | None:
    """The file, or a range of it; None if it does not exist."""
    fs, path = location.filesystem()

    def attempt() -> bytes | None:
        try:
            return bytes(fs.cat_file(path, start=start, end=stop))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    return with_retries(attempt, "read", location)


def read_json(location: Location) -> dict[str, Any] | None:
    """The JSON object in the file; None if there is no such file or it holds something else."""
    try:
        value = json.loads(read_bytes(location) or b"")
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def write_bytes(location: Location, data: Any) -> None:
    """A reader sees the old file or the new one, never a part."""

    def attempt() -> None:
        if not location.local:
            fs, path = location.filesystem()
            fs.pipe_file(path, bytes(data))
            return
        os.makedirs(os.path.dirname(location.path), exist_ok=True)
        temporary = f"{location.path}.{uuid.uuid4().hex}.tmp"
        try:
            with open(temporary, "wb") as file:
                file.write(data)
            os.replace(temporary, location.path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(temporary)

    with_retries(attempt, "write", location)


def write_json(location: Location, value: dict[str, Any]) -> None:
    write_bytes(location, json.dumps(value, indent=2, allow_nan=False).encode())


def read_attributes(node: Location) -> dict[str, Any]:
    """Those of a Zarr v3 array or group; none if it is absent or damaged."""
    attributes = (read_json(node / "zarr.json") or {}).get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def write_group(node: Location, attributes: dict[str, Any]) -> None:
    write_json(node / "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes})


def children(location: Location) -> list[str] | None:
    """The names in a folder; None if nothing is there. A file lists its own name."""
    fs, path = location.filesystem()

    def attempt() -> list[str] | None:
        try:
            names = [name.rstrip("/").rpartition("/")[2] for name in fs.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return None
        return names if names or location.local else None

    return with_retries(attempt, "list", location)


def holds_objects(location: Location) -> bool:
    """Some object stores, SeaweedFS among them, list a folder for a while after its last object is deleted."""
    fs, path = location.filesystem()
    found = with_retries(lambda: fs.find(path, detail=True), "list", location)
    return any(info["type"] == "file" for info in found.values())


def entries(location: Location) -> list[tuple[str, str]]:
    """Each path below a folder, in order, and whether it is a "file", a "folder" or "other", as a link is."""

    def local(folder: str, prefix: str) -> Iterator[tuple[str, str]]:
        # A running job may remove a folder as it is listed.
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for entry in list(os.scandir(folder)):
                if entry.is_dir(follow_symlinks=False):
                    yield prefix + entry.name, "folder"
                    yield from local(entry.path, f"{prefix}{entry.name}/")
                else:
                    yield prefix + entry.name, "file" if entry.is_file(follow_symlinks=False) else "other"

    def attempt() -> list[tuple[str, str]]:
        if location.local:
            return list(local(location.path, ""))
        fs, path = location.filesystem()
        names = (name.removeprefix(path).lstrip("/") for name in fs.find(path))
        # Some tools mark a folder by an empty object whose name ends in a slash.
        return [(name.rstrip("/"), "folder" if name.endswith("/") else "file") for name in names if name]

    return sorted(with_retries(attempt, "list", location))


def _remove_object(fs: Any, name: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        fs.rm_file(name)


def remove_object(folder: Location, name: str) -> None:
    fs, path = folder.filesystem()
    with_retries(lambda: _remove_object(fs, f"{path}/{name}"), "delete", folder)


def remove(location: Location) -> None:
    """Delete a file or a whole folder, if it exists."""

    def attempt() -> None:
        with contextlib.suppress(FileNotFoundError):
            if not location.local:
                fs, path = location.filesystem()
                # Listed and deleted by name, as fsspec's recursive delete reads [ ] * ? as patterns.
                in_threads(partial(_remove_object, fs), fs.find(path))
            elif os.path.isdir(location.path) and not os.path.islink(location.path):
                shutil.rmtree(location.path)
            else:
                os.remove(location.path)

    with_retries(attempt, "delete", location)
