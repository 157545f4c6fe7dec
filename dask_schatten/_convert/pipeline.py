"""Wire a reader to the writer: read, set the type, put in row order, store."""

from __future__ import annotations

import importlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._base.errors import InputError, MissingPathError, SchattenError, TooLargeError
from .._sources.formats.matrix_store import turned
from .._sources.labels import Labels
from .._storage.location import Location
from .._storage.placing import scratch_beside
from .detect import detect
from .files import reading
from .formats import FORMATS, TABLE
from .inputs import Input, Options
from .paths import split_inner
from .pieces import Dense, Sparse
from .precision import Inexact, exactly, rounded, storable
from .sort import sorted_blocks
from .staging import check_apart, check_target, local_path, target_location
from .tiles import row_blocks
from .writer import Converted, write_csr, write_dense


def _checked(options: Options, format: str) -> Options:
    if format not in TABLE:
        raise InputError(f"{format!r} is not a format; use one of {', '.join(FORMATS)}")
    for name in "delimiter", "decimal", "skip_rows", "skip_columns", "encoding":
        value, flag = getattr(options, name), "--" + name.replace("_", "-")
        applies = TABLE[format].text if name == "encoding" else name in TABLE[format].options
        if value is not None and not applies:  # Ignoring it would hide a mistake.
            raise InputError(f"{flag} does not apply to the {format} format; drop it, or set --format")
        if name.startswith("skip") and value is not None and not (isinstance(value, int) and value >= 0):
            raise InputError(f"{flag} is {value!r}; give a whole number, 0 or more")
    if options.dtype is None:
        return options
    try:
        dtype = np.dtype(options.dtype)
    except TypeError:
        dtype = np.dtype(object)
    if dtype not in (np.float32, np.float64):
        raise InputError(f"cannot store as {options.dtype!r}; use float32 or float64")
    return replace(options, dtype=dtype)


def _typed(pieces: Iterator[Any], dtype: Any, bar: Any, widen: bool) -> Iterator[Any]:
    for rows, columns, values in pieces:
        values = storable(values) if dtype is None else rounded(values, dtype)
        if widen and values.dtype.kind in "iu" and values.dtype.itemsize < 8:
            values = values.astype(np.int64)  # Room for the sums of duplicates.
        bar.update(values.size)
        yield rows, columns, values


def _finished(blocks: Iterator[Any], narrow: Any, bar: Any) -> Iterator[Any]:
    for block in blocks:
        if narrow is not None and isinstance(block, np.ndarray):
            block = exactly(block, narrow)
        elif narrow is not None:
            block.data = exactly(block.data, narrow)
        yield block
        bar.update(block.shape[0])


def _store(matrix: Dense | Sparse, target: Location, file: Input, narrow: Any) -> Converted:
    options, scratch = file.options, file.scratch()
    dtype, transpose = options.dtype, options.transpose != matrix.flipped

    def labels(shape: tuple[int, int]) -> Labels | None:
        if not options.transpose:
            return matrix.labels(shape)
        found = matrix.labels((shape[1], shape[0]))
        return found and turned(found, shape[1])

    style: dict[str, Any] = {
        "unit_scale": True,
        "leave": False,
        "delay": 0.5,
        "disable": not options.progress,
    }
    write: Callable[..., Converted]
    with (
        tqdm(desc="read", unit=" values", **style) as read,
        tqdm(desc="written", unit=" rows", **style) as written,
    ):
        matrix.pieces = _typed(matrix.pieces, dtype, read, widen=isinstance(matrix, Sparse))
        if isinstance(matrix, Sparse):
            write, blocks = write_csr, sorted_blocks(matrix, transpose, scratch, dtype)
        else:
            write, blocks = write_dense, row_blocks(matrix, transpose, scratch)
        blocks = _finished(blocks, narrow, written)
        return write(target.path, blocks, labels, overwrite=options.overwrite, storage_options=target.options)


def run(source: str | os.PathLike[str], target: str | os.PathLike[str], options: Options) -> Converted:
    path, store = local_path(source), target_location(target, options.storage_options)
    outer, inner = split_inner(path)
    format = options.format or detect(outer, options.encoding)
    options = _checked(options, format)
    if inner and not TABLE[format].container:
        raise MissingPathError(f"{path} does not exist; check the path")
    check_target(store, options.overwrite)
    read = importlib.import_module(f".formats.{TABLE[format].module}", __package__).read

    def attempt(narrow: bool) -> Converted:
        with ExitStack() as opened:
            beside = Path(store.path) if store.local else Path(tempfile.gettempdir(), "dask-schatten")
            file = Input(path, options, opened, cache(lambda: opened.enter_context(scratch_beside(beside))))
            matrix = read(file)
            # Any other input inside the target is a foreign file there, and was refused as one.
            if matrix.folder and store.local:
                with reading(path):
                    check_apart(matrix.folder, beside)
            done = _store(matrix, store, file, matrix.narrow if narrow else None)
        return replace(done, format=format, notes=tuple(file.notes))

    try:
        try:
            return attempt(narrow=options.dtype is None)
        except Inexact:  # Rare, so starting again costs less than a pass to look at every value first.
            return attempt(narrow=False)
    except SchattenError:
        raise
    except MemoryError:
        raise TooLargeError(
            f"a header, row or chunk of {path} does not fit in memory; check that it is not damaged, "
            "or save it in smaller chunks"
        ) from None
