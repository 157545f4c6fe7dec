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
from .._kernels.frame import Frame, mean_and_scatter
from .._kernels.linalg import thin_qr
from .._kernels.sweeps import Multiply, Partial, Sketch, SketchAndMultiply
from .._kernels.thin import times
from .matrix import Matrix, norm_range
from .runner import Panel
from .tall import Tall

_MOST_ROUNDING = 4  # times that of a product made with the true means and scales


@dataclass(frozen=True)
class Guess:
    R: np.ndarray
    frame: Frame  # the sample's means and scales
    norm: float  # of all of A in that frame, if the sample is typical


@dataclass(frozen=True)
class Guessed:
    """H = AᴴA·Q for an orthonormal Q, and A·Q = (panel − offset)·to_Q."""

    Q: np.ndarray
    H: np.ndarray
    panel: Panel | None
    offset: np.ndarray | None
    to_Q: np.ndarray

    def times(self, weights: np.ndarray, dtype: np.dtype) -> Tall:
        """A·Q·weights. It costs no pass."""
        assert self.panel is not None
        weights = self.to_Q @ weights
        return Tall.of([self.panel], [weights], dtype, None if self.offset is None else self.offset @ weights)


def sample(A: Matrix, runs: Sequence[range]) -> tuple[np.ndarray, Frame, float] | None:
    """These rows in their own frame and with unit norm; then that frame, and the norm that it suggests for A.

    None if they are zero or unfit to multiply. The first pass reports bad values.
    """
    rows, frame, (low, high) = A.runner.rows(runs), Frame(), norm_range(A.dtype)
    if not low < math.sqrt(squared_norm(rows)) < high:
        return None
    if A.center or A.scale:
        origin, moments = rows[0].copy(), np.zeros((A.shape[1], 2), wide_dtype(A.dtype))
        DenseBlock(0, rows).shifted(origin, Buffer()).add_moments(moments)
        mean, scatter = mean_and_scatter(moments, len(rows), origin)
        scale = np.where(scatter > 0, np.sqrt(scatter / len(rows)), 1.0)
        frame = Frame(mean if A.center else None, scale if A.scale else None)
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
    return rows, frame, norm * math.sqrt(A.shape[0] / len(rows))


def sketch_with_guess(
    A: Matrix, S: Embedding, guess: Guess | None, keep: bool
) -> tuple[np.ndarray, Guessed | None]:
    """The first pass: (SA)ᴴ and, if it came out usable, the product. A recalled pass brings its own guess.

    `keep` is as in `Matrix.gram_times`.
    """
    sweep: Sketch | SketchAndMultiply = Sketch(S)
    keep = keep and guess is not None and A.runner.reserve_panel(guess.R.shape[1])
    if guess is not None:
        frame = replace(guess.frame, shift=A.first_shift)
        with np.errstate(all="ignore"):
            multiply = Multiply.framed(frame, guess.R / guess.norm, A.dtype, True, keep)
        sweep = SketchAndMultiply(Sketch(S), multiply)
    partial, panel, frame = A.run(sweep, likely_last=keep)
    with np.errstate(all="ignore"):
        guessed = _corrected(A, partial, panel if keep else None, frame) if "product" in partial else None
    return A.sketch_in(partial, frame), guessed


def _corrected(A: Matrix, partial: Partial, panel: Panel | None, frame: Frame) -> Guessed | None:
    """None if the sample misjudged the means, scales or norm so badly that digits were lost."""
    m, wide, remainder = A.shape[0], wide_dtype(A.dtype), frame.remainder()
    R, H, sums = partial["multiplier"].astype(wide), partial["product"].astype(wide), partial["sums"]
    if remainder is not None:
        H -= np.outer(remainder.conj(), sums)
    if frame.scale is not None:
        R, H = R * frame.scale[:, None], frame.scaled(H)
    if not (np.isfinite(H.sum()) and np.isfinite(R.sum())):
        return None
    Q, triangle = thin_qr(R)
    if not np.linalg.cond(triangle) < 1 / np.finfo(A.dtype).eps:
        return None
    to_Q, offset = np.linalg.inv(triangle), sums / m if A.center else None

    # A column's rounding goes with its length as it was computed, which the corrections may have reduced.
    computed = np.vecdot(R.T, H.T).real + (0 if offset is None else m * np.abs(offset) ** 2)
    H = times(H, to_Q)
    lengths = np.maximum(np.vecdot(Q.T, H.T).real, (np.finfo(A.dtype).eps * A.raw_norm) ** 2)
    growth = np.sqrt(np.max(computed.clip(min=0) @ np.abs(to_Q) ** 2 / lengths))
    if not growth * A.first_raw_norm <= _MOST_ROUNDING * A.raw_norm:
        return None
    return Guessed(Q, H, panel, offset, to_Q)
