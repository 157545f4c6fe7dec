"""Compiled loops over CSR arrays. They release the GIL and check no bounds: validate first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from . import simd

# numba supplies an intrinsic's first argument, which a type checker cannot know.
gather_row: Any = simd.gather_row
scatter_row: Any = simd.scatter_row


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache, as on a read-only root file system
        return numba.njit(**options)(function)


@_kernel
def gather(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    panel: np.ndarray,
    out: np.ndarray,
    column: int,
    lanes: tuple[int, ...],
) -> None:
    """out[:, column : column + len(lanes)] = A @ panel."""
    for i in range(len(indptr) - 1):
        gather_row(data, indices, indptr[i], indptr[i + 1], panel, out, i * out.shape[1] + column, lanes)


@_kernel
def scatter(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    rows: np.ndarray,
    panel: np.ndarray,
    weights: np.ndarray,
    column: int,
    lanes: tuple[int, ...],
) -> None:
    """panel += A[rows].T @ weights[rows, column : column + len(lanes)]."""
    stride = weights.shape[1]
    for i in rows:
        scatter_row(data, indices, indptr[i], indptr[i + 1], panel, weights, i * stride + column, lanes)


@_kernel
def inspect(indices: np.ndarray, indptr: np.ndarray, columns: int) -> tuple[bool, bool]:
    """Whether every index is in range, and whether a row holds an index twice."""
    if len(indices) == 0:
        return True, False
    low = high = indices[0]
    descents = 0
    later, earlier = indices[1:], indices[:-1]
    for t in range(len(later)):
        low = min(low, later[t])
        high = max(high, later[t])
        descents += later[t] <= earlier[t]
    if low < 0 or high >= columns:
        return False, False
    for i in range(len(indptr) - 1):
        t = indptr[i]
        if 0 < t < indptr[i + 1]:
            descents -= indices[t] <= indices[t - 1]
    if descents == 0:
        return True, False
    last_row = np.full(columns, -1, np.int32)
    for i in range(len(indptr) - 1):
        for t in range(indptr[i], indptr[i + 1]):
            if last_row[indices[t]] == i:
                return True, True
            last_row[indices[t]] = i
    return True, False


@_kernel
def add_moments(data: np.ndarray, indices: np.ndarray, moments: np.ndarray) -> None:
    """Add each column's sum to moments[:, 0] and its sum of squares to moments[:, 1]."""
    for t in range(len(data)):
        j, value = np.uint32(indices[t]), np.float64(data[t])
        moments[j, 0] += value
        moments[j, 1] += value * value
