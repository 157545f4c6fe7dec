"""Ridge leverage scores, and sampling by them without replacement.

The score of a row a against a sample C is a·(CᴴC + λI)⁻¹·aᴴ, with λ = ‖C − C_k‖_F²/k. Rows are drawn by
priority sampling (Duffield, Lund and Thorup): a row's priority is its score over a uniform number, the
highest are kept, and one that is kept had the chance min(1, score/bar), where the bar is the highest
priority left out. The uniform number is a hash of the row's index, so any chunking draws the same rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import adjoint, wide_dtype
from .blocks import Block, Rows
from .hashing import hashed
from .offset import OffsetBlock
from .reductions import Partial, Reduction
from .samples import Sample
from .standardization import Standardization

PROBES = 16  # random directions that estimate a score, to about a third of its value
HALVING = "halving"  # the uniform sample at a rate holds the rows whose number in this stream is below it
_GRAM_RANGE = 1e-12  # a ridge below this share of the largest eigenvalue would measure rounding
_LEAST_RIDGE = 1e-30  # for a sample of zeros, where A has been scaled to a norm near 1


def uniform(seed: int, stream: str, indices: np.ndarray) -> np.ndarray:
    """A number strictly between 0 and 1 for each index."""
    return ((hashed(seed, stream, indices) >> np.uint64(12)) + 0.5) * 2.0**-52


@dataclass(frozen=True)
class Ridge:
    probes: np.ndarray  # (CᴴC + λI)^(−1/2)·G, so that a score is about ‖a·probes‖²
    tail: float  # ‖C − C_k‖_F²

    @classmethod
    def of(cls, C: Sample, k: int, G: np.ndarray) -> Ridge:
        """G is Gaussian, n×PROBES, with E[GGᴴ] = I. Nothing n×n is formed."""
        squares, U = np.linalg.eigh(C.row_gram())
        squares = squares.clip(min=0)
        tail = float(squares[:-k].sum())
        ridge = max(tail / k, _GRAM_RANGE * squares.max(initial=0), _LEAST_RIDGE)
        root = np.sqrt(squares + ridge)
        shrink = 1 / (root * (root + ridge**0.5))  # (1 − √λ/root)/σ², without cancellation
        inside = C.adjoint_times(U @ (shrink[:, None] * (adjoint(U) @ C.times(G))))
        return cls((G - inside) / ridge**0.5, tail)

    def scores(self, sample: Sample) -> np.ndarray:
        return _scores(sample.times(self.probes))


def _scores(probed: np.ndarray) -> np.ndarray:
    """No true score is above 1. Without the cap, rows that the sample missed could crowd out all others."""
    return np.minimum(1.0, np.einsum("ij,ij->i", probed.conj(), probed).real)


def highest(priorities: np.ndarray, count: int, bar: float) -> tuple[np.ndarray, float]:
    """The positions of at most `count` priorities above the bar, and the bar raised as far as that takes."""
    if len(priorities) > count:
        bar = max(bar, float(np.partition(priorities, -count - 1)[-count - 1]))
    return np.flatnonzero(priorities > bar), bar


def chances(scores: np.ndarray, bar: float) -> np.ndarray:
    return scores / np.maximum(scores, bar)


def resample(sample: Sample, ridge: Ridge, count: int, seed: int, stream: str) -> Sample:
    """At most `count` of the sample's rows, drawn by their scores."""
    scores = ridge.scores(sample)
    kept, bar = highest(scores / uniform(seed, stream, sample.indices), count, 0.0)
    return sample.take(kept, chances(scores[kept], bar))


def expected_bar(scores: np.ndarray, copies: np.ndarray, count: int) -> float:
    """The bar that `count` rows would pass, if there were `copies` rows with each of these scores."""
    order = np.argsort(-scores)
    room = count - (np.cumsum(copies[order]) - copies[order])  # left once all higher scores are certain
    mass = np.cumsum((scores * copies)[order][::-1])[::-1]
    return 0.0 if copies.sum() <= count else float((mass[room > 0] / room[room > 0]).min())


