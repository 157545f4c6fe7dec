"""Opening Zarr arrays and groups for reading, with errors that say what is wrong."""

from __future__ import annotations

import hashlib
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import StorePath, WrapperStore

from .._base.errors import InputError, MissingPathError, SchattenError, UnsafeCodecError
from .location import Location
from .retry import is_storage_failure, with_retries

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
_UNPICKLES = re.compile("pickle|dill|joblib", re.IGNORECASE)
_SAFE_CODEC = re.compile(
    "adler32|astype|base64|blosc|bytes|bz2|categorize|crc32c?|endian|fletcher32|gzip|jenkins_lookup3|lz4|lzma"
    "|sharding_indexed|shuffle|transpose|vlen-(bytes|utf8)|zlib|zstd"
)


def missing_chunk(where: object) -> InputError:
    return InputError(f"chunk {where} is missing; restore it or write the store again")


def _uneven(where: object) -> InputError:
    return InputError(f"{where} has a rectilinear chunk grid; write it again with chunks of one size")


class _StrictStore(WrapperStore):  # type: ignore[type-arg]
    """Refuses to fill in a missing chunk. Zarr's own option for that does not exist before 3.2."""

    shown = ""
    sharded: Any = None  # the array, if it is stored in shards

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._checked(key, byte_range, await self._store.get(key, prototype, byte_range))

    # Newer releases read local stores through this method, past `get`.
    def get_sync(self, key: str, **options: Any) -> Any:
        return self._checked(key, options.get("byte_range"), self._store.get_sync(key, **options))

    def _checked(self, key: str, byte_range: Any, value: Any) -> Any:
        if key.endswith(_METADATA):
            return value
        if value is None:
            raise missing_chunk(f"{key} of {self.shown}")
        if self.sharded is not None and (hole := _hole(self.sharded, key, byte_range, value)) is not None:
            raise missing_chunk(f"{hole} in shard {key} of {self.shown}")
        return value


def strictly(array: Any, shown: str) -> Any:
    """The same array, in which a missing chunk is an error."""
    store = _StrictStore(array.store)
    store.shown, store.sharded = shown, array if array.shards else None
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


def _hole(array: Any, key: str, byte_range: Any, value: Any) -> tuple[int, ...] | None:
    """A chunk that a shard's index marks as absent, if `value` holds the index. Rival writers leave these."""
    codec, *outer = array.metadata.codecs
    if outer or not hasattr(codec, "index_codecs"):
        return None  # the index is itself encoded
    counts = np.array(array.shards) // array.chunks
    entries = 16 * int(counts.prod())
    size = entries + 4 * (len(codec.index_codecs) - 1)  # a CRC follows
    at_start = codec.to_dict()["configuration"]["index_location"] == "start"
    if byte_range not in (None, RangeByteRequest(0, size) if at_start else SuffixByteRequest(size)):
        return None
    raw = value.as_numpy_array()
    if len(raw) < size:
        return None  # zarr reports it as corrupt
    index = (raw[:size] if at_start else raw[-size:])[:entries].reshape(*counts, 16)
    corner = np.array(re.findall(r"\d+", key)[-array.ndim :], dtype=np.int64) * array.shards
    inside = tuple(slice(count) for count in -((corner - array.shape) // array.chunks))
    holes = np.argwhere((index[inside] == 255).all(axis=-1))
    return tuple(holes[0].tolist()) if len(holes) else None


def check_codecs(array: Any, where: object) -> None:
    """Refuses a Zarr array whose decoding could run code, or whose chunks are uneven.

    Only numbers may use a codec that we do not know.
    """
    metadata, numeric = array.metadata.to_dict(), np.dtype(array.dtype).kind in "biufcmM"
    if metadata.get("chunk_grid", {}).get("name", "regular") != "regular":
        raise _uneven(where)
    for name in _codec_names([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
        if _UNPICKLES.search(name) or not (numeric or _SAFE_CODEC.fullmatch(name)):
            raise UnsafeCodecError(
                f"{where} uses the codec {name!r:.40}, which could run code when it is read; "
                "write the array again without that codec"
            )


def _codec_names(settings: Any) -> Iterator[str]:
    """At any depth, since a codec can hold others."""
    if isinstance(settings, Mapping):
        if isinstance(name := settings.get("id", settings.get("name")), str):
            yield name.removeprefix("numcodecs.")
        settings = list(settings.values())
    if isinstance(settings, list | tuple):
        for inner in settings:
            yield from _codec_names(inner)


def open_node(location: Location, strict: bool = False) -> Any:
    """The array or group at `location`, read-only."""
    if location.local and not os.path.exists(location.url):
        raise MissingPathError(f"{location} does not exist; check the path")

    def attempt() -> Any:
        store = location.store()
        try:
            array = zarr.open_array(store, path=location.member, mode="r")
            check_codecs(array, location)
            return strictly(array, str(Location(location.url))) if strict else array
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
    if "rectilinear" in cause.lower():
        return _uneven(location)
    remedy = "install the package for that codec" if "codec" in cause.lower() else "check that it is intact"
    if re.search("codec.*pickle", cause, re.IGNORECASE):
        remedy = "write it again without pickle, which could run code when it is read"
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
