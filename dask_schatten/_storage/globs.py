"""The files that a pattern or a folder of shards stands for, in natural order."""

from __future__ import annotations

import glob
import os
import re
import warnings
from dataclasses import replace
from typing import Any

from .._base.errors import MissingPathError
from .files import children
from .location import Location
from .retry import with_retries

_MAGIC = re.compile(r"[*?]|\[[^/]+\]")


def natural(path: str) -> tuple[Any, ...]:
    """A key by which 2 comes before 10."""
    pieces = re.split("([0-9]+)", path)
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path


def matches(location: Location) -> list[Location] | None:
    """What the pattern matches. None if it is no pattern, or if something has that very name."""
    urls = _local(location.url) if location.local else _remote(replace(location, member=""))
    if urls is None:
        return None
    if not urls:
        raise MissingPathError(f"nothing matches {location}; check the path and the pattern")
    return [replace(location, url=url) for url in sorted(urls, key=natural)]


def _local(path: str) -> list[str] | None:
    root = path
    while _MAGIC.search(root) and not os.path.lexists(
        root
    ):  # a folder on the way may have brackets in its name
        root = os.path.dirname(root)
    if root == path or not _MAGIC.search(pattern := os.path.relpath(path, root)):
        return None
    found = glob.glob(pattern, root_dir=root, recursive=True)
    return [os.path.normpath(os.path.join(root, name)) for name in found]


def _remote(location: Location) -> list[str] | None:
    url, web = location.url, re.search(r"(^|::)https?://", location.url)
    # Neither the query of a web address nor a user or a host is a pattern.
    if (web and "?" in url) or not _MAGIC.search(re.sub(r"://[^/]*(@[^/]*|\](:\d+)?)(?=/|$)", "://", url)):
        return None
    fs, path = location.filesystem()
    magic = _MAGIC.search(path)
    if magic is None or with_retries(lambda: fs.exists(path), "read", location):
        return None
    fixed = path.rfind("/", 0, magic.start()) + 1
    before, _, after = url.rpartition(path[fixed:])
    names = {name[fixed:].rstrip("/") for name in with_retries(lambda: fs.glob(path), "list", location)}
    dotted = "/." in f"/{path[fixed:]}"  # as in a shell, hidden files match only if they are asked for
    return [before + name + after for name in names if name and (dotted or "/." not in f"/{name}")]


def shards(folder: Location, suffix: str) -> list[Location]:
    """The files of this kind in a folder, if it is one."""
    if folder.member or folder.url.startswith("http") or (folder.local and not os.path.isdir(folder.url)):
        return []
    names = sorted((name for name in children(folder) or () if not name.startswith((".", "_"))), key=natural)
    found = [name for name in names if name.lower().endswith(suffix)]
    if found and (others := [name for name in names if not name.lower().endswith(suffix)]):
        warnings.warn(
            f"only the {suffix} files of {folder} are read, which leaves out {len(others):,}, such as {others[0]}",
            UserWarning,
            stacklevel=2,
        )
    return [replace(folder, url=f"{folder.url}/{name}") for name in found]
