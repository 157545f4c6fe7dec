"""Write a stream of row blocks as a matrix store. The format is in docs/converting.md."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from .._base.errors import InputError, TooLargeError
from .._storage.ownership import MARK
from .staging import local_path, staged

CHUNK_BYTES = 2**24
CHUNK_ENTRIES = 2**20
_OURS = {MARK: {"kind": "matrix", "format_version": 1}}


@dataclass(frozen=True)
class Converted:
    """What was written. ``nnz`` counts stored entries, so it is rows × columns for a dense matrix."""

    path: str
    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool
    nnz: int
    format: str = "blocks"
    notes: tuple[str, ...] = ()  # What the reader left out or decided, to be shown to the user.


class _Appender:
    """An array of unknown length that is written once, a whole chunk at a time."""

    def __init__(self, store: Path, name: str | None, chunk: tuple[int, ...], dtype: Any) -> None:
        self.length = 0
        self.buffer = np.empty(chunk, dtype)
        self._store, self._name = store, name
        self._held = 0
        self._array: Any = None

    def append(self, values: np.ndarray) -> None:
        while len(values):
            taken = min(len(values), len(self.buffer) - self._held)
            self.buffer[self._held : self._held + taken] = values[:taken]
            self._held += taken
            self.length += taken
            values = values[taken:]
            if self._held == len(self.buffer):
                self._flush()

    def close(self) -> Any:
        self._flush()
        self._array.resize((self.length, *self.buffer.shape[1:]))
        return self._array

    def _flush(self) -> None:
        rest = self.buffer.shape[1:]
        if self._array is None:  # Made this late so that a small array gets a small chunk.
            self._array = zarr.create_array(
                str(self._store),
                name=self._name,
                shape=(self._held, *rest),
                chunks=(max(self._held, 1), *rest),
                dtype=self.buffer.dtype,
                compressors=ZstdCodec(level=1, checksum=True),
                fill_value=0,
                zarr_format=3,
                config={"write_empty_chunks": True},
            )
        if self._array.shape[0] < self.length:  # A resize lists every chunk, so do few of them.
            self._array.resize((2 * self.length, *rest))
        if self._held:
            self._array[self.length - self._held : self.length] = self.buffer[: self._held]
        self._held = 0


def _check_block(block: Any, columns: int, dtype: np.dtype) -> None:
    if block.ndim != 2 or block.shape[1] != columns:
        raise InputError(f"a row block has shape {block.shape}; give 2-D blocks of {columns} columns each")
    if block.dtype.kind not in "biufc" or block.dtype.newbyteorder("=") != dtype:
        raise InputError(f"a row block has dtype {block.dtype}; give blocks of one numeric dtype")


def _empty() -> InputError:
    return InputError("the matrix is empty; it needs at least one row and one column")


def write_dense(
    target: str | os.PathLike[str],
    row_blocks: Iterable[np.ndarray],
    *,
    overwrite: bool = False,
    chunk_rows: int | None = None,
) -> Converted:
    """Stack 2-D blocks of one width and dtype, and any heights, into a Zarr array chunked by whole rows."""
    path = local_path(target)
    with staged(path, overwrite) as store:
        rows = None
        for block in row_blocks:
            if rows is None:
                columns, dtype = block.shape[-1], block.dtype.newbyteorder("=")
                if not columns:
                    raise _empty()
                height = chunk_rows or -(-CHUNK_BYTES // (columns * dtype.itemsize))
                rows = _Appender(store, None, (height, columns), dtype)
            _check_block(block, columns, dtype)
            rows.append(block)
        if rows is None or not rows.length:
            raise _empty()
        rows.close().update_attributes(_OURS)
    return Converted(str(path), (rows.length, columns), dtype, False, rows.length * columns)


def write_csr(
    target: str | os.PathLike[str],
    row_blocks: Iterable[Any],
    *,
    overwrite: bool = False,
    chunk_entries: int = CHUNK_ENTRIES,
) -> Converted:
    """Stack SciPy sparse blocks of one width and dtype into a CSR group in AnnData's encoding."""
    path = local_path(target)
    with staged(path, overwrite) as store:
        group = zarr.create_group(str(store), zarr_format=3)
        indices = _Appender(store, "indices", (chunk_entries,), np.int32)
        indptr = _Appender(store, "indptr", (chunk_entries,), np.int64)
        indptr.append(np.zeros(1, np.int64))
        data = None
        for block in row_blocks:
            if data is None:
                columns, dtype = int(block.shape[-1]), block.dtype.newbyteorder("=")
                if columns > np.iinfo(np.int32).max:
                    raise TooLargeError(f"{columns:,} columns do not fit int32 indices; store the transpose")
                data = _Appender(store, "data", (chunk_entries,), dtype)
            _check_block(block, columns, dtype)
            block = block.tocsr()
            if not block.has_canonical_format:
                block = block.copy()
                block.sum_duplicates()
            indptr.append(block.indptr[1:].astype(np.int64) + data.length)
            indices.append(block.indices[: block.nnz])
            data.append(block.data[: block.nnz])
        if data is None or indptr.length == 1 or not columns:
            raise _empty()
        for array in (data, indices, indptr):
            array.close()
        shape = (indptr.length - 1, columns)
        group.update_attributes(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(shape), **_OURS}
        )
    return Converted(str(path), shape, dtype, True, data.length)
