"""NumPy's .npy, read in sequence so that it may be compressed. Nothing is ever unpickled."""

from __future__ import annotations

import io
import math

import numpy as np

from ..._base.errors import InputError
from ..files import compression, open_bytes, reading
from ..inputs import Input
from ..pieces import MAX_DENSE_COLUMNS, PIECE, Dense, check_numeric, check_shape, tiles_of_stream


class NpyStream:
    """One array's header, and its values in the order of the file."""

    def __init__(self, where: object, stream: io.BufferedReader, size: int | None) -> None:
        self.where, self._stream = where, stream
        with reading(where):
            old = np.lib.format.read_magic(stream) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            self.shape, self.fortran, self.dtype = header(stream)
        if self.dtype.hasobject:
            raise InputError(f"{where} holds pickled objects, which are never loaded; save a numeric array")
        self._left = math.prod(self.shape)
        if size is not None and self._left * self.dtype.itemsize > size:
            raise self._cut_short()

    def _cut_short(self) -> InputError:
        return InputError(f"{self.where} is too short for its shape {self.shape}; fetch or save it again")

    def take(self, count: int) -> np.ndarray:
        raw = self._stream.read(count * self.dtype.itemsize)
        if len(raw) < count * self.dtype.itemsize:
            raise self._cut_short()
        self._left -= count
        if not self._left and self._stream.read(1):  # Reaching the end also checks a compressor's checksum.
            raise InputError(f"{self.where} goes on after its array; save one array to a file")
        return np.frombuffer(raw, self.dtype)


def dense_matrix(array: NpyStream) -> Dense:
    check_numeric(array.where, array.dtype)
    m, n = check_shape(array.where, array.shape)
    if array.fortran:
        m, n = n, m
    by_rows = n <= MAX_DENSE_COLUMNS
    step = max(1, PIECE // n) * n if by_rows else PIECE
    values = (array.take(min(step, m * n - start)) for start in range(0, m * n, step))
    return Dense(tiles_of_stream(values, n), by_rows, (m, n), flipped=array.fortran)


def read(file: Input) -> Dense:
    path, stream = file.path, file.opened.enter_context(open_bytes(file.path))
    return dense_matrix(NpyStream(path, stream, None if compression(path) else path.stat().st_size))
