"""Reading runs of rows from a Zarr array of one or two dimensions."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import zstandard
from dask.task_spec import Task

from .._base.errors import InputError, SchattenError
from .._kernels.arrays import Buffer, aligned_empty
from .location import Location
from .nodes import missing_chunk, open_node
from .retry import with_retries

_MOST_OPEN_CHUNKS = 128
_READ_BYTES = 2**19
LOCAL_GAP, REMOTE_GAP = 2**14, 2**19  # bytes that are cheaper to read than to skip with another request


def streaming_layout(array: Any, location: Location) -> tuple[np.dtype, bool] | None:
    """The stored dtype and whether it is compressed, if the chunk files can be read as plain streams.

    That holds for local, C-ordered chunks that are raw or Zstd, which is Zarr's default. Streaming
    needs no buffer the size of a chunk and makes no copy. Everything else is read through zarr.
    """
    if not location.local or location.zipped or array.ndim > 2 or np.dtype(array.dtype).kind not in "biufc":
        return None
    across = -(-array.shape[1] // array.chunks[1]) if array.ndim == 2 else 1
    if across > _MOST_OPEN_CHUNKS and array.chunks[0] * array.shape[1] > 2**20:
        return None
    metadata, dtype = array.metadata.to_dict(), np.dtype(array.dtype)
    if metadata["zarr_format"] == 2:
        if metadata["filters"] or (metadata["order"] != "C" and array.ndim > 1):
            return None
        names = [metadata["compressor"]["id"]] if metadata["compressor"] else []
    else:
        first, *rest = metadata["codecs"]
        if first["name"] != "bytes" or metadata.get("storage_transformers"):
            return None
        big = first.get("configuration", {}).get("endian") == "big"
        dtype, names = dtype.newbyteorder(">" if big else "<"), [codec["name"] for codec in rest]
    return (dtype, bool(names)) if names in ([], ["zstd"]) else None


def open_rows(location: Location, strict: bool) -> RowReader:
    array = open_node(location, strict)
    layout = streaming_layout(array, location)
    return (
        RowReader(array, location) if layout is None else _StreamingReader(array, location, strict, *layout)
    )


def lazy_rows(read: Callable[[int, int], Any], shape: tuple[int, ...], step: int, dtype: np.dtype) -> Any:
    """A Dask array whose chunks are `read(start, stop)`, for each `step` rows."""
    import dask.array as da

    (m, *width), name = shape, f"schatten-stored-{uuid.uuid4().hex}"
    tail = (0,) * len(width)
    spans = {(name, i, *tail): (start, min(start + step, m)) for i, start in enumerate(range(0, m, step))}
    graph = {key: Task(key, read, *span) for key, span in spans.items()}
    return da.Array(graph, name, (step, *width), shape=shape, meta=np.empty((0, *tail), dtype))


class RowReader:
    """Reads through zarr. Whole chunks are decoded, so ask for rows in multiples of a chunk."""

    def __init__(self, array: Any, location: Location) -> None:
        self.array, self.location = array, location
        self._ahead: tuple[int, int, Future[np.ndarray]] | None = None
        self._pool: ThreadPoolExecutor | None = None

    def read(self, start: int, stop: int, buffer: Buffer | None = None) -> np.ndarray:
        """Rows start to stop, possibly in `buffer`."""
        return self._guarded(lambda: self._read(start, stop, buffer), f"rows {start} to {stop - 1}")

    def strips(self, rows: range, columns: slice) -> Iterator[np.ndarray]:
        """These columns, `rows.step` rows at a time. Each strip may overwrite the one before."""
        buffer = Buffer()
        for start in rows:
            stop = min(start + rows.step, rows.stop)
            yield self._guarded(
                partial(self._strip, start, stop, buffer, columns), f"rows {start} to {stop - 1}"
            )

    def _strip(self, start: int, stop: int, buffer: Buffer, columns: slice) -> np.ndarray:
        return self.array[start:stop, columns]

    def _guarded(self, read: Callable[[], np.ndarray], what: str) -> np.ndarray:
        try:
            return with_retries(read, "read", self.location)
        except (SchattenError, MemoryError):
            raise
        except Exception as error:
            cause = self.location.scrub(error)
        raise InputError(
            f"a chunk of {self.location} that holds {what} is corrupt ({cause}); "
            "restore it or write the store again"
        )

    def expect(self, start: int, stop: int) -> None:
        """Say which rows come next, so that a remote store can be waited for during the arithmetic."""
        if not self.location.local:
            self._pool = self._pool or ThreadPoolExecutor(1, "schatten-read-ahead")
            self._ahead = start, stop, self._pool.submit(self.array.__getitem__, slice(start, stop))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
        if self.location.local and self.location.zipped:
            self.array.store.close()

    def _read(self, start: int, stop: int, buffer: Buffer | None) -> np.ndarray:
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead[:2] == (start, stop):
            return ahead[2].result()
        return self.array[start:stop]


class _Decoder:
    """Zstd's state and its buffers, which serve one chunk after another. New ones cost page faults."""

    def __init__(self) -> None:
        self._zstd = zstandard.ZstdDecompressor()
        # On AMD Zen 3, a read to 16 bytes past a page's start, where malloc puts this, is 3.5 times slower.
        self._input = aligned_empty((_READ_BYTES,), np.uint8).data
        self.skipped = aligned_empty((_READ_BYTES,), np.uint8)

    def stream(self, file: Any) -> Any:
        buffer = self._input
        source: Any = SimpleNamespace(read=lambda _: buffer[: file.readinto(buffer)])
        return self._zstd.stream_reader(source, read_size=_READ_BYTES, read_across_frames=True)


