"""What a pass does: fold a run of blocks into a partial result, and merge partial results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Buffer, aligned_empty, wide_dtype
from .blocks import Block, Rows, checked_squared_norm
from .embeddings import Embedding
from .linalg import triangle
from .products import Products
from .standardization import Standardization
from .stored_rank import BalancedSketch
from .thin import add_to

# Plain arrays by name, so that a finished pass can be stored and read back without pickle.
Partial = dict[str, np.ndarray]


class Reduction(ABC):
    """One pass's work. `fold` must not keep a block: its memory is reused for the next one."""

    name: str

    @abstractmethod
    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        """The partial result of these rows and, optionally, a panel with one row for each of them."""

    def merge(self, parts: Sequence[Partial]) -> Partial:
        """Combine partial results, which come in no particular order and must not be changed."""
        return {name: total([part[name] for part in parts]) for name in parts[0]}

    def finish(self, parts: Sequence[Partial]) -> Partial:
        """The last merge, on the driver. Nothing else needs these parts, so it may overwrite them."""
        return self.merge(parts)

    def operand(self) -> np.ndarray:
        """What the driver computed for this pass. A stored pass is reused only if this is unchanged."""
        return np.zeros(0)


def total(arrays: Sequence[np.ndarray]) -> np.ndarray:
    if len(arrays) == 1:
        return arrays[0]
    result = np.asarray(arrays[0] + arrays[1])
    for array in arrays[2:]:
        result += array
    return result


@dataclass(frozen=True)
class Shifted(Reduction):
    """Runs `inner` on rows less `shift`; on the first pass it also checks and measures them."""

    inner: Reduction
    shift: np.ndarray | None
    survey: bool
    moments: bool
    dtype: np.dtype
    balanced: BalancedSketch | None = None  # to be made beside `inner`

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        found = {"survey_norm": np.zeros(())} if self.survey else {}
        if self.moments:
            found["survey_moments"] = np.zeros((rows.columns, 2), wide_dtype(self.dtype))
        if self.balanced:
            found["survey_balanced"] = self.balanced.zeros(rows.columns, self.dtype)

        def prepared() -> Iterator[Block]:
            buffer = Buffer()
            for block in blocks:
                if self.balanced:
                    self.balanced.add(block, found["survey_balanced"])
                block = block.astype(self.dtype)
                if self.shift is not None:
                    block = block.shifted(self.shift, buffer)
                if self.survey:
                    found["survey_norm"] += checked_squared_norm(block)
                if self.moments:
                    block.add_moments(found["survey_moments"])
                yield block

        own = replace(rows, dtype=self.dtype, compiled=rows.compiled and self.dtype.kind != "c")
        with np.errstate(all="ignore"):  # the driver judges overflow, from the norm
            partial, panel = self.inner.fold(prepared(), own)
        return partial | found, panel

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return self._joined(self.inner.merge, parts)

    def finish(self, parts: Sequence[Partial]) -> Partial:
        return self._joined(self.inner.finish, parts)

    def _joined(self, join: Callable[[Sequence[Partial]], Partial], parts: Sequence[Partial]) -> Partial:
        own = [{name: part[name] for name in part if name.startswith("survey_")} for part in parts]
        rest = [{name: part[name] for name in part if name not in own[0]} for part in parts]
        return join(rest) | super().merge(own)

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

    def finish(self, parts: Sequence[Partial]) -> Partial:
        sketch = np.require(parts[0]["sketch"], requirements="W")
        for part in parts[1:]:
            add_to(sketch, part["sketch"])
        return {"sketch": sketch, "ones": total([part["ones"] for part in parts])}


@dataclass(frozen=True)
class Multiply(Reduction):
    """C = A·R − offset, kept as the panel if `keep`; if `fused`, also Aᴴ·C and C's column sums."""

    R: np.ndarray
    offset: np.ndarray | None
    fused: bool
    keep: bool
    name = "multiply"

    @classmethod
    def standardized(
        cls, standard: Standardization, R: np.ndarray, dtype: np.dtype, fused: bool, keep: bool
    ) -> Multiply:
        """The sweep that, run on rows less `standard.shift`, multiplies the centred and scaled A by R."""
        operand, remainder = np.ascontiguousarray(standard.scaled(R), dtype), standard.remainder()
        return cls(operand, None if remainder is None else (remainder @ operand).astype(dtype), fused, keep)

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        return self.fold_beside(Survey(), blocks, rows)

    def fold_beside(
        self, other: Reduction, blocks: Iterator[Block], rows: Rows
    ) -> tuple[Partial, np.ndarray | None]:
        """`fold`, in the same read as that of `other`, whose partial result is included."""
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

        partial = other.fold(multiplied(), rows)[0]
        if self.fused:
            # One rounding per task loses nothing that the products had, and halves what travels.
            partial |= {"product": products.adjoint_product().astype(rows.dtype, copy=False), "sums": sums}
        return partial, panel

    def merge(self, parts: Sequence[Partial]) -> Partial:
        if len(parts) <= 2 or not self.fused:
            return super().merge(parts)
        product = parts[0]["product"].astype(wide_dtype(self.R.dtype))
        for part in parts[1:]:
            product += part["product"]
        return {
            "product": product.astype(self.R.dtype, copy=False),
            "sums": total([p["sums"] for p in parts]),
        }

    def operand(self) -> np.ndarray:
        return self.R


@dataclass(frozen=True)
class SketchAndMultiply(Reduction):
    """Both in one read. The result holds the multiplier too, so a stored pass serves whatever is guessed later."""

    sketch: Sketch
    multiply: Multiply
    name = Sketch.name

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, np.ndarray | None]:
        return self.multiply.fold_beside(self.sketch, blocks, rows)

    def finish(self, parts: Sequence[Partial]) -> Partial:
        products = [{name: part[name] for name in ("product", "sums")} for part in parts]
        return self.sketch.finish(parts) | self.multiply.finish(products) | {"multiplier": self.multiply.R}


class Gram(Reduction):
    """AᴴA in double precision."""

    name = "gram"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, None]:
        gram = np.zeros((rows.columns, rows.columns), wide_dtype(rows.dtype))
        for block in blocks:
            block.add_gram(gram)
        return {"gram": gram}, None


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
