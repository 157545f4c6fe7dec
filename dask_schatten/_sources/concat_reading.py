"""How a task reads a stack: only the parts that hold its rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.errors import EntryError, InputError, SchattenError
from .._kernels.arrays import Buffer
from .._kernels.blocks import DenseBlock
from .base import Reader
from .concat_blocks import Form, abreast, fill_dense, placed, sparse_strip


@contextmanager
def blamed(name: str) -> Iterator[None]:
    """Says which part an error is about. Its rows and columns are the part's own, so it is no `EntryError`."""
    try:
        yield
    except SchattenError as error:
        cause, _, remedy = str(error).partition("; ")
        if re.search(rf"{re.escape(name)}(?!\w)", cause) and not isinstance(error, EntryError):
            raise
        kind = InputError if isinstance(error, EntryError) else type(error)
        raise kind(f"in {name}, {cause}; {remedy}") from None


@dataclass(frozen=True, eq=False)
class Opener:
    name: str
    open: Callable[..., Reader]
    places: np.ndarray | None


def _by_part(counts: Sequence[tuple[int, int]] = (), *inputs: Any) -> dict[int, Sequence[Any]]:
    ends = np.cumsum([count for _, count in counts], dtype=int)
    return {i: inputs[end - count : end] for (i, count), end in zip(counts, ends, strict=True)}


def overlaps(edges: np.ndarray, start: int, stop: int) -> list[tuple[int, int, int]]:
    numbers = range(int(np.searchsorted(edges, start, "right")) - 1, int(np.searchsorted(edges, stop)))
    spans = (
        (i, max(0, start - int(edges[i])), min(stop, int(edges[i + 1])) - int(edges[i])) for i in numbers
    )
    return [(i, first, last) for i, first, last in spans if first < last]


class _Files:
    """Opens a part when it is read. It stays open until another is or, if they are kept `together`, to the end."""

    def __init__(self, parts: Sequence[Opener], inputs: Mapping[int, Sequence[Any]], together: bool) -> None:
        self._parts, self._inputs, self._together = parts, inputs, together
        self._open: dict[int, Reader] = {}

    def blocks(self, i: int, start: int, stop: int, reuse: bool) -> Iterator[Any]:
        with blamed(self._parts[i].name):
            if i not in self._open:
                if not self._together:
                    self.close()
                self._open[i] = self._parts[i].open(*self._inputs.get(i, ()))
            yield from self._open[i].blocks(start, stop, reuse)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def tall_reader(parts: Sequence[Opener], edges: np.ndarray, form: Form, *inputs: Any) -> Reader:
    files = _Files(parts, _by_part(*inputs), together=False)

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Any]:
        for i, first, last in overlaps(edges, start, stop):
            for block in files.blocks(i, first, last, reuse):
                yield from placed(block, int(edges[i]) + block.start, parts[i].places, form)

    return Reader(blocks, files)


def span_of(places: np.ndarray | None, start: int, stop: int) -> tuple[int, int]:
    """The run of a part's rows that holds these of the stack's."""
    if places is None:
        return start, stop
    own = places[start:stop][places[start:stop] >= 0]
    return (int(own.min()), int(own.max()) + 1) if len(own) else (0, 0)


def wide_reader(
    parts: Sequence[Opener], edges: np.ndarray, form: Form, height: int, together: bool, *inputs: Any
) -> Reader:
    files, buffer = _Files(parts, _by_part(*inputs), together), Buffer()

    def strips(start: int, stop: int) -> Iterator[tuple[Iterator[Any], np.ndarray, int, int]]:
        """Each part's blocks, the rows that are wanted of them, and its first column and end."""
        for i, part in enumerate(parts):
            first, last = span_of(part.places, start, stop)
            wanted = np.arange(start, stop) if part.places is None else part.places[start:stop]
            own = files.blocks(i, first, last, reuse=True) if first < last else iter(())
            yield own, wanted, int(edges[i]), int(edges[i + 1])

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Any]:
        for first in range(start, stop, height):
            last = min(first + height, stop)
            if form.sparse:
                each = strips(first, last)
                yield abreast(first, [sparse_strip(b, w, replace(form, width=j - i)) for b, w, i, j in each])
                continue
            shape = last - first, form.width
            out = buffer.take(shape, form.dtype) if reuse else np.empty(shape, form.dtype)
            for own, wanted, i, j in strips(first, last):
                fill_dense(out[:, i:j], own, wanted)
            step = max(form.slab_rows, 256)
            yield from (DenseBlock(first + i, out[i : i + step]) for i in range(0, len(out), step))

    return Reader(blocks, files)