class _Chunk:
    """One chunk file, decoded from front to back."""

    def __init__(self, path: str, decoder: _Decoder | None, size: int) -> None:
        self.file = open(path, "rb", buffering=0)  # noqa: SIM115  (outlives this call)
        self.decoder, self.size, self.position = decoder, size, 0
        self._stream: Any = self.file if decoder is None else decoder.stream(self.file)

    def read_into(self, out: np.ndarray, position: int) -> None:
        self.skip_to(position)
        view = out.reshape(-1).view(np.uint8).data
        self.position += len(view)
        while len(view):
            count = self._stream.readinto(view)
            if not count:
                raise ValueError("it ends early")
            view = view[count:]

    def skip_to(self, position: int) -> None:
        if self.decoder is None and self.position < position:
            self.position = self.file.seek(position - 1)  # the last byte is read, in case the file ends early
        if self.position < position:
            skipped = self.decoder.skipped if self.decoder else np.empty(1, np.uint8)
            while self.position < position:
                self.read_into(skipped[: position - self.position], self.position)

    def finish(self) -> None:
        """Decode to the end, which is where the length and the checksum are checked."""
        self.skip_to(self.size)
        if self._stream.read(1):
            raise ValueError("it is longer than its shape")


class _StreamingReader(RowReader):
    """Decodes chunk files straight into the caller's memory, and goes on where the last read stopped."""

    def __init__(self, array: Any, location: Location, strict: bool, stored: np.dtype, zstd: bool) -> None:
        super().__init__(array, location)
        self._strict, self._stored, self._zstd = strict, stored, zstd
        self._shape, self._chunks = (*array.shape, 1)[:2], (*array.chunks, 1)[:2]
        self._open: dict[tuple[int, int], _Chunk] = {}
        self._decoders: list[_Decoder] = []
        self._tile = Buffer()

    def close(self) -> None:
        for index in list(self._open):
            self._release(index)

    def _read(self, start: int, stop: int, buffer: Buffer | None) -> np.ndarray:
        out = self._strip(start, stop, buffer, slice(0, self._shape[1]))
        return out if self.array.ndim == 2 else out[:, 0]

    def _strip(self, start: int, stop: int, buffer: Buffer | None, columns: slice) -> np.ndarray:
        shape, (height, width) = (stop - start, columns.stop - columns.start), self._chunks
        out = aligned_empty(shape, self._stored) if buffer is None else buffer.take(shape, self._stored)
        for index in [index for index in self._open if index[0] != start // height]:
            self._release(index)
        try:
            for i in range(start // height, -(-stop // height) if stop > start else 0):
                first, last = max(start, i * height), min(stop, (i + 1) * height)
                for j in range(columns.start // width, -(-columns.stop // width)):
                    left = j * width - columns.start
                    part = out[first - start : last - start, max(0, left) : left + width]
                    self._copy((i, j), first, max(0, -left), part)
        except BaseException:
            self.close()  # a retry starts each chunk afresh
            raise
        return out

    def _copy(self, index: tuple[int, int], first: int, skip: int, out: np.ndarray) -> None:
        """Rows from `first` on, without the first `skip` columns of the chunk."""
        height, width = self._chunks
        position = (first - index[0] * height) * width * out.itemsize
        if index in self._open and self._open[index].position > position:
            self._release(index)
        chunk = self._open.get(index) or self._start(index)
        if chunk is None:
            out[...] = self.array.fill_value or 0
            return
        if out.shape[1] == width and out.flags.c_contiguous:
            chunk.read_into(out, position)
        elif (width - out.shape[1]) * out.itemsize >= LOCAL_GAP:
            for i, row in enumerate(out):
                chunk.read_into(row, position + (i * width + skip) * out.itemsize)
        else:
            tile = self._tile.take((len(out), width), out.dtype)
            chunk.read_into(tile, position)
            out[...] = tile[:, skip : skip + out.shape[1]]
        if first + len(out) == min((index[0] + 1) * height, self._shape[0]):
            chunk.finish()
            self._release(index)

    def _start(self, index: tuple[int, int]) -> _Chunk | None:
        key = self.array.metadata.encode_chunk_key(index[: self.array.ndim])
        decoder = (self._decoders or [_Decoder()]).pop() if self._zstd else None
        size = self._chunks[0] * self._chunks[1] * self._stored.itemsize
        try:
            self._open[index] = _Chunk(os.path.join(self.location.path, key), decoder, size)
        except FileNotFoundError:
            if self._strict:
                raise missing_chunk(f"{key} of {self.location}") from None
            return None
        return self._open[index]

    def _release(self, index: tuple[int, int]) -> None:
        chunk = self._open.pop(index)
        chunk.file.close()
        if chunk.decoder is not None:
            self._decoders.append(chunk.decoder)
