"""The bytes of a NetCDF 3 file: classic, with 64-bit offsets, or with 64-bit data (CDF-5).

No library reads a part of one in object storage, and netCDF-C gives zeros for what a truncated file lacks.
The header says where each variable lies, and the rest is plain big-endian arrays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError, MissingPathError
from ..._kernels.arrays import Buffer
from ..._storage.location import Location
from ..._storage.retry import with_retries
from ..request import Axis, each_axis
from .stored import StoredArray, Unfolded, box_of, folded_shape, grain_of

MAGIC = b"CDF\x01", b"CDF\x02", b"CDF\x05"
_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))
_SPAN_BYTES = 2**23  # the most that is fetched at once
_SPANS = 256  # likewise, in separate ranges
_GAP_BYTES = 2**16  # a smaller gap is cheaper to read than to skip


@dataclass(frozen=True)
class Layout:
    """Of one variable. Those along the unlimited dimension are interleaved, a record at a time."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    begin: int
    record_bytes: int = 0

    @property
    def strides(self) -> tuple[int, ...]:
        strides = [math.prod(self.shape[i + 1 :]) * self.dtype.itemsize for i in range(len(self.shape))]
        return (self.record_bytes, *strides[1:]) if self.record_bytes else tuple(strides)


def _span(shape: tuple[int, ...], strides: tuple[int, ...], dtype: np.dtype) -> int:
    """Bytes from the first value to the end of the last."""
    return sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True)) + dtype.itemsize


class _Header:
    def __init__(self, file: Any, size: int) -> None:
        self._file, self._size = file, size
        self.version = self.take(4)[3]

    def take(self, count: int) -> bytes:
        """And the padding to four bytes."""
        if not 0 <= count <= self._size - self._file.tell():
            raise ValueError
        return bytes(self._file.read(count + -count % 4)[:count])

    def number(self, width: int | None = None) -> int:
        return int.from_bytes(self.take(width or (8 if self.version == 5 else 4)))

    def names(self) -> Iterator[str]:
        """Of a list, whose items the caller reads."""
        self.take(4)
        for _ in range(self.number()):
            if not (name := self.take(self.number())):
                raise ValueError
            yield name.decode(errors="replace")

    def attributes(self) -> dict[str, Any]:
        found = {}
        for name in self.names():
            dtype = np.dtype(_TYPES[self.number(4)])
            raw = self.take(self.number() * dtype.itemsize)
            found[name] = raw.rstrip(b"\0") if dtype.kind == "S" else np.frombuffer(raw, dtype)
        return found


def read_header(location: Location) -> tuple[dict[str, Any], dict[str, Layout]]:
    """The file's own attributes, and its variables."""
    fs, path = location.filesystem()

    def read() -> tuple[int, dict[str, Any], dict[str, Layout]]:
        size = fs.size(path)
        with fs.open(path, "rb", block_size=_GAP_BYTES) as file:
            try:
                return size, *_parse(_Header(file, size), size)
            except (ValueError, LookupError):
                raise InputError(f"the NetCDF header of {location} is damaged; restore the file") from None

    size, attributes, layouts = with_retries(read, "read", location)
    end = max(
        (v.begin + _span(v.shape, v.strides, v.dtype) for v in layouts.values() if all(v.shape)), default=0
    )
    if end > size:
        raise InputError(f"{location} is truncated, with {size:,} of {end:,} bytes; copy it again")
    return attributes, layouts


def _parse(header: _Header, size: int) -> tuple[dict[str, Any], dict[str, Layout]]:
    records = header.number()
    dimensions = [(name, header.number()) for name in header.names()]  # the unlimited one has length 0
    attributes, layouts = header.attributes(), {}
    for name in header.names():
        own = [dimensions[header.number()] for _ in range(header.number())]
        attrs, dtype, _ = header.attributes(), np.dtype(_TYPES[header.number(4)]), header.number()
        begin = header.number(4 if header.version == 1 else 8)
        layouts[name] = Layout(tuple(d for d, _ in own), tuple(n for _, n in own), dtype, attrs, begin)
    growing = {name: v for name, v in layouts.items() if v.shape[:1] == (0,)}
    sizes = [v.strides[0] for v in growing.values()]
    step = sizes[0] if len(sizes) == 1 else sum(n + -n % 4 for n in sizes)
    if step and records == 2 ** (64 if header.version == 5 else 32) - 1:  # written as a stream
        records = (size - min(v.begin for v in growing.values())) // step
    for name, v in growing.items():
        layouts[name] = replace(v, shape=(records, *v.shape[1:]), record_bytes=step)
    return attributes, layouts


