"""What a pass does: fold a run of blocks into a partial result, and merge partial results."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .arrays import Buffer, adjoint, aligned_empty, wide_dtype
from .blocks import Block, DenseBlock, Rows, checked_measure, checked_squared_norm
from .embeddings import Embedding
from .linalg import triangle
from .offset import LowRankSum, OffsetBlock
from .products import Products
from .row_standardization import RowStandardization
from .thin import add_to

# Plain arrays by name, so that a finished pass can be stored and read back without pickle.
Partial = dict[str, np.ndarray]

# What a survey finds if there are offset blocks: the squares of their terms in each column, without and with the shift.
TERMS = "survey_terms"
# And if it standardizes the rows: their means and spreads, in runs with these starts and lengths.
ROW_MOMENTS = "survey_row_means", "survey_row_spreads", "survey_row_runs"


class Reduction(ABC):
    """One pass's work. `fold` must not keep a block: its memory is reused for the next one."""

    name: str

    @abstractmethod
    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        """The partial result of these rows and, optionally, a panel with one row for each of them."""

    def merge(self, parts: Sequence[Partial]) -> Partial:
        """Combine this reduction's own entries of the parts, which come in any order and must not be changed."""
        return {}

    def finish(self, parts: Sequence[Partial]) -> Partial:
        """The last merge, on the driver. Nothing else needs these parts, so it may overwrite them."""
        return self.merge(parts)

    def operand(self) -> np.ndarray:
        """What the driver computed for this pass. A stored pass is reused only if this is unchanged."""
        return np.zeros(0)


def summed(parts: Sequence[Partial], *names: str, dtype: np.dtype | None = None) -> Partial:
    """The totals of these entries, added up in `dtype`."""
    totals = {name: parts[0][name] for name in names}
    for name in names if len(parts) > 1 else ():
        total = np.asarray(np.add(parts[0][name], parts[1][name], dtype=dtype))
        for part in parts[2:]:
            total += part[name]
        totals[name] = total.astype(parts[0][name].dtype, copy=False)
    return totals


class Tally(Protocol):
    """A sum over the blocks as they were read, which can ride in any pass."""

    @property
    def name(self) -> str: ...

    def zeros(self, columns: int, dtype: np.dtype) -> np.ndarray: ...

    def add(self, block: Block, total: np.ndarray) -> None: ...


@dataclass(frozen=True)
class Shifted(Reduction):
    """Runs `inner` on rows less `shift`; on the first pass it also checks and measures them."""

    inner: Reduction
    shift: np.ndarray | None
    dtype: np.dtype
    survey: bool = True
    moments: bool = False
    tallies: tuple[Tally, ...] = ()
    by_row: RowStandardization | None = None

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        found = {tally.name: tally.zeros(rows.columns, rows.dtype) for tally in self.tallies}
        if self.survey:
            found["survey_norm"] = np.zeros(())
        if self.moments:
            found["survey_moments"] = np.zeros((rows.columns, 2), wide_dtype(self.dtype))

        measured: list[tuple[np.ndarray, ...]] = []

        def prepared() -> Iterator[Block]:
            buffer = Buffer()
            for block in blocks:
                for tally in self.tallies:
                    tally.add(block, found[tally.name])
                read = block.astype(self.dtype)
                if self.by_row is not None:
                    assert not isinstance(read, OffsetBlock) and self.shift is None
                    if self.survey and not np.isfinite(checked_squared_norm(read)):
                        found["survey_norm"] += np.inf  # scaling could hide it
                    read, moments = self.by_row.apply(read, buffer)
                    if self.survey:
                        measured.append(
                            (moments.mean, moments.spread, np.array([[read.start, read.shape[0]]]))
                        )
                block = read if self.shift is None else read.shifted(self.shift, buffer)
                if self.survey or self.moments:
                    self._measure(read, block, found, own.compiled)
                del read
                yield block

        own = replace(rows, dtype=self.dtype, compiled=rows.compiled and self.dtype.kind != "c")
        with np.errstate(all="ignore"):  # the driver judges overflow, from the norm
            partial, panel = self.inner.fold(prepared(), own)
        joined = map(np.concatenate, zip(*measured, strict=True))
        return partial | found | dict(zip(ROW_MOMENTS, joined, strict=False)), panel

    def _measure(self, read: Block, block: Block, found: Partial, compiled: bool) -> None:
        """`block` is what was `read`, less the shift."""
        if isinstance(read, OffsetBlock) and isinstance(block, OffsetBlock):
            norm, moments, terms = checked_measure(block)
            both = np.array([terms if block is read else read.measure()[1], terms])
            for name, value in ("survey_norm", norm), ("survey_moments", moments):
                if name in found:
                    found[name] += value
            found[TERMS] = found.get(TERMS, 0) + both
            return
        if self.survey:
            found["survey_norm"] += checked_squared_norm(block)
        if self.moments and isinstance(block, DenseBlock):
            block.add_moments(found["survey_moments"], compiled)
        elif self.moments:
            block.add_moments(found["survey_moments"])

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return self.inner.merge(parts) | self._sums(parts)

    def finish(self, parts: Sequence[Partial]) -> Partial:
        return self.inner.finish(parts) | self._sums(parts)

    def _sums(self, parts: Sequence[Partial]) -> Partial:
        names = ["survey_norm"] * self.survey + ["survey_moments"] * self.moments
        sums, offset = (
            summed(parts, *names, *(t.name for t in self.tallies)),
            [p for p in parts if TERMS in p],
        )
        if self.survey and self.by_row:
            sums |= {name: np.concatenate([part[name] for part in parts]) for name in ROW_MOMENTS}
        return sums | summed(offset, TERMS) if offset else sums

    def operand(self) -> np.ndarray:
        return self.inner.operand()


