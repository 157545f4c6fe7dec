"""Tells apart the files that are read in place, other than Zarr and HDF5."""

from __future__ import annotations

import os

from ..._base.errors import InputError
from ..._storage.files import children, read_bytes
from ..._storage.location import Location
from ..request import Opened, Request
from .npy import open_npy
from .parquet_parts import PARQUET_NAME, parts_of
from .plink import open_bed

_STARTS = {b"\x93NUMPY": "npy", b"PAR1\x15": "parquet", b"\x6c\x1b\x01": "bed"}


def file_format(location: Location) -> str | None:
    """That of a file: by its first bytes if it is local, and else by its name."""
    if location.member or (location.local and not os.path.isfile(location.url)):
        return None
    name = (location.url if location.local else location.url.partition("?")[0]).lower()
    if location.local:
        start = read_bytes(location, 0, 8) or b""
        for magic, format in _STARTS.items():
            if start.startswith(magic):
                return format
        if start.startswith(b"\x89HDF"):
            return None
    if name.endswith((".bim", ".fam", ".pgen")):
        raise InputError(
            f"{location} is not a .bed; give the .bed of its set, which plink2 --make-bed writes"
        )
    if PARQUET_NAME.fullmatch(name):
        return "parquet"
    return name[-3:] if name.endswith((".npy", ".bed")) else None


def is_parquet_folder(location: Location) -> bool:
    """For what is no Zarr store. A stray Parquet file deep in a folder of other things does not make it a table."""
    if (
        location.member
        or location.url.startswith("http")
        or not (os.path.isdir(location.url) if location.local else children(location))
    ):
        return False
    parts, others = parts_of(location)
    return any("/" not in part or len(parts) >= len(others) for part in parts)


def open_file(format: str, location: Location, request: Request) -> Opened:
    if format == "parquet":
        from .parquet import open_parquet  # which loads Arrow

        return open_parquet(location, request)
    return (open_npy if format == "npy" else open_bed)(location, request)
