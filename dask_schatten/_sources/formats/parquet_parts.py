"""Which files make up a Parquet table, and opening one of them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..._base.errors import InputError, SchattenError, require
from ..._storage.files import entries, read_bytes
from ..._storage.location import Location

PARQUET_NAME = re.compile(r".*\.(parquet|parq|pq)(\.(gz|gzip|bz2|xz|zst|zstd|snappy))?", re.IGNORECASE)
# What writers leave beside the parts.
_NO_DATA = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|\..*\.crc|\.DS_Store")


def parts_of(folder: Location) -> tuple[list[str], list[str]]:
    """The parts below a folder, with part.2 before part.10, and the other files that may hold data."""
    parts, others = [], []
    names = [name for name, kind in entries(folder) if kind != "folder"]
    for name in sorted(names, key=lambda name: re.sub(r"\d+", lambda d: d[0].zfill(20), name).split("/")):
        last = name.rpartition("/")[2]
        hidden = any(step.startswith((".", "_")) for step in name.split("/"))
        if folder.local and not hidden and os.path.isdir((folder / name).path):
            others.append(name)  # a link
        elif not hidden and (
            PARQUET_NAME.fullmatch(last) or ("." not in last and _starts_as_parquet(folder / name))
        ):
            parts.append(name)
        elif not _NO_DATA.fullmatch(last):
            others.append(name)
    return parts, others


def _starts_as_parquet(location: Location) -> bool:
    """Hive gives its parts no suffix."""
    fs, path = location.filesystem()
    return bool(fs.isfile(path) and fs.size(path) and read_bytes(location, 0, 4) == b"PAR1")


@contextmanager
def open_part(location: Location, **options: Any) -> Iterator[Any]:
    """A `ParquetFile`. Arrow reports damage as a plain OSError, which must not pass for a failing store."""
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    from pyarrow import ArrowException

    try:
        with ExitStack() as stack:
            file = location.path
            if not location.local:
                fs, path = location.filesystem()
                file = stack.enter_context(fs.open(path, "rb", cache_type="none"))
            yield stack.enter_context(parquet.ParquetFile(file, **options))
    except (SchattenError, MemoryError):
        raise
    except (ArrowException, OSError) as error:
        if isinstance(error, OSError) and (type(error) is not OSError or error.errno):
            raise
        raise InputError(
            f"cannot read {location} as Parquet ({location.scrub(error):.200}); fetch or write it again"
        ) from None
