"""Name the format of a path: by its content where that is conclusive, else by its name."""

from __future__ import annotations

import os
import re
import zipfile
from itertools import islice
from pathlib import Path

from .._base.errors import InputError, MissingPathError
from .files import compression, open_bytes, open_lines, reading, zip_members
from .formats import FORMATS, TABLE
from .paths import ZARR_FILES, cellranger_files, is_zarr, parquet_parts, split_inner

_BY_SUFFIX = {suffix: name for name, format in TABLE.items() for suffix in format.suffixes}


def _folder_format(folder: Path) -> str | None:
    if is_zarr(folder):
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
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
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
    for known, format in TABLE.items():
        if format.magic and start.startswith(format.magic):
            return known
    suffix = Path(re.sub(r"\.(gz|bz2|xz|zst)$", "", name.lower())).suffix
    if suffix in _BY_SUFFIX and not TABLE[_BY_SUFFIX[suffix]].text:
        return _BY_SUFFIX[suffix]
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
        return not TABLE[detect(outer)].direct
    except InputError:
        # A damaged data.csv.gz is still ours: converting it gives the useful message.
        named = (_BY_SUFFIX.get(suffix.lower()) for suffix in outer.suffixes)
        return outer.is_file() and any(name and not TABLE[name].direct for name in named)


def reads_in_place(path: str, layer: str | None) -> bool:
    """Whether a path that `recognises` is the same matrix without being converted. A `layer` asks for that."""
    from .._sources.formats.files import file_format
    from .._sources.formats.npy import read_header
    from .._sources.formats.parquet_parts import parts_of
    from .._storage.location import Location

    location = Location.of(path)
    file = Path(location.path)
    try:
        format = detect(file) if file.is_dir() else file_format(location)
        if format == "npy":  # conversion refuses to round extended precision
            return read_header(location)[2].char not in "gG"
        if format != "parquet" or layer is not None:
            return format in ("parquet", "bed")
        from .._sources.formats.parquet import numeric_columns, read_footer

        parts = parquet_parts(file)[0] if file.is_dir() else [file]
        if file.is_dir() and parts != [file / name for name in parts_of(location)[0]]:
            return False
        for part in parts:
            if (found := read_footer(Location.of(part))).footer.num_rows:
                numbers, lists = numeric_columns(found.schema)
                return not lists or len(numbers + lists) == 1  # conversion sets them all side by side
    except InputError:
        pass  # it may be compressed; if it is damaged, conversion says how
    return False
