"""Working precision and aligned allocation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import InputError

EPS = float(np.finfo(np.float64).eps)
_LINE, _HUGE_PAGE = 64, 2**21


def working_dtype(stored: Any) -> np.dtype:
    """The dtype in which data of dtype `stored` is multiplied and its factors are returned."""
    stored = np.dtype(stored)
    if stored.kind == "f":
        return np.dtype(np.float32 if stored.itemsize <= 4 else np.float64)
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize <= 8 else np.complex128)
    if stored.kind in "biu":
        return np.dtype(np.float64)
    raise InputError(f"the matrix has dtype {stored}, which is not numeric; convert it to numbers first")


def wide_dtype(dtype: Any) -> np.dtype:
    """The double-precision dtype in which sums of `dtype` are kept."""
    return np.result_type(dtype, np.float64)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    alignment = _HUGE_PAGE if size >= 2 * _HUGE_PAGE else _LINE
    padding = -size % alignment  # the last page can be huge only if all of it is ours
    raw = allocate(size + alignment + (padding if 16 * padding <= size else 0), np.uint8)
    skip = -raw.ctypes.data % alignment
    return raw[skip : skip + size].view(dtype).reshape(shape)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line or, if large, on a huge page.

    A panel's row then touches as few lines as it can, and a kept block costs few page faults.
    """
    return _aligned(np.empty, shape, dtype)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return _aligned(np.zeros, shape, dtype)


def adjoint(X: np.ndarray) -> np.ndarray:
    """The conjugate transpose; a view when X is real."""
    return X.conj().T if X.dtype.kind == "c" else X.T


def squared_norm(values: np.ndarray) -> float:
    """The sum of squared magnitudes. Short single-precision dot products are added in double."""
    flat = values.reshape(-1)
    if flat.dtype.kind == "c":
        flat = flat.view(flat.real.dtype)
    with np.errstate(all="ignore"):
        if flat.dtype == np.float64:
            return float(flat @ flat)
        whole = len(flat) // 2048 * 2048
        runs, rest = flat[:whole].reshape(-1, 2048), flat[whole:]
        total = float(np.vecdot(runs, runs).sum(dtype=np.float64)) + float(rest @ rest)
        if 1e-20 < total < math.inf:
            return total
        return float(np.einsum("i,i->", flat, flat, dtype=np.float64))


class Buffer:
    """Memory that is handed out again on each request, which saves the page faults of a fresh array."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def take(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._bytes):
            self._bytes = aligned_empty((size + size // 32,), np.uint8)
        return self._bytes[:size].view(dtype).reshape(shape)
