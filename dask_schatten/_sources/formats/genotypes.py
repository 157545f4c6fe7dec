"""Genotypes as allele counts. They are stored by variant, so rows of samples are gathered a band at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._kernels.arrays import Buffer, aligned_empty
from ..._kernels.blocks import Block, DenseBlock
from ..._storage.location import Location
from ..base import DENSE_SLAB_BYTES, Cuts, Mapper, ReadBudget, Reader, Source, even_cuts
from .stored import stored_digest

SAMPLES, VARIANTS = 0, 1


class Calls(ABC):
    """Stored calls. A band is some samples or some variants, by `axis`, at a byte or less for each call."""

    files: list[Location]  # the first holds the calls
    shape: tuple[int, int]  # samples, variants
    per_byte: int  # calls in a byte of a band
    compiles = False  # whether `decode` is a compiled loop

    def quick(self, axis: int) -> bool:
        """Whether reading them again takes no longer than fetching them, decoded, from memory."""
        return False

    @abstractmethod
    def together(self, axis: int) -> int:
        """How many of the axis are read for about the cost of one."""

    @abstractmethod
    def scratch(self) -> int:
        """Bytes that reading a band takes, beside the band."""

    @abstractmethod
    def bytes_read(self, axis: int, height: int) -> int:
        """For one band."""

    @abstractmethod
    def band(self, axis: int, start: int, stop: int) -> np.ndarray:
        """`start` is a multiple of `per_byte`."""

    @abstractmethod
    def decode(self, axis: int, band: np.ndarray, start: int, out: np.ndarray) -> None:
        """Fills `out` with counts, from row `start` of the band on."""


class GenotypeSource(Source):
    def __init__(self, calls: Calls, axis: int = SAMPLES) -> None:
        super().__init__(str(calls.files[0]), calls.shape[::-1] if axis else calls.shape, np.float32)
        self._calls, self._axis, self.by_columns = calls, axis, axis == SAMPLES
        self.compiles, self.cacheable = calls.compiles, not calls.quick(axis)

    def _slab_rows(self, budget: ReadBudget) -> int:
        return min(self.shape[0], budget.dense_slab_rows(self.row_bytes))

    def _band_rows(self, budget: ReadBudget) -> int:
        """All that are stored together, if that fits and leaves work for every thread, or else an equal part."""
        (m, n), unit = self.shape, self._calls.per_byte
        together = min(m, self._calls.together(self._axis))
        most = max(1, min(budget.slab_limit * unit // n, -(-m // budget.threads)))
        if together > most:
            rows = math.ceil(together / math.ceil(together / most))
        else:
            rows = together * max(1, min(most, DENSE_SLAB_BYTES // n) // together)
        return -(-rows // unit) * unit

    def cuts(self, budget: ReadBudget, mapper: Mapper) -> Cuts:
        m, band = self.shape[0], self._band_rows(budget)
        weight = self.row_bytes + budget.row_overhead
        step = max(self._slab_rows(budget), budget.piece_bytes // weight)
        if step >= band:
            return even_cuts(m, step // band * band, weight)
        inside = np.arange(0, band, math.ceil(band / math.ceil(band / step)))
        starts = (even_cuts(m, band, weight).bounds[:-1, None] + inside).ravel()
        bounds = np.append(starts[starts < m], m)
        return Cuts(bounds, np.diff(bounds) * weight)

    def opener(self, budget: ReadBudget) -> Callable[..., Reader]:
        return partial(_reader, self._calls, self._axis, self._band_rows(budget), self._slab_rows(budget))

    def locations(self) -> list[Location]:
        return self._calls.files[:1]

    def footprint(self, budget: ReadBudget) -> int:
        band = self._band_rows(budget)
        slab = min(band, self._slab_rows(budget)) * self.row_bytes
        return (
            band * self.shape[1] // self._calls.per_byte + self._calls.scratch() + slab + 3 * self.row_bytes
        )

    def most_tasks(self, budget: ReadBudget) -> int:
        return max(budget.threads, -(-self.shape[0] // self._band_rows(budget)))

    def amplification(self, budget: ReadBudget, tasks: int) -> float:
        height = self._band_rows(budget)
        bands = -(-self.shape[0] // height) + tasks - 1  # two tasks may share one
        return bands * self._calls.bytes_read(self._axis, height) / self.nbytes

    def fingerprint(self) -> str:
        return " ".join([*map(stored_digest, self._calls.files), f"genotypes {self._axis}"])

    def transposed(self) -> Source:
        return GenotypeSource(self._calls, 1 - self._axis)


def _reader(calls: Calls, axis: int, band_rows: int, slab_rows: int) -> Reader:
    m, n, buffer = calls.shape[axis], calls.shape[1 - axis], Buffer()
    held: dict[int, np.ndarray] = {}  # the last band, by its first row: it serves several pieces

    def blocks(start: int, stop: int, reuse: bool) -> Iterator[Block]:
        while start < stop:
            top = start // band_rows * band_rows
            if top not in held:
                held.clear()
                held[top] = calls.band(axis, top, min(top + band_rows, m))
            shape = min(slab_rows, stop - start, top + band_rows - start), n
            out = buffer.take(shape, np.float32) if reuse else aligned_empty(shape, np.float32)
            calls.decode(axis, held[top], start - top, out)
            yield DenseBlock(start, out)
            start += shape[0]

    return Reader(blocks)
