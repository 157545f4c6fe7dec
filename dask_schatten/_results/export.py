"""A result as a folder of .npy or CSV files. It appears whole or not at all, and Y is never held whole."""

from __future__ import annotations

import csv
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from dask import is_dask_collection

from .._base.arguments import flag
from .._base.errors import InputError, OutputExistsError
from .._base.jsonable import jsonable
from .._passes.scores import fetch, row_batches
from .._sources.labels import Coordinate, Labels
from .._storage import files
from .._storage.location import Location
from .._storage.ownership import MARK, check_overwrite, find_mark
from .._storage.placing import built_beside
from .._storage.references import reads_from
from .factorization import Factorization

_MANIFEST = "export.json"
_FILE = re.compile(r"(Y|Z|singular_values|mean|scale)\.(npy|csv)|(rows|columns)\.csv")
_CELLS = 2**16  # turned into text at a time
_NUMPY_TIME_UNITS = {"seconds": "s", "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}

Batches = Iterable[tuple[slice, np.ndarray]]


def export(result: Factorization, folder: str | os.PathLike[str], format: str, overwrite: bool) -> None:
    if format not in ("npy", "csv"):
        raise InputError(f"format is {format!r}; give 'npy' or 'csv'")
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"folder is {folder!r}; give the path of a new folder")
    if "://" in os.fspath(folder):
        raise InputError("exports go to a local folder, not a URL; export locally and copy the files")
    target, overwrite = Path(folder).expanduser().resolve(), flag("overwrite", overwrite)
    with built_beside(target, lambda: _check_target(result, target, overwrite)) as new:
        new.mkdir()
        _write_files(result, new, format)


def _check_target(result: Factorization, target: Path, overwrite: bool) -> None:
    if not target.exists():
        return
    if target.samefile("."):
        raise OutputExistsError(f"{target} is the current folder; name a new folder inside it")
    if target.is_dir() and not any(target.iterdir()):
        return
    folder = Location(str(target))
    listed = (find_mark(files.read_json(folder / _MANIFEST), "export") or {}).get("files")
    ours, foreign = False, None
    if isinstance(listed, list):
        names = {
            _MANIFEST,
            ".DS_Store",
            *filter(_FILE.fullmatch, map(str, listed)),
        }  # it may have been edited
        others = (name for name, kind in files.entries(folder) if name not in names or kind != "file")
        ours, foreign = True, next(others, None)
    check_overwrite(target, "export", ours, foreign, overwrite)
    if reads_from((result.Y, result.Z, result.singular_values), folder, _FILE.pattern):
        raise OutputExistsError(
            f"the result reads from {target}, so it is never overwritten; choose another path"
        )


def _write_files(result: Factorization, folder: Path, format: str) -> None:
    rows, columns = _row_labels(result._labels), _column_labels(result._labels)
    components = [f"component_{i}" for i in range(result.k)]
    tables = [
        ("Y", result.Y, rows, components),
        ("Z", result.Z, columns, components),
        ("singular_values", result.singular_values, [], ["singular_value"]),
        ("mean", result.mean, columns, ["mean"]),
        ("scale", result.scale, columns, ["scale"]),
    ]
    for name, array, labels, headings in tables:
        if array is None:
            continue
        batches = row_batches(array) if name == "Y" else [(slice(0, len(array)), array)]
        if format == "npy":
            _write_npy(folder / f"{name}.npy", array.shape, array.dtype, batches)
        else:
            _write_csv(folder / f"{name}.csv", labels, headings, batches)
    if format == "npy":
        for name, labels, count in zip(("rows", "columns"), (rows, columns), result.shape, strict=True):
            if labels:
                spans = (slice(i, min(count, i + 16 * _CELLS)) for i in range(0, count, 16 * _CELLS))
                no_numbers = ((span, np.empty((span.stop - span.start, 0))) for span in spans)
                _write_csv(folder / f"{name}.csv", labels, [], no_numbers)
    names = sorted(path.name for path in folder.iterdir())
    mark = {"kind": "export", "format_version": 1, "files": names, **jsonable(result._summary())}
    with _durable(folder / _MANIFEST, "w", encoding="utf-8") as file:
        json.dump({MARK: mark}, file, indent=2, allow_nan=False)