class Survey(Reduction):
    """Only reads, for the sake of what `Shifted` measures."""

    name = "survey"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, None]:
        for _ in blocks:
            pass
        return {}, None


@dataclass(frozen=True)
class Sketch(Reduction):
    embedding: Embedding
    name = "sketch"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, None]:
        sketch, ones = self.embedding.apply(blocks, rows)
        return {"sketch": sketch, "ones": ones}, None

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return summed(parts, "sketch", "ones")

    def finish(self, parts: Sequence[Partial]) -> Partial:
        sketch = np.require(parts[0]["sketch"], requirements="W")
        for part in parts[1:]:
            add_to(sketch, part["sketch"])
        return {"sketch": sketch} | summed(parts, "ones")


@dataclass(frozen=True)
class Multiply(Reduction):
    """C = A·R − offset, kept as the panel if `keep`; if `fused`, also Aᴴ·C and C's column sums.

    Another reduction may share the read. The pass is then stored as that one, and holds R among its
    results, so that it serves whatever R is wanted when the job is resumed.
    """

    R: np.ndarray
    offset: np.ndarray | None
    fused: bool = False
    keep: bool = True
    beside: Reduction | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.beside.name if self.beside else "multiply"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        width = self.R.shape[1]
        products = Products(self.R, self.offset, self.fused, rows.compiled, rows.alone)
        sums = np.zeros(width, wide_dtype(rows.dtype))
        panel = aligned_empty((rows.stop - rows.start, width), rows.dtype) if self.keep else None

        def multiplied() -> Iterator[Block]:
            buffer = Buffer()
            for block in blocks:
                first, count = block.start - rows.start, block.shape[0]
                C = buffer.take((count, width), rows.dtype) if panel is None else panel[first : first + count]
                products.multiply(block, C)
                if self.fused and self.offset is not None:
                    sums[:] += np.ones(count, C.dtype) @ C
                yield block

        partial, other = (self.beside or Survey()).fold(multiplied(), rows)
        if self.fused:
            # One rounding per task loses nothing that the products had, and halves what travels.
            partial |= {"product": products.adjoint_product().astype(rows.dtype, copy=False), "sums": sums}
        return partial, other if panel is None else panel

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return self._sums(parts) | (self.beside.merge(parts) if self.beside else {})

    def finish(self, parts: Sequence[Partial]) -> Partial:
        return self._sums(parts) | (self.beside.finish(parts) | {"multiplier": self.R} if self.beside else {})

    def _sums(self, parts: Sequence[Partial]) -> Partial:
        dtype = wide_dtype(self.R.dtype) if len(parts) > 2 else None
        return summed(parts, "product", "sums", dtype=dtype) if self.fused else {}

    def operand(self) -> np.ndarray:
        return self.beside.operand() if self.beside else self.R


@dataclass(frozen=True)
class Gram(Reduction):
    """AᴴA, summed in double precision. If `rough`, each dense block's share is found in the block's own."""

    rough: bool = False
    name = "gram"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, None]:
        zeros = functools.partial(np.zeros, (rows.columns, rows.columns), wide_dtype(rows.dtype))
        gram, half, low_rank, buffer = zeros(), None, LowRankSum(), Buffer()
        if compiled := self.rough and rows.compiled:
            from . import compiled_gram
        for block in blocks:
            if isinstance(block, DenseBlock) and not (compiled and compiled_gram.suits(block.values)):
                for tile in (block.values,) if self.rough else block.tiles(at_least=1024):
                    gram += np.matmul(adjoint(tile), tile, out=buffer.take(gram.shape, tile.dtype))
                continue
            half = zeros() if half is None else half
            if isinstance(block, OffsetBlock):
                block.add_half_gram(half, low_rank)
            elif isinstance(block, DenseBlock):
                compiled_gram.add_half_gram(block.values, half, buffer)
            else:
                block.add_half_gram(half)
        if half is not None:
            low_rank.move_to(half)
            for i in range(0, len(gram), 64):
                gram[i : i + 64] += half[i : i + 64] + adjoint(half[:, i : i + 64])
        return {"gram": gram}, None

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return summed(parts, "gram")


@dataclass(frozen=True)
class Triangle(Reduction):
    """The triangular factor of A (TSQR), or of [1 A], whose trailing part is that of the centred A."""

    with_ones: bool
    name = "tsqr"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, None]:
        stack = [np.zeros((0, rows.columns + self.with_ones), wide_dtype(rows.dtype))]
        for block in blocks:
            for tile in block.tiles(at_least=rows.columns):
                stack.append(np.hstack([np.ones((len(tile), 1)), tile]) if self.with_ones else tile.copy())
                if sum(map(len, stack)) >= 3 * rows.columns:
                    stack = [triangle(stack)]
        return {"triangle": triangle(stack)}, None

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {"triangle": triangle([part["triangle"] for part in parts])}
