"""Centring and scaling as corrections to products, so that A itself is never changed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Buffer, wide_dtype
from .blocks import DenseBlock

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

    def operand(self, X: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray | None]:
        """R and an offset with (A − shift)·R − offset = X multiplied by the centred and scaled A."""
        R, remainder = np.ascontiguousarray(self.scaled(X), dtype), self.remainder()
        return R, None if remainder is None else (remainder @ R).astype(dtype)

    def corrected(self, product: np.ndarray, sums: np.ndarray | None, conjugate: bool = False) -> np.ndarray:
        """(A − shift)ᵀ·C, given C's column sums, as that of the centred and scaled A. It may overwrite it."""
        if (remainder := self.remainder()) is not None and sums is not None:
            remainder = remainder.conj() if conjugate else remainder
            product = np.require(product, requirements="W")
            product -= np.outer(remainder.astype(product.dtype), sums.astype(product.dtype))
        return self.scaled(product)

    def take(self, columns: np.ndarray) -> Standardization:
        return Standardization(
            *(None if v is None else v[columns] for v in (self.mean, self.scale, self.shift))
        )

    def widened(self, kept: np.ndarray) -> Standardization:
        """For a matrix that has these columns where `kept` is true, and others that are left as they are."""
        fills = (self.mean, 0), (self.scale, 1), (self.shift, 0)
        return Standardization(*(None if v is None else widened(v, kept, fill) for v, fill in fills))


def widened(values: np.ndarray, kept: np.ndarray, fill: int = 0) -> np.ndarray:
    wide = np.full((len(kept), *values.shape[1:]), fill, values.dtype)
    wide[kept] = values
    return wide


@dataclass(frozen=True)
class Moments:
    """Each column's mean, and its standard deviation, which is exactly 0 if it is constant."""

    rows: int
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, rows: int, shift: np.ndarray | None) -> Moments:
        """`sums` holds those of the entries less `shift`, and of their squares."""
        offset, squares = sums[:, 0] / rows, sums[:, 1].real
        mean = offset if shift is None else offset + shift
        scatter, eps = squares - rows * np.abs(offset) ** 2, np.finfo(np.float64).eps
        spread = np.sqrt(scatter.clip(min=0) / rows)
        constant = (scatter <= 64 * eps * squares) | (spread <= eps * np.abs(mean))
        return cls(rows, mean, np.where(constant, 0.0, spread))

    def standardization(self, center: bool, scale: bool, shift: np.ndarray | None = None) -> Standardization:
        scales = np.where(self.spread > 0, self.spread, 1.0) if scale else None
        return Standardization(self.mean, scales, shift) if center else Standardization(scale=scales)

    def shift(self, dtype: np.dtype, most: int) -> np.ndarray | None:
        """The mean, in at most `most` of the columns where it dwarfs the spread; None if there are none."""
        size = np.abs(self.mean)
        offset = np.flatnonzero(size > _OFFSET_RATIO * self.spread)
        if not len(offset):
            return None
        if len(offset) > most:
            offset = offset[np.argsort(self.spread[offset] / size[offset], kind="stable")[:most]]
        shift = np.zeros(len(size), dtype)
        shift[offset] = self.mean[offset]
        return shift

    def norm_about(self, origin: np.ndarray | None, scale: np.ndarray | None) -> float:
        """The Frobenius norm of (A − origin) / scale."""
        squares = self.spread**2 + np.abs(self.mean if origin is None else self.mean - origin) ** 2
        return math.sqrt(self.rows * np.sum(squares if scale is None else squares / scale**2))


def standardize(rows: np.ndarray, center: bool, scale: bool) -> Standardization:
    """Centre and scale dense rows in place, by their own means and spreads."""
    origin, sums = rows[0].copy(), np.zeros((rows.shape[1], 2), wide_dtype(rows.dtype))
    DenseBlock(0, rows).shifted(origin, Buffer()).add_moments(sums)
    moments = Moments.of(sums, len(rows), origin)
    standard = moments.standardization(center, scale)
    if center:
        rows -= moments.mean.astype(rows.dtype)
        rows[:, moments.spread == 0] = 0
    if standard.scale is not None:
        with np.errstate(all="ignore"):
            rows /= standard.scale.astype(rows.real.dtype)
    return standard
