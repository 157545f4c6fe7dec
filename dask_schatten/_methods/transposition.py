"""Factoring Aᵀ in place of A: when, and how its factors become those of A."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._kernels.arrays import adjoint
from .._kernels.hashing import generator
from .._kernels.linalg import fix_signs, svd, thin_qr
from .._kernels.thin import times
from .operator import MemoryNeeds
from .problem import Problem, Solution

METHODS = "sketch", "exact"  # the others are kept as the paper has them

_WIDE = 2  # columns for each row
_LONG = 2**12  # with fewer columns, the driver's share of a sketch is small either way
_MOST_UNSPREAD = 2**18  # a sketch of so many columns still fits a worker of 1 GB
_COLUMN_BYTES = 64  # of the driver's, for each column's mean and scale as they are gathered
_LARGE = 2**22  # entries, from which it costs more to rearrange a store than to work with its long side


def reason(
    shape: tuple[int, int], entries: int, by_columns: bool | None, method: str, warm: bool
) -> str | None:
    """Why the transpose is the cheaper to factor, if it is. Neither the chunks nor the cluster have a say."""
    m, n = shape
    if method not in METHODS:
        return None
    if method == "sketch" and by_columns is not None and entries >= _LARGE:
        if by_columns and m <= _MOST_UNSPREAD:
            return "it is stored by columns"
        if not by_columns and n <= _MOST_UNSPREAD:
            return None
    if method == "sketch" and warm and n <= _MOST_UNSPREAD:
        return None
    return "it is wide" if n >= _WIDE * m and (n >= _LONG or method == "exact") else None


def needs(own: MemoryNeeds, problem: Problem) -> MemoryNeeds:
    """A method's needs when its rows are the columns of A, which the workers centre and the driver ends up with."""
    m, n = problem.shape
    held = m * (problem.k * problem.dtype.itemsize + _COLUMN_BYTES) + 2**27
    return replace(
        own,
        workspace=own.workspace + 2**25 + 256 * n,
        driver_later=own.driver_later + held,
        compiled=True,
        transposed=True,
    )


def swapped(solution: Solution, long: np.ndarray) -> Solution:
    """The solution for A, from that for Aᵀ, whose Y is given as `long` and is overwritten.

    Aᵀ ≈ Y·Zᴴ means A ≈ Z̄·Yᵀ. Y's columns are orthogonal only to the rounding of the longest, so the new Z
    comes from a QR factorisation of them. The product stays the same, and so does its error.
    """
    k, rank = long.shape[1], int(np.count_nonzero(solution.values))
    gain = 2.0 ** -math.frexp(solution.values[0])[1]
    if long.dtype.kind == "c":
        np.conjugate(long, out=long)
    long *= gain
    for j in range(rank, k):
        long[:, j] = generator(j, "completion").standard_normal(len(long))
    Q, R = thin_qr(long, np.finfo(long.dtype).eps / 4, out=long)
    left, found, right = svd(adjoint(R[:rank, :rank]))
    rotation, weights, values = np.eye(k, dtype=R.dtype), np.zeros((k, k), R.dtype), np.zeros(k)
    values[:rank], rotation[:rank, :rank] = found / gain, adjoint(right)
    weights[:rank, :rank] = left * values[:rank]
    Z = times(Q, rotation, out=long)
    Z *= (signs := fix_signs(Z))
    Y = times(solution.Z.conj(), weights * signs, out=np.empty_like(solution.Z))
    return replace(solution, Y=Y, Z=Z, values=values, further=None)
