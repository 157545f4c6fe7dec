"""Gzipped HDF5 chunks, decoded outside h5py, whose lock would let only one thread of a process do so."""

from __future__ import annotations

import itertools
import math
import zlib
from typing import Any

import numpy as np

from .stored import box_of

_DEFLATE, _SHUFFLE = 1, 2
_LEAST_BYTES = 2**15  # of a chunk; smaller ones cost more in Python than they take to decode


def inflatable(dataset: Any) -> bool:
    from h5py import h5t

    settings, dtype = dataset.id.get_create_plist(), dataset.dtype
    filters = [settings.get_filter(i) for i in range(settings.get_nfilters())]
    return (
        [code for code, *_ in filters] in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
        and (len(filters) == 1 or tuple(filters[0][2]) == (dtype.itemsize,))
        and dtype.kind in "iuf"
        and dataset.id.get_type() == h5t.py_create(dtype)
        and math.prod(dataset.chunks) * dtype.itemsize >= _LEAST_BYTES
    )


class Inflated:
    """An `inflatable` dataset. It takes slices without steps."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._chunks, self._shuffled = dataset, dataset.chunks, dataset.shuffle
        self.shape, self.ndim, self.dtype = dataset.shape, dataset.ndim, dataset.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        box = box_of(index, self.shape)
        out = np.empty([len(side) for side in box], self.dtype)
        self.read_direct(out, index)
        return out

    def read_direct(self, out: np.ndarray, index: Any) -> None:
        box = box_of(index, self.shape)
        starts = (range(s.start // n * n, s.stop, n) for s, n in zip(box, self._chunks, strict=True))
        for corner in itertools.product(*starts):
            part = [
                range(max(s.start, first), min(s.stop, first + n))
                for s, first, n in zip(box, corner, self._chunks, strict=True)
            ]
            chunk, target = self._chunk(corner), _slices(part, [side.start for side in box])
            if chunk is None:
                out[target] = self._dataset[_slices(part, [0] * self.ndim)]
            else:
                out[target] = chunk[_slices(part, corner)]

    def _chunk(self, corner: tuple[int, ...]) -> np.ndarray | None:
        """None leaves it to h5py: to give the fill value of one that was never written, or to name the damage."""
        count, width = math.prod(self._chunks), self.dtype.itemsize
        try:
            skipped, packed = self._dataset.id.read_direct_chunk(corner)
            raw = b"" if skipped else zlib.decompress(packed, bufsize=count * width)
        except (RuntimeError, OSError, ValueError, MemoryError, zlib.error):
            return None
        if len(raw) != count * width:
            return None
        values = np.frombuffer(raw, np.uint8)
        if self._shuffled:
            planes, values = values.reshape(width, count), np.empty((count, width), np.uint8)
            for i, plane in enumerate(planes):  # several times as fast as copying the transpose
                values[:, i] = plane
        return values.view(self.dtype).reshape(self._chunks)


def _slices(part: list[range], origin: Any) -> tuple[slice, ...]:
    return tuple(slice(side.start - at, side.stop - at) for side, at in zip(part, origin, strict=True))
