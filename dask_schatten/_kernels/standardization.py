"""Centring and scaling as corrections to products, so that A itself is never changed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_OFFSET_RATIO = 4  # a column whose mean is this many spreads from zero is at least 94% non-zero


@dataclass(frozen=True)
class Standardization:
    """Stands for (A − mean) / scale.

    Subtracting the mean after multiplying cancels digits when the mean dwarfs the spread. Those
    columns, which are all but full even in a sparse matrix, have `shift` subtracted from their
    entries first; only the small remainder is applied to the product.
    """

    mean: np.ndarray | None = None
    scale: np.ndarray | None = None
    shift: np.ndarray | None = None

    def remainder(self) -> np.ndarray | None:
        if self.shift is None:
            return self.mean
        return -self.shift.astype(np.result_type(self.shift, float)) + (0 if self.mean is None else self.mean)

    def scaled(self, X: np.ndarray) -> np.ndarray:
        """X, which has a row for each column of A, divided by the scales."""
        return X if self.scale is None else X / self.scale[:, None].astype(X.real.dtype)


def mean_and_scatter(
    moments: np.ndarray, rows: int, shift: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and sum of squared deviations, from the moments of the shifted rows."""
    offset, squares = moments[:, 0] / rows, moments[:, 1].real
    mean, scatter = offset if shift is None else offset + shift, squares - rows * np.abs(offset) ** 2
    eps = np.finfo(np.float64).eps
    constant = (scatter <= 64 * eps * squares) | (np.sqrt(scatter.clip(min=0) / rows) <= eps * np.abs(mean))
    return mean, np.where(constant, 0.0, scatter)


def choose_shift(mean: np.ndarray, spread: np.ndarray, dtype: np.dtype, most: int) -> np.ndarray | None:
    """The mean, in at most `most` of the columns where it dwarfs the spread; None if there are none."""
    size = np.abs(mean)
    offset = np.flatnonzero(size > _OFFSET_RATIO * spread)
    if not len(offset):
        return None
    offset = offset[np.argsort(spread[offset] / size[offset], kind="stable")[:most]]
    shift = np.zeros(len(mean), dtype)
    shift[offset] = mean[offset]
    return shift
