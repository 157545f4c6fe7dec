"""Opening Zarr arrays and groups for reading, with errors that say what is wrong."""

from __future__ import annotations

import hashlib
import os
import warnings
import zipfile
from typing import Any

import zarr
from zarr.storage import WrapperStore

from .._errors import InputError, MissingPathError, SchattenError
from .location import Location
from .retry import is_storage_failure, with_retries

MARK = "dask-schatten"  # the attribute that says a store is ours, and in which format
_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


def missing_chunk(where: object) -> InputError:
    return InputError(f"chunk {where} is missing; restore it or write the store again")


class _StrictStore(WrapperStore):  # type: ignore[type-arg]
    """Refuses to fill in a missing chunk. Zarr's own option for that does not exist before 3.2."""

    shown = ""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and not key.endswith(_METADATA):
            raise missing_chunk(f"{key} of {self.shown}")
        return value

    # Newer releases read local stores through this method, past `get`.
    def get_sync(self, key: str, **options: Any) -> Any:
        value = self._store.get_sync(key, **options)
        if value is None and not key.endswith(_METADATA):
            raise missing_chunk(f"{key} of {self.shown}")
        return value


def open_node(location: Location, strict: bool = False) -> Any:
    """The array or group at `location`, read-only."""
    if location.local and not os.path.exists(location.url):
        raise MissingPathError(f"{location} does not exist; check the path")

    def attempt() -> Any:
        store = location.store()
        if strict:
            store = _StrictStore(store)
            store.shown = str(Location(location.url))
        try:
            return zarr.open_array(store, path=location.member, mode="r")
        except (
            FileNotFoundError,
            KeyError,
            zarr.errors.NodeTypeValidationError,
            zarr.errors.ContainsGroupError,
        ):
            pass
        try:
            # Consolidated metadata can be stale, and some published stores have it wrong.
            return zarr.open_group(store, path=location.member, mode="r", use_consolidated=False)
        except (FileNotFoundError, KeyError, NotADirectoryError):
            raise MissingPathError(f"there is no Zarr array or group at {location}; check the path") from None

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*not in the Zarr version 3 specification.*")
            return with_retries(attempt, "read", location)
    except SchattenError:
        raise
    except (ValueError, TypeError, ImportError, zipfile.BadZipFile) as error:
        raise unreadable(location, error) from None


def unreadable(location: Location, error: Exception) -> InputError:
    assert not is_storage_failure(error)
    cause = location.scrub(error)
    remedy = "install the package for that codec" if "codec" in cause.lower() else "check that it is intact"
    return InputError(f"cannot open {location} as Zarr: {cause}; {remedy}")


def listing_digest(location: Location) -> str:
    """A digest of the names, sizes and versions of a store's files, which changes when the data does."""
    fs, path = location.filesystem()
    if location.url.startswith("http"):
        return "unlisted"  # a web server cannot be relied on to list its files
    files = with_retries(lambda: fs.find(path, detail=True), "list", location)
    digest = hashlib.sha256()
    for name, info in sorted(files.items()):
        version = [info.get(field) for field in ("size", "mtime", "ETag", "etag", "generation")]
        digest.update(repr((name.removeprefix(path), version)).encode())
    return digest.hexdigest()