def _take(matrix: Any, rows: np.ndarray) -> Any:
    return matrix.rows(rows) if isinstance(matrix, OffsetBlock) else matrix[rows]


@dataclass(frozen=True)
class Gather(Reduction):
    """Rows from the uniform sample at `rate`: all of them or, given probes, the `most` of highest priority.

    `bar` is a guess from below at the final bar. It spares each task from sending `most` rows of its own.
    """

    seed: int
    rate: float
    sparse: bool
    most: int
    stream: str
    probes: np.ndarray | None
    offset: np.ndarray | None
    bar: float
    name = "sample"

    def fold(self, blocks: Iterator[Block], rows: Rows) -> tuple[Partial, None]:
        parts, bar, held = [], self.bar, 0
        for block in blocks:
            indices = np.arange(block.start, block.start + block.shape[0])
            matrix = block if isinstance(block, OffsetBlock) else block.matrix()
            if self.rate < 1:
                members = np.flatnonzero(uniform(self.seed, HALVING, indices) < self.rate)
                indices, matrix = indices[members], _take(matrix, members)
            scores = self._score(matrix)
            kept, bar = highest(scores / uniform(self.seed, self.stream, indices), self.most, bar)
            parts.append(self._pack(indices[kept], scores[kept], _take(matrix, kept), bar))
            held += len(kept)
            if held > 2 * self.most:
                parts = [self.merge(parts)]
                bar, held = float(parts[0]["bar"]), len(parts[0]["rows"])
        return self.merge(parts), None

    def _score(self, matrix: Any) -> np.ndarray:
        if self.probes is None:
            return np.ones(matrix.shape[0])
        # In single precision, rounding that varies with the chunking could carry a row across the bar.
        stored = matrix.sparse.matrix() if isinstance(matrix, OffsetBlock) else matrix
        probed = stored.astype(wide_dtype(stored.dtype), copy=False) @ self.probes
        if isinstance(matrix, OffsetBlock):
            probed += matrix.left @ (matrix.right.astype(probed.dtype) @ self.probes)
        return _scores(probed if self.offset is None else probed - self.offset)

    def _pack(self, indices: np.ndarray, scores: np.ndarray, matrix: Any, bar: float) -> Partial:
        matrix = matrix.dense() if isinstance(matrix, OffsetBlock) else matrix
        common = {"rows": indices, "scores": scores, "bar": np.array(bar)}
        if not self.sparse:
            return common | {"values": matrix.toarray() if sp.issparse(matrix) else matrix}
        matrix = sp.csr_array(matrix)
        arrays = {"values": matrix.data, "columns": matrix.indices, "indptr": matrix.indptr}
        return common | arrays | {"shape": np.array(matrix.shape)}

    def _matrix(self, part: Partial) -> Any:
        if not self.sparse:
            return part["values"]
        return sp.csr_array((part["values"], part["columns"], part["indptr"]), shape=tuple(part["shape"]))

    def merge(self, parts: Sequence[Partial]) -> Partial:
        if len(parts) == 1:
            return parts[0]
        indices, scores = (np.concatenate([part[name] for part in parts]) for name in ("rows", "scores"))
        bar = max(float(part["bar"]) for part in parts)
        kept, bar = highest(scores / uniform(self.seed, self.stream, indices), self.most, bar)
        kept, matrices = kept[np.argsort(indices[kept])], [self._matrix(part) for part in parts]
        stacked = sp.vstack(matrices, format="csr") if self.sparse else np.vstack(matrices)
        return self._pack(indices[kept], scores[kept], stacked[kept], bar)

    def sample(self, partial: Partial, standard: Standardization, gain: float) -> Sample:
        """What the pass gathered. It stands for the uniform sample at `rate`, which is not rescaled."""
        weights = chances(partial["scores"], float(partial["bar"])) ** -0.5
        return Sample.standardized(partial["rows"], weights, self._matrix(partial), standard, gain)

    def operand(self) -> np.ndarray:
        if self.probes is None:
            return np.array([self.rate])
        size = float(
            np.abs(self.probes).max()
        )  # taken out, so that a change in the bar is not lost beside it
        return np.append(self.probes / size, [np.log(size), self.bar, self.rate, self.most])
