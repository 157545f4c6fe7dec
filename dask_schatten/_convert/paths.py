"""Find the files that hold a matrix: in a folder, or along a path that goes on inside an archive."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

from .._base.errors import MissingPathError
from .files import reading

ZARR_FILES = ("zarr.json", ".zarray", ".zgroup")
_PARQUET_NAME = re.compile(r".*\.(parquet|parq|pq)(\.(gz|gzip|bz2|xz|zst|zstd|snappy))?", re.IGNORECASE)
# What writers leave beside the parts of a Parquet folder.
_NO_DATA = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|\..*\.crc|\.DS_Store")


def split_inner(path: Path) -> tuple[Path, str]:
    """Split ``archive.zip/layers/counts`` into what is on disk and the name inside it."""
    if os.path.exists(path):
        return path, ""
    for parent in path.parents:
        if os.path.isfile(parent):
            return parent, path.relative_to(parent).as_posix()
    raise MissingPathError(f"{path} does not exist; check the path")


def cellranger_files(folder: Path, *stems: str) -> list[Path]:
    """The files with these names, compressed or not, and with any prefix (GEO adds the sample's)."""
    pattern = re.compile(rf"(?!\.).*({'|'.join(map(re.escape, stems))})(\.(gz|bz2|xz|zst))?")
    return sorted(file for file in folder.iterdir() if pattern.fullmatch(file.name))


def is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ZARR_FILES)


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """What is below a folder, with part.2 before part.10. A Zarr store, or a link back up, is one entry."""
    above = (*above, folder.resolve())
    for path in sorted(folder.iterdir(), key=lambda p: (re.sub(r"\d+", lambda d: d[0].zfill(20), p.name), p)):
        if path.is_dir() and path.resolve() not in above and not is_zarr(path):
            yield from _walk(path, above)
        else:
            yield path


def _is_parquet(path: Path) -> bool:
    """A part that is damaged or a broken link counts by its name, so that it is refused."""
    if _PARQUET_NAME.fullmatch(path.name) and not path.exists():
        return True
    if not path.is_file():
        return False
    with reading(path), path.open("rb") as file:
        return file.read(4) in (b"PAR1", b"PARE") or bool(_PARQUET_NAME.fullmatch(path.name))


def parquet_parts(folder: Path) -> tuple[list[Path], list[str]]:
    """The files that pandas would read, in natural order, and the names of others that may hold data."""
    parts, others = [], []
    for path in _walk(folder):
        name = path.relative_to(folder)
        if not any(step.startswith((".", "_")) for step in name.parts) and _is_parquet(path):
            parts.append(path)
        elif not _NO_DATA.fullmatch(path.name):
            others.append(name.as_posix())
    return parts, others