def classic_array(location: Location, layout: Layout, axis: Axis) -> StoredArray:
    chunks = tuple(1 if i in each_axis(axis) else size for i, size in enumerate(layout.shape))
    shape, reopen = folded_shape(layout.shape, axis), partial(_Rows, location, layout, axis)
    grain = grain_of(layout, axis, location, None)
    return StoredArray(
        location, shape, layout.dtype, folded_shape(chunks, axis), True, reopen, f"axis {axis}", grain=grain
    )


class _Array:
    """Takes slices without steps, and gives native numbers."""

    def __init__(self, location: Location, layout: Layout) -> None:
        self._location, self._layout = location, layout
        self._fs, self._path = replace(location, member="").filesystem()
        self.shape, self.ndim, self.dtype = layout.shape, len(layout.shape), layout.dtype.newbyteorder("=")

    def __getitem__(self, index: Any) -> np.ndarray:
        box = box_of(index, self.shape)
        out, strides = np.empty([len(side) for side in box], self.dtype), self._layout.strides
        first = self._layout.begin + sum(side.start * step for side, step in zip(box, strides, strict=True))
        batch, held = [], 0
        for part in _spans(out, first, strides) if out.size else ():
            batch.append(part)
            held += part[1] - part[0]
            if held >= _SPAN_BYTES or len(batch) == _SPANS:
                self._fill(batch)
                batch, held = [], 0
        if batch:
            self._fill(batch)
        return out

    def _fill(self, batch: list[tuple[int, int, np.ndarray]]) -> None:
        starts, ends, _ = map(list, zip(*batch, strict=True))

        def fetch() -> list[bytes]:
            found = self._fs.cat_ranges([self._path] * len(batch), starts, ends)
            for raw in found:
                if isinstance(raw, FileNotFoundError):
                    raise MissingPathError(
                        f"{replace(self._location, member='')} does not exist; check the path"
                    )
                if isinstance(raw, BaseException):
                    raise raw
            return list(found)

        for (start, end, out), raw in zip(batch, with_retries(fetch, "read", self._location), strict=True):
            if len(raw) != end - start:
                raise InputError(
                    f"{self._location} gave {len(raw):,} bytes for {end - start:,}; "
                    "check that the file is whole, and that its server takes range requests"
                )
            out[...] = np.ndarray(
                out.shape, self._layout.dtype, raw, strides=self._layout.strides[-out.ndim :]
            )


def _spans(out: np.ndarray, first: int, strides: tuple[int, ...]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Ranges of the file, each with the part of `out` that it holds."""
    span = _span(out.shape, strides, out.dtype)
    if span <= _SPAN_BYTES and (span <= 2 * out.nbytes or strides[0] <= _GAP_BYTES):
        yield first, first + span, out
    elif len(out) == 1:
        yield from _spans(out[0], first, strides[1:])
    else:
        half = len(out) // 2
        yield from _spans(out[:half], first, strides)
        yield from _spans(out[half:], first + half * strides[0], strides)


class _Rows:
    def __init__(self, location: Location, layout: Layout, axis: Axis) -> None:
        self._rows = Unfolded(_Array(location, layout), axis)

    def read(self, start: int, stop: int, buffer: Buffer | None = None) -> np.ndarray:
        return self._rows[start:stop]

    def strips(self, rows: range, columns: slice) -> Iterator[np.ndarray]:
        return (self._rows[start : start + rows.step, columns] for start in rows)

    def expect(self, start: int, stop: int) -> None:
        pass

    def close(self) -> None:
        pass
