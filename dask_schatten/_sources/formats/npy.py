"""NumPy's .npy, read where it lies. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from functools import partial
from tokenize import TokenError

import numpy as np

from ..._base.errors import InputError
from ..._kernels.arrays import Buffer, aligned_empty
from ..._storage.files import read_bytes
from ..._storage.location import Location
from ..._storage.rows import LOCAL_GAP, REMOTE_GAP, RowReader
from ..base import ReadBudget
from ..request import Opened, Request
from .arrays import unfolded_as
from .dense import DenseSource
from .records import WINDOW_BYTES, Records, whole_size
from .stored import StoredArray

_HEADER_BYTES = 2**14  # NumPy reads none that is longer


def read_header(location: Location) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether it is in Fortran order, the dtype, and where the values start."""
    size = whole_size(location)
    stream = io.BytesIO((size and read_bytes(location, 0, min(size, _HEADER_BYTES))) or b"")
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{location} has no valid .npy header; save it again with numpy.save") from None
    if dtype.hasobject:
        raise InputError(f"{location} holds pickled objects, which are never loaded; save a numeric array")
    if dtype.kind not in "biufc":
        raise InputError(f"{location} holds {dtype}, not numbers; save a plain numeric array")
    spare = size - stream.tell() - math.prod(shape) * dtype.itemsize
    if spare < 0 or min(shape, default=0) < 0:
        raise InputError(f"{location} is too short for its shape {shape}; fetch or save it again")
    if spare:
        raise InputError(f"{location} goes on after its array; save one array to a file")
    return shape, fortran, dtype, stream.tell()


def open_npy(location: Location, request: Request) -> Opened:
    request.no_layer(location)
    shape, fortran, dtype, offset = read_header(location)
    axis = request.axis(location, shape, None)
    if len(shape) > 2 and (fortran or 0 < axis < len(shape) - 1):
        raise InputError(
            f"the samples of {location}, with shape {shape}, cannot be read in place; save it in C order with "
            "the samples first, or pass numpy.load(path, mmap_mode='r')"
        )
    stored = shape[::-1] if fortran else shape
    flipped = bool(axis) != fortran
    split = len(shape) - 1 if flipped else 1
    m, n = math.prod(stored[:split]), math.prod(stored[split:])
    records = Records(location, offset, m, n * dtype.itemsize)
    grain = (LOCAL_GAP if location.local else REMOTE_GAP) // dtype.itemsize
    array = StoredArray(location, (m, n), dtype, (1, n), True, partial(_Rows, records, dtype), grain=grain)
    source = NpySource(array)
    return unfolded_as(source.transposed() if flipped else source, shape, axis, None, {}, None)


class NpySource(DenseSource):
    """Only the reading costs differ from those of a chunked array."""

    def footprint(self, budget: ReadBudget) -> int:
        slab = min(self._slab_rows(budget), self.shape[0]) * self.shape[1]
        stored, local = self.array.dtype, self.array.location.local
        converted = 0 if stored == self.dtype else 2 * slab * self.dtype.itemsize
        return slab * stored.itemsize * (2 if local else 4) + converted

    def scan_cost(self, budget: ReadBudget, width: int) -> tuple[int, float]:
        window = max(WINDOW_BYTES, self._hull(width) * self.array.dtype.itemsize)
        return window * (2 if self.array.location.local else 4), super().scan_cost(budget, width)[1]


class _Values:
    """The stored rows, which can be sliced as an array can."""

    def __init__(self, records: Records, dtype: np.dtype) -> None:
        self.records, self.dtype = records, dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.records.read(rows.start, rows.stop).view(self.dtype)


class _Rows(RowReader):
    def __init__(self, records: Records, dtype: np.dtype) -> None:
        super().__init__(_Values(records, dtype), records.location)

    def strips(self, rows: range, columns: slice) -> Iterator[np.ndarray]:
        dtype = self.array.dtype
        for _, strip in self.array.records.strips(
            columns.start * dtype.itemsize, columns.stop * dtype.itemsize
        ):
            yield strip.view(dtype)

    def _read(self, start: int, stop: int, buffer: Buffer | None) -> np.ndarray:
        if not self.location.local:
            return super()._read(start, stop, buffer)
        records = self.array.records
        shape = stop - start, records.length
        out = aligned_empty(shape, np.uint8) if buffer is None else buffer.take(shape, np.uint8)
        return records.read(start, stop, out).view(self.array.dtype)
