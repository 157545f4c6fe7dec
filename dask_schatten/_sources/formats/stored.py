"""An array in a file or store, as the dense and sparse sources see it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numcodecs
import numcodecs.errors
import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import Buffer
from ..._storage.location import Location
from ..._storage.nodes import listing_digest, open_node
from ..._storage.rows import LOCAL_GAP, REMOTE_GAP, RowReader, open_rows, streaming_layout
from ..request import Axis, each_axis
from .packing import Packing

_FILE_SUFFIXES = (".h5ad", ".h5", ".hdf5", ".loom", ".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


@dataclass(frozen=True)
class StoredArray:
    """Metadata, and a way to reopen the array.

    Workers reopen by location because a pickled Zarr array whose path they cannot see reads as zeros.
    """

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    streams: bool  # whether part of a chunk can be read without decoding all of it
    open: Callable[[], Any]  # gives a `RowReader`, or something with its methods
    view: str = ""  # tells apart the matrices that one stored array can be read as
    packed: bool = False  # whether `dtype` is that of values decoded from other stored ones
    grain: int = 0  # as for a Source; 0 if rows can only be read whole
    buffers: int = 0  # the bytes that an open reader holds of its own


def named_as_file(location: Location) -> bool:
    """At a URL, only such a name is tried as HDF5 or NetCDF, which spares a Zarr store the request."""
    return not location.local and location.url.partition("?")[0].lower().endswith(_FILE_SUFFIXES)


def stored_digest(location: Location) -> str:
    """Changes when the data does, and differs between the members of one file."""
    listed = named_as_file(location) and not location.url.startswith("http")
    if location.zipped or location.url.endswith(".h5ad") or os.path.isfile(location.url) or listed:
        return f"{listing_digest(replace(location, member=''))} {location.member}"
    return f"{listing_digest(location)} {location if location.url.startswith('http') else ''}"


def folded_shape(shape: tuple[int, ...], axis: Axis) -> tuple[int, ...]:
    if len(shape) < 2:
        return shape
    return tuple(math.prod(shape[i] for i in side) for side in sides(len(shape), axis))


def sides(ndim: int, axis: Axis) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The axes of the rows, and those of the columns."""
    return each_axis(axis), tuple(i for i in range(ndim) if i not in each_axis(axis))


def _split_axis(shape: tuple[int, ...], axis: Axis) -> tuple[int, int]:
    """The axis along which the columns are cut into bands, and how many columns each step on it takes."""
    across = sides(len(shape), axis)[1]
    split = next((i for i in across if shape[i] > 1), across[-1])
    return split, math.prod(shape[i] for i in across if i > split)


