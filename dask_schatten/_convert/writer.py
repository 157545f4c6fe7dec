"""Write a stream of row blocks as a matrix store. The format is in docs/converting.md."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from .._base.errors import InputError, TooLargeError
from .._sources.labels import Labels
from .._sources.saved.labels import write_labels
from .._storage import files
from .._storage.location import Location
from .._storage.ownership import MARK
from .pieces import LateLabels
from .staging import staged, target_location

CHUNK_BYTES = 2**24
CHUNK_ENTRIES = 2**20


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
    """An array of unknown length. It has no metadata until it is closed, so a part of it never opens."""

    def __init__(self, location: Location, chunk: tuple[int, ...], dtype: Any) -> None:
        self.length = 0
        self._location, self._buffer, self._held = location, np.empty(chunk, dtype), 0
        self._metadata: dict[str, Any] = {}

    def append(self, values: np.ndarray) -> None:
        while len(values):
            taken = min(len(values), len(self._buffer) - self._held)
            self._buffer[self._held : self._held + taken] = values[:taken]
            self._held += taken
            self.length += taken
            values = values[taken:]
            if self._held == len(self._buffer):
                self._flush()

    def close(self, attributes: Mapping[str, Any] | None = None) -> None:
        if not self._metadata:  # A small array gets a small chunk.
            self._buffer = self._buffer[: max(self._held, 1)]
        if self._held or not self._metadata:
            self._flush()
        own = {"shape": [self.length, *self._buffer.shape[1:]], "attributes": attributes or {}}
        files.write_json(self._location / "zarr.json", self._metadata | own)

    def _flush(self) -> None:
        """Zarr encodes the buffer, in memory, as an array of one chunk."""
        self._buffer[self._held :] = 0
        encoded: dict[str, Any] = {}
        zarr.create_array(
            encoded,
            shape=self._buffer.shape,
            chunks=self._buffer.shape,
            dtype=self._buffer.dtype,
            compressors=ZstdCodec(level=1, checksum=True),
            fill_value=0,
            zarr_format=3,
            config={"write_empty_chunks": True},
        )[...] = self._buffer
        self._metadata, rest = json.loads(encoded["zarr.json"].to_bytes()), "/0" * (self._buffer.ndim - 1)
        if self._held:
            key = f"c/{(self.length - 1) // len(self._buffer)}{rest}"
            files.write_bytes(self._location / key, encoded[f"c/0{rest}"].as_numpy_array())
        encoded.clear()  # The array may outlive this call, until the collector finds it.
        self._held = 0


def _check_block(block: Any, columns: int, dtype: np.dtype) -> None:
    if block.ndim != 2 or block.shape[1] != columns:
        raise InputError(f"a row block has shape {block.shape}; give 2-D blocks of {columns} columns each")
    if block.dtype.kind not in "biufc" or block.dtype.newbyteorder("=") != dtype:
        raise InputError(f"a row block has dtype {block.dtype}; give blocks of one numeric dtype")


def _empty() -> InputError:
    return InputError("the matrix is empty; it needs at least one row and one column")


def _add_labels(store: Location, labels: Labels | None) -> dict[str, Any]:
    """Returns the root's attribute, which announces them."""
    mark = {"kind": "matrix", "format_version": 1}
    if labels is None:
        return {MARK: mark}
    write_labels(store / "labels", replace(labels.settled(), layer=None))  # The store has no layers.
    return {MARK: mark | {"labels": True}}


def write_dense(
    target: str | os.PathLike[str],
    row_blocks: Iterable[np.ndarray],
    labels: LateLabels = lambda shape: None,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    chunk_rows: int | None = None,
) -> Converted:
    """Stack 2-D blocks of one width and dtype, and any heights, into a Zarr array chunked by whole rows."""
    location = target_location(target, storage_options)
    with staged(location, overwrite) as store:
        rows = None
        for block in row_blocks:
            if rows is None:
                columns, dtype = block.shape[-1], block.dtype.newbyteorder("=")
                if not columns:
                    raise _empty()
                height = chunk_rows or -(-CHUNK_BYTES // (columns * dtype.itemsize))
                rows = _Appender(store, (height, columns), dtype)
            _check_block(block, columns, dtype)
            rows.append(block)
        if rows is None or not rows.length:
            raise _empty()
        shape = (rows.length, columns)
        rows.close(_add_labels(store, labels(shape)))
    return Converted(str(location), shape, dtype, False, rows.length * columns)


def write_csr(
    target: str | os.PathLike[str],
    row_blocks: Iterable[Any],
    labels: LateLabels = lambda shape: None,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    chunk_entries: int = CHUNK_ENTRIES,
) -> Converted:
    """Stack SciPy sparse blocks of one width and dtype into a CSR group in AnnData's encoding."""
    location = target_location(target, storage_options)
    with staged(location, overwrite) as store:
        indices = _Appender(store / "indices", (chunk_entries,), np.int32)
        indptr = _Appender(store / "indptr", (chunk_entries,), np.int64)
        indptr.append(np.zeros(1, np.int64))
        data = None
        for block in row_blocks:
            if data is None:
                columns, dtype = int(block.shape[-1]), block.dtype.newbyteorder("=")
                if columns > np.iinfo(np.int32).max:
                    raise TooLargeError(f"{columns:,} columns do not fit int32 indices; store the transpose")
                data = _Appender(store / "data", (chunk_entries,), dtype)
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
        encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(shape)}
        files.write_group(store, encoding | _add_labels(store, labels(shape)))
    return Converted(str(location), shape, dtype, True, data.length)


def write_matrix(
    target: str | os.PathLike[str],
    blocks: Iterable[Any],
    shape: tuple[int, int],
    dtype: Any,
    sparse: bool,
    labels: Labels | None,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Converted:
    """Store NumPy or SciPy row blocks, in order, at a path or URL. A block's memory may be used again."""
    import scipy.sparse as sp

    def as_stored() -> Iterator[Any]:
        for block in blocks:
            block = block.astype(dtype, copy=False)
            yield sp.csr_array(block) if sparse else block.toarray() if sp.issparse(block) else block

    def if_whole(written: tuple[int, int]) -> Labels | None:
        if written != tuple(shape):
            raise InputError(f"the blocks make a matrix of shape {written}, not {shape}; give every row once")
        return labels

    write = write_csr if sparse else write_dense
    return write(target, as_stored(), if_whole, overwrite=overwrite, storage_options=storage_options)
