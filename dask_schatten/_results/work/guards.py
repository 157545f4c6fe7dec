"""What a job may delete: only files that we wrote, and never those that it reads."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import zarr

from ..._base.errors import OutputExistsError, StorageError
from ..._methods.bounds.estimate import ErrorModel
from ..._storage import files
from ..._storage.location import Location
from ..._storage.ownership import _entries, first_foreign
from .status import DETACHED, STOP, work_folder

_INTERNAL = ["shift", *(field.name for field in fields(ErrorModel))]
_SWEEP = "(survey|sketch|multiply|gram|tsqr|sample|regress)"
_RUN = "run-[0-9a-f]{32}"
_GROUP = rf"{_RUN}/result(\.previous)?(/labels|/internal)?"
_ARRAY = (
    rf"{_RUN}/result(\.previous)?/"
    rf"(Y|Z|singular_values|mean|scale|kept|labels/[\w-]+|internal/({'|'.join(_INTERNAL)}))"
)
_PASSES, _SCRATCH = "passes-[0-9a-f]{16}", rf"{_RUN}/scratch/schatten_pass\d+-{_SWEEP}"
# The work folder's entries go by their names, as a killed job leaves any of them without the others.
_WORK = {
    "folder": re.compile(rf"{_PASSES}|{_RUN}(/scratch)?|{_SCRATCH}|{_GROUP}|{_ARRAY}(/c(/\d+)*)?"),
    "file": re.compile(
        rf"(lock|(job|detached|stop|{_RUN}/status)\.json|{_PASSES}/\d+-{_SWEEP}\.npz|{_SCRATCH}/\d+"
        rf"|({_GROUP}|{_ARRAY})/zarr(\.json|(?=\.))|{_ARRAY}/c(/\d+)+)(\.[0-9a-f]{{32}}\.(tmp|partial))?"
        r"|(.*/)?(\.DS_Store|\.nfs[0-9a-f]+)"
    ),
}
_SIGNATURES = {"job.json": "format_version", DETACHED: "driver", STOP: "driver"}
# Their objects lead to the whole process, not to one array's files.
_OPAQUE = {"asyncio", "distributed", "fsspec", "logging", "s3fs", "threading"}


def foreign_in_result(out: Location, mark: dict[str, Any]) -> str | None:
    def has(key: str) -> bool:
        return bool(mark.get(key) or not mark.get("complete"))

    def members(group: str, key: str) -> list[str]:
        attributes = (files.read_json(out / group / "zarr.json") or {}).get("attributes")
        names = attributes.get(key) if isinstance(attributes, dict) else None
        if not isinstance(names, list | dict) or not (out.local or mark.get("complete")):
            # A copy to an object store that stopped halfway has its members in any order.
            names = [name for name in files.children(out / group) or [] if "." not in name]
        return [group, *(f"{group}/{name}" for name in names)]

    nodes = ["Y", "Z", "singular_values", *members("internal", "arrays")]
    nodes += [name for name, key in {"mean": "center", "scale": "scale", "kept": "kept"}.items() if has(key)]
    return first_foreign(out, nodes + (members("labels", "names") if has("labels") else []))


def _listed(folder: Location) -> list[tuple[str, str]]:
    for _ in range(3 * folder.local):
        with suppress(StorageError):  # a running job may remove a folder as it is listed
            return _entries(folder)
    return _entries(folder)


def _foreign_in_work(folder: Location) -> list[str]:
    return [
        name
        for name, kind in _listed(folder)
        if not (kind in _WORK and _WORK[kind].fullmatch(name))
        or (name in _SIGNATURES and not _signed(folder / name, _SIGNATURES[name]))
    ]


def _signed(file: Location, key: str) -> bool:
    return key in (files.read_json(file) or {}) or not files.read_bytes(file)


def check_work_folder(folder: Location) -> None:
    names = files.children(folder) or []
    foreign = _foreign_in_work(folder) if names else []
    if foreign or folder.path.rpartition("/")[2] in names:  # a file lists itself
        what = f"holds {foreign[-1]!r}, which is" if foreign else "is"
        raise OutputExistsError(f"{folder} is needed as a work folder but {what} not ours; move it")


def remove_ours(folder: Location, *names: str) -> None:
    """Remove these entries of a work folder, less whatever was put there while the job ran."""
    foreign = _foreign_in_work(folder) if names else []

    def remove(name: str) -> None:
        if name in foreign:
            return
        if any(other.startswith(f"{name}/") for other in foreign):
            for child in files.children(folder / name) or []:
                remove(f"{name}/{child}")
        else:
            files.remove(folder / name)

    for name in names:
        remove(name)


def check_apart(source: object, out: Location) -> None:
    """Refuse an input that is read from `out` or from its work folder."""

    def plain(path: str) -> str:
        path = path.removeprefix("file://")
        return os.path.realpath(path) if out.local and "://" not in path else path.split("://")[-1]

    homes = {f"{plain(home.path)}/": home for home in (out, work_folder(out)) if files.children(home)}
    for path in set(_paths(source)) if homes else ():
        for prefix, home in homes.items():
            if "\0" not in path and f"{plain(path)}/".startswith(prefix):
                raise OutputExistsError(
                    f"the input is read from {home}, so that is never overwritten; choose another output path"
                )


def _paths(source: object) -> Iterator[str]:
    """The paths held by whatever `source` refers to. No library says which files a Dask graph will read."""
    stack, seen = [source], {}  # type: ignore[var-annotated]
    while stack:
        item: Any = stack.pop()
        kind = type(item)
        if id(item) in seen or issubclass(kind, type | ModuleType):
            continue
        seen[id(item)] = item
        if issubclass(kind, str | os.PathLike):
            # A bare name of the output is more likely to be a setting than a thing that is read.
            if re.search(r"/(Y|Z|singular_values|mean|scale|kept|labels|internal)(/|$)", str(item)[:4096]):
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
