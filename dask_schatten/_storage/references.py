"""Which files an object will read. No library says that of a Dask graph, so its references are followed."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from .location import Location

# Their objects lead to the whole process, not to one array's files.
_OPAQUE = {"asyncio", "distributed", "fsspec", "logging", "s3fs", "threading"}


def reads_from(reader: object, folder: Location, members: str) -> bool:
    """Whether `reader` refers to anything in an existing folder.

    A plain string counts only if it names one of the `members`, a pattern. The bare name of the folder
    is more likely to be a setting than a thing that is read.
    """
    paths = set(_paths(reader, re.compile(f"/({members})(/|$)")))
    return any(_lies_in(path.removeprefix("file://"), folder) for path in paths if "\0" not in path)


def _lies_in(path: str, folder: Location) -> bool:
    if "://" in path or not folder.local:
        return f"{path.split('://')[-1]}/".startswith(f"{folder.path.split('://')[-1]}/")
    real = Path(os.path.realpath(path))
    return any(os.path.exists(place) and place.samefile(folder.path) for place in (real, *real.parents))


def _paths(reader: object, member: re.Pattern[str]) -> Iterator[str]:
    import zarr

    stack, seen = [reader], {}  # type: ignore[var-annotated]
    while stack:
        item: Any = stack.pop()
        kind = type(item)
        if id(item) in seen or issubclass(kind, type | ModuleType):
            continue
        seen[id(item)] = item
        if issubclass(kind, str | os.PathLike):
            if member.search(str(item)[:4096]):
                yield str(item)
        elif issubclass(kind, Location):
            yield from _with_links(item.path)
        elif issubclass(kind, zarr.Array | zarr.AsyncArray | zarr.Group):
            store = item.store
            while isinstance(store, zarr.storage.WrapperStore):
                store = store._store
            if root := getattr(store, "root", None) or getattr(store, "path", None):
                yield from _with_links(f"{root}/{item.path}")
        elif issubclass(kind, np.ndarray):
            stack.append(item.base)
            if getattr(item, "filename", None):
                yield str(item.filename)
        elif kind is FunctionType:
            stack += [item.__closure__, item.__defaults__, item.__kwdefaults__, *item.__code__.co_consts]
            if "site-packages" not in item.__code__.co_filename:  # a user's function may name a global array
                stack += map(item.__globals__.get, item.__code__.co_names)
        elif str(kind.__module__).partition(".")[0] not in _OPAQUE and kind.__name__ != "frame":
            stack += gc.get_referents(item)


def _with_links(path: str) -> Iterator[str]:
    yield path
    for folder, folders, names in os.walk(path):
        yield from filter(os.path.islink, (os.path.join(folder, name) for name in folders + names))
