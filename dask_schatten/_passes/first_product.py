"""A product by guessed directions, made during the first pass, before the means, scales and norm are known.

A sample of rows stands in for those, and the product is corrected afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.arrays import Buffer, squared_norm, wide_dtype
from .._kernels.blocks import DenseBlock
from .._kernels.embeddings import Embedding
from .._kernels.linalg import thin_qr
from .._kernels.reductions import Multiply, Partial, Sketch, SketchAndMultiply
from .._kernels.standardization import Standardization, mean_and_scatter
from .._kernels.thin import times
from .operator import Matrix, corrected_product, norm_range
from .row_product import RowProduct
from .runner import RowBlocks

_MOST_ROUNDING = 4  # times that of a product with the true means, scales and singular vectors


@dataclass(frozen=True)
class Guess:
    R: np.ndarray
    standard: Standardization  # the sample's means and scales
    norm: float  # of all of A in that frame, if the sample is typical


@dataclass(frozen=True)
class Guessed:
    """H = AᴴA·Q for an orthonormal Q, and A·Q = (panel − offset)·to_Q."""

    Q: np.ndarray
    H: np.ndarray
    panel: RowBlocks | None
    offset: np.ndarray | None
    to_Q: np.ndarray
    lengths: np.ndarray  # of the columns of A·Q
    panel_lengths: np.ndarray
    coarseness: float  # the norm of the numbers that were multiplied, over that in any later pass, if larger

    def keeps_digits(self, weights: np.ndarray, values: np.ndarray) -> bool:
        """Whether the columns of A·Q·weights, which have the lengths `values`, are free of cancellation.

        They are not if the sample missed a dominant direction, or misjudged the means or scales.
        """
        # The products were rounded in the panel's columns, and the solve drops what is rounding in Q's.
        in_panel = self.panel_lengths[:, None] * (self.to_Q @ weights)
        parts = in_panel, self.lengths[:, None] * weights, weights * values
        growth = max((np.linalg.norm(part, axis=0) / values).max(initial=1) for part in parts)
        return bool(growth * self.coarseness <= _MOST_ROUNDING)

    def times(self, weights: np.ndarray, dtype: np.dtype) -> RowProduct:
        """A·Q·weights. It costs no pass."""
        assert self.panel is not None
        weights = self.to_Q @ weights
        return RowProduct.of(
            [self.panel], [weights], dtype, None if self.offset is None else self.offset @ weights
        )


def sample(A: Matrix, runs: Sequence[range]) -> tuple[np.ndarray, Standardization, float] | None:
    """These rows in their own frame and with unit norm; then that frame, and the norm that it suggests for A.

    None if they are zero or unfit to multiply. The first pass reports bad values.
    """
    rows, standard, (low, high) = A.runner.rows(runs), Standardization(), norm_range(A.dtype)
    if not low < math.sqrt(squared_norm(rows)) < high:
        return None
    if A.center or A.scale:
        origin, moments = rows[0].copy(), np.zeros((A.shape[1], 2), wide_dtype(A.dtype))
        DenseBlock(0, rows).shifted(origin, Buffer()).add_moments(moments)
        mean, scatter = mean_and_scatter(moments, len(rows), origin)
        scale = np.where(scatter > 0, np.sqrt(scatter / len(rows)), 1.0)
        standard = Standardization(mean if A.center else None, scale if A.scale else None)
        if A.center:
            rows -= mean.astype(A.dtype)
            rows[:, scatter == 0] = 0
        if A.scale:
            with np.errstate(all="ignore"):
                rows /= scale.astype(rows.real.dtype)
    norm = math.sqrt(squared_norm(rows))
    if not low < norm < high:
        return None
    rows /= norm
    return rows, standard, norm * math.sqrt(A.shape[0] / len(rows))


def sketch_with_guess(
    A: Matrix, S: Embedding, guess: Guess | None, keep: bool
) -> tuple[np.ndarray, Guessed | None]:
    """The first pass: (SA)ᴴ and, if it came out usable, the product. A recalled pass brings its own guess.

    `keep` is as in `Matrix.gram_times`.
    """
    reduction: Sketch | SketchAndMultiply = Sketch(S)
    keep = keep and guess is not None and A.runner.reserve_panel(guess.R.shape[1])
    if guess is not None:
        standard = replace(guess.standard, shift=A.first_shift)
        with np.errstate(all="ignore"):
            multiply = Multiply.standardized(standard, guess.R / guess.norm, A.dtype, True, keep)
        reduction = SketchAndMultiply(Sketch(S), multiply)
    partial, panel, standard = A.run(reduction, likely_last=keep)
    with np.errstate(all="ignore"):
        guessed = _corrected(A, partial, panel if keep else None, standard) if "product" in partial else None
    return A.sketch_in(partial, standard), guessed


def _corrected(
    A: Matrix, partial: Partial, panel: RowBlocks | None, standard: Standardization
) -> Guessed | None:
    """None if the sample misjudged the scales or the norm beyond repair."""
    m, sums, H = A.shape[0], partial["sums"], corrected_product(partial, standard)
    R = partial["multiplier"].astype(H.dtype)
    if standard.scale is not None:
        R *= standard.scale[:, None]
    if not (np.isfinite(H.sum()) and np.isfinite(R.sum())):
        return None
    Q, triangle = thin_qr(R)
    if not np.linalg.cond(triangle) < 1 / np.finfo(A.dtype).eps:
        return None
    to_Q, offset = np.linalg.inv(triangle), sums / m if A.center else None
    in_panel = np.hypot(_lengths(R, H), 0 if offset is None else math.sqrt(m) * np.abs(offset))
    H, coarseness = times(H, to_Q), max(1, A.first_raw_norm / A.raw_norm)
    return Guessed(Q, H, panel, offset, to_Q, _lengths(Q, H), in_panel, coarseness)


def _lengths(X: np.ndarray, H: np.ndarray) -> np.ndarray:
    """Of the columns of A·X, from H = AᴴA·X."""
    return np.sqrt(np.vecdot(X.T, H.T).real.clip(min=0))