def grain_of(array: Any, axis: Axis, location: Location, chunks: tuple[int, ...] | None) -> int:
    """Of anything with a `shape` and a `dtype`. Without `chunks`, any run of its bytes can be read alone."""
    if len(array.shape) < 2 or 0 in array.shape or not sides(len(array.shape), axis)[1]:
        return 0
    split, inner = _split_axis(array.shape, axis)
    if chunks:
        return chunks[split] * inner
    run = math.prod(array.shape[split + 1 :]) * max(1, array.dtype.itemsize)
    return -(-(LOCAL_GAP if location.local else REMOTE_GAP) // run) * inner


class Unfolded:
    """A stored array as a matrix: `axis` gives the rows, and the other axes, in order, the columns."""

    def __init__(self, array: Any, axis: Axis) -> None:
        self._array, self._axis = array, axis
        self.store = getattr(array, "store", None)

    def __getitem__(self, index: slice | tuple[slice, slice]) -> np.ndarray:
        """Some rows, or some columns of them."""
        array, axis = self._array, self._axis
        if array.ndim <= 2 and axis == 0:
            return np.asarray(array[index])
        both, (m, n), parts = sides(array.ndim, axis), folded_shape(array.shape, axis), []
        rows, columns = box_of(index, (m, n))
        # One box holds all the columns, since each of several might decode the same chunks.
        split, inner = _split_axis(array.shape, axis)
        band = {split: slice(columns.start // inner, -(-columns.stop // inner))}
        for box in _boxes([array.shape[i] for i in both[0]], rows.start, rows.stop):
            where = dict(zip(both[0], box, strict=False)) | band
            values = array[tuple(where.get(i, slice(None)) for i in range(array.ndim))]
            parts.append(values.transpose(both[0] + both[1]).reshape(folded_shape(values.shape, axis)))
        skip = columns.start % inner
        return (parts[0] if len(parts) == 1 else np.concatenate(parts))[:, skip : skip + len(columns)]


def box_of(index: slice | tuple[slice, ...], shape: tuple[int, ...]) -> list[range]:
    """What these slices take along each axis."""
    parts = index if isinstance(index, tuple) else (index,)
    return [range(size)[parts[i] if i < len(parts) else slice(None)] for i, size in enumerate(shape)]


def _boxes(shape: list[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Slices of the leading axes that, one after another, give the points from start to stop in C order."""
    inner = math.prod(shape[1:])
    if start == stop:
        yield (slice(0, 0),)
    while start < stop:
        outer, offset = divmod(start, inner)
        if offset or stop - start < inner:
            count = min(inner - offset, stop - start)
            yield from ((slice(outer, outer + 1), *box) for box in _boxes(shape[1:], offset, offset + count))
        else:
            count = (stop - start) // inner * inner
            yield (slice(outer, outer + count // inner),)
        start += count


def zarr_array(array: Any, location: Location, strict: bool, axis: Axis = 0) -> StoredArray:
    _check_codecs(array.metadata.to_dict().get("codecs", ()), location)
    grain = grain_of(array, axis, location, array.chunks)
    if array.ndim > 2 or axis:
        layout, reopen = None, partial(_open_unfolded, location, strict, axis)
    else:
        layout, reopen = streaming_layout(array, location), partial(open_rows, location, strict)
    if layout and not layout[1]:
        grain = min(grain, grain_of(array, axis, location, None))
    shape, chunks = folded_shape(array.shape, axis), folded_shape(array.chunks, axis)
    return StoredArray(
        location, shape, np.dtype(array.dtype), chunks, bool(layout), reopen, f"axis {axis}", grain=grain
    )


def _open_unfolded(location: Location, strict: bool, axis: Axis) -> RowReader:
    return RowReader(Unfolded(open_node(location, strict), axis), location)


def _check_codecs(codecs: Any, location: Location) -> None:
    """Zarr v3 looks for one of numcodecs' only when it decodes, where its absence would pass for damage."""
    for codec in codecs:
        settings = codec.get("configuration", {})
        _check_codecs(settings.get("codecs", ()), location)
        if (name := codec["name"].removeprefix("numcodecs.")) != codec["name"]:
            try:
                numcodecs.get_codec({**settings, "id": name})
            except numcodecs.errors.UnknownCodecError:
                raise InputError(
                    f"{location} needs the codec {name}; install the package for that codec"
                ) from None
            except (TypeError, ValueError):
                pass  # it is installed, and Zarr fills in the settings that it lacks


def decoded(array: StoredArray, packing: Packing) -> StoredArray:
    return replace(array, dtype=packing.dtype, open=partial(_Decoded, array.open, packing), packed=True)


class _Decoded:
    def __init__(self, reopen: Callable[[], RowReader], packing: Packing) -> None:
        self._rows, self._packing, self._buffer = reopen(), packing, Buffer()
        self.expect, self.close = self._rows.expect, self._rows.close

    def read(self, start: int, stop: int, buffer: Buffer | None = None) -> np.ndarray:
        return self._packing.decode(self._rows.read(start, stop, self._buffer))

    def strips(self, rows: range, columns: slice) -> Iterator[np.ndarray]:
        return map(self._packing.decode, self._rows.strips(rows, columns))


class ChunkedVector:
    """Reads consecutive ranges of a 1-D array, decoding each chunk once though ranges share chunks."""

    def __init__(self, array: StoredArray) -> None:
        self._array, self._rows, self._buffer = array, array.open(), Buffer()
        self._held, self._first = np.empty(0, array.dtype), 0
        self._last = -1, self._held

    def read_through(self, start: int, last: int) -> np.ndarray:
        """Entries start to last, inclusive. Stepping back one entry would decode its chunk again."""
        position, entry = self._last
        values = self.read(start + (position == start), last + 1)
        if position == start:
            values = np.concatenate([entry, values])
        self._last = last, values[-1:].copy()
        return values

    def read(self, start: int, stop: int, reuse: bool = False, ahead: int = 0) -> np.ndarray:
        """Entries start to stop. `ahead`, if past `stop`, is where the next read will end."""
        if self._array.streams or start == stop:
            return self._rows.read(start, stop, self._buffer if reuse else None)
        end = self._first + len(self._held)
        if not self._first <= start <= end:
            self._held, self._first = self._held[:0], start
            end = start
        held = self._held[start - self._first :]
        if stop > end:
            fresh = self._rows.read(end, self._round_up(stop))
            held, end = np.concatenate([held, fresh]) if len(held) else fresh, end + len(fresh)
        if ahead > end:
            self._rows.expect(end, self._round_up(ahead))
        self._held, self._first = held[stop - start :], stop
        return held[: stop - start] if reuse else held[: stop - start].copy()

    def _round_up(self, position: int) -> int:
        size = self._array.chunks[0]
        return min(-(-position // size) * size, self._array.shape[0])

    def close(self) -> None:
        self._rows.close()