@contextmanager
def _durable(path: Path, mode: str, **options: Any) -> Iterator[IO[Any]]:
    """Without the sync, a crash could keep the rename of the folder and lose what its files hold."""
    with open(path, mode, **options) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _write_npy(path: Path, shape: Sequence[int], dtype: np.dtype, batches: Batches) -> None:
    header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
    with _durable(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, block in batches:
            file.write(np.ascontiguousarray(block, dtype).data)


def _write_csv(
    path: Path, labels: list[tuple[str, Coordinate]], headings: list[str], batches: Batches
) -> None:
    arrays = [coordinate.values for _, coordinate in labels]
    with _durable(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([_inert(_heading(*label)) for label in labels] + headings)
        for span, block in batches:
            block = block[:, None] if block.ndim == 1 else block
            names = [fetch(a[span]) if is_dask_collection(a) else np.asarray(a[span]) for a in arrays]
            # Nine digits give a float32 back exactly; a double's own repr does so with the fewest.
            spell = "{:.9g}".format if np.finfo(block.dtype).bits == 32 else "{}".format
            step = max(1, _CELLS // (len(labels) + len(headings)))
            for i in range(0, len(block), step):
                cells = [_label_cells(c, a[i : i + step]) for (_, c), a in zip(labels, names, strict=True)]
                numbers = [map(spell, column) for column in block[i : i + step].T.tolist()]
                writer.writerows(zip(*cells, *numbers, strict=True))


def _row_labels(labels: Labels | None) -> list[tuple[str, Coordinate]]:
    if labels is None:
        return []
    found = {name: c for name, c in labels.coordinates.items() if c.dims == (labels.row_dim,)}
    return [(name, Coordinate(c.dims, c.array(), c.attrs)) for name, c in found.items()]


def _column_labels(labels: Labels | None) -> list[tuple[str, Coordinate]]:
    """Each coordinate with a value for every column; on a grid, a dimension without one is numbered."""
    if labels is None:
        return []
    dims, shape = labels.column_dims, labels.column_shape
    found = {name: c for name, c in labels.coordinates.items() if c.dims and set(c.dims) <= set(dims)}
    if len(dims) > 1:
        found = {
            dim: Coordinate((dim,), np.arange(size)) for dim, size in zip(dims, shape, strict=True)
        } | found
    grid = dict(zip(dims, np.indices(shape).reshape(len(dims), -1), strict=True))
    return [
        (name, Coordinate(("column",), np.asarray(c.array())[tuple(grid[dim] for dim in c.dims)], c.attrs))
        for name, c in found.items()
    ]


def _time_unit(coordinate: Coordinate) -> str | None:
    """NumPy's unit, if these are its own times. Those of other calendars and epochs stay numbers."""
    match = re.fullmatch(r"(\w+) since 1970-01-01", str(coordinate.attrs.get("units")))
    usual = coordinate.attrs.get("calendar") == "proleptic_gregorian"
    whole = match and usual and coordinate.values.dtype.kind == "i"
    return _NUMPY_TIME_UNITS.get(match[1]) if match and whole else None


def _heading(name: str, coordinate: Coordinate) -> str:
    units = None if _time_unit(coordinate) else coordinate.attrs.get("units")
    return f"{name} ({units})" if units else name


def _label_cells(coordinate: Coordinate, values: np.ndarray) -> list[Any]:
    if unit := _time_unit(coordinate):
        return list(np.datetime_as_string(values.astype(f"M8[{unit}]"), "auto"))
    return [_inert(value) if isinstance(value, str) else value for value in values.tolist()]


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe marks it as text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
