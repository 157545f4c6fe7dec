"""Name the format of a path: by its content where that is conclusive, else by its name."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from .._base.errors import InputError, MissingPathError
from .files import compression, open_bytes, open_lines, reading, zip_members

# Each format, and the module whose `read` opens it.
READERS = {
    "mtx": "mtx",
    "cellranger": "cellranger",
    "uci": "uci",
    "svmlight": "svmlight",
    "csv": "csv",
    "parquet": "parquet",
    "npy": "npy",
    "npz": "npz",
    "zarr": "stores",
    "h5ad": "stores",
}
FORMATS = tuple(READERS)
CONTAINERS = ("npz", "zarr", "h5ad")  # A path may go on inside these.

ZARR_FILES = ("zarr.json", ".zarray", ".zgroup")
_PARQUET_NAME = re.compile(r".*\.(parquet|parq|pq)(\.(gz|gzip|bz2|xz|zst|zstd|snappy))?", re.IGNORECASE)
# What writers leave beside the parts of a Parquet folder.
_NO_DATA = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|\..*\.crc|\.DS_Store")
_MAGIC = {b"\x93NUMPY": "npy", b"PAR1\x15": "parquet", b"\x89HDF\r\n": "h5ad"}
_SUFFIXES = {
    **dict.fromkeys((".mtx", ".mm"), "mtx"),
    **dict.fromkeys((".svm", ".svmlight", ".libsvm"), "svmlight"),
    **dict.fromkeys((".csv", ".tsv", ".tab"), "csv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".npy": "npy",
    ".npz": "npz",
    ".h5ad": "h5ad",
}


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


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ZARR_FILES)


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """What is below a folder, with part.2 before part.10. A Zarr store, or a link back up, is one entry."""
    above = (*above, folder.resolve())
    for path in sorted(folder.iterdir(), key=lambda p: (re.sub(r"\d+", lambda d: d[0].zfill(20), p.name), p)):
        if path.is_dir() and path.resolve() not in above and not _is_zarr(path):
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


def _folder_format(folder: Path) -> str | None:
    if _is_zarr(folder):
        return "zarr"
    if cellranger_files(folder, "matrix.mtx"):
        return "cellranger"
    parts, others = parquet_parts(folder)
    # A stray Parquet file deep in a folder of other things does not make it a table.
    return "parquet" if any(part.parent == folder or len(parts) >= len(others) for part in parts) else None


def _text_format(path: Path, suffix: str, encoding: str | None) -> str | None:
    with open_lines(path, encoding) as lines:
        start = [line[:1000] for _ in range(20) if (line := lines.next_filled("#"))]
    if start and re.match(r"%+\s*matrix\s*market", start[0], re.IGNORECASE):
        return "mtx"
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    words = [line.partition("#")[0].split() for line in start]
    uci = [len(line) for line in words[:4]] == [1, 1, 1, 3] and all(line[0].isdigit() for line in words[:4])
    if uci or path.name.startswith("docword."):
        return "uci"
    pairs = [word for line in words for word in line[1:-1] or line[1:]]
    if pairs and all(re.fullmatch(r"(\d+|qid):[^:,;]*", word) for word in pairs):
        return "svmlight"
    return "csv" if suffix in (".txt", ".dat", ".data") else None


def _file_format(path: Path, encoding: str | None) -> str | None:
    name = path.name
    if compression(path) == "zip":
        with zipfile.ZipFile(path) as archive:
            names = zip_members(archive)
        if any(member.rpartition("/")[2] in ZARR_FILES for member in names):
            return "zarr"
        if names and all(member.endswith(".npy") for member in names):
            return "npz"
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise InputError(f"{path} is a spreadsheet or document; save the sheet as CSV")
        name = names[0] if len(names) == 1 else name
    with open_bytes(path) as stream:
        start = stream.read(8)
    for magic, format in _MAGIC.items():
        if start.startswith(magic):
            return format
    suffix = Path(re.sub(r"\.(gz|bz2|xz|zst)$", "", name.lower())).suffix
    if _SUFFIXES.get(suffix) in ("npy", "npz", "parquet", "h5ad"):
        return _SUFFIXES[suffix]
    return _text_format(path, suffix, encoding)


def detect(path: Path, encoding: str | None = None) -> str:
    with reading(path):
        if not path.is_dir() and not path.is_file():
            raise InputError(f"{path} is a pipe or device; save its content to a file first")
        format = _folder_format(path) if path.is_dir() else _file_format(path, encoding)
    if format is None and path.is_dir():
        nested = (file.parent for depth in ("*", "*/*") for file in path.glob(f"{depth}/zarr.json"))
        hint = "".join(f", such as {store}" for store in islice(nested, 1))
        raise InputError(
            f"{path} is no Zarr store, Cell Ranger or Parquet folder; give the matrix's path{hint}"
        )
    if format is None:
        raise InputError(f"cannot tell the format of {path}; pass --format with one of {', '.join(FORMATS)}")
    return format


def recognises(path: str | os.PathLike[str]) -> bool:
    """Whether this is a local file or folder that has to be converted before it can be approximated."""
    try:
        outer, _ = split_inner(Path(path).expanduser())
    except MissingPathError:
        return False
    try:
        return detect(outer) not in ("zarr", "h5ad")
    except InputError:
        # A damaged data.csv.gz is still ours: converting it gives the useful message.
        return outer.is_file() and any(_SUFFIXES.get(s.lower(), "h5ad") != "h5ad" for s in outer.suffixes)
