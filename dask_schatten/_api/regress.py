"""`regress`: sketched Schatten-p regression onto given right factors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arguments import norm_order, tolerance, whole_number
from .._base.errors import InputError
from .._kernels.linalg import svd
from .._kernels.reductions import Shifted
from .._kernels.regression import Regress
from .._kernels.standardization import Standardization
from .._methods.paper.last_pass import embed_columns
from .._methods.paper.sizes import Target
from .._passes.lazy import lazy_panel
from .._sources.opening import open_source, read_whole


def regress(
    A: Any,
    Z: Any,
    *,
    p: float = 1,
    eps: float = 0.01,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> Any:
    """Find Y (m×k) with ‖A − Y·Zᴴ‖_p within a factor 1 + eps of the least possible, for most seeds.

    Y = (A·R)(ZᴴR)⁺ for a sparse embedding R, as in Li and Woodruff's Algorithm 1. Where R would be as
    large as A is wide, Y is the exact minimiser, which is the same for every p.

    Args:
        A: a path or URL, an array (NumPy, SciPy, sparse, Dask, Zarr), or what `open_matrix` returns.
        Z: n×k. Its columns need be neither orthonormal nor independent.
        p: the Schatten norm: 1 is nuclear, 2 Frobenius, infinity spectral.
        eps: how far above the optimum the error may be.
        seed: the same seed gives the same Y, to rounding, for any chunking or cluster.
        storage_options: passed to fsspec for `A`.

    Returns:
        Y as a lazy Dask array, in the precision of A. Computing it reads A once.
    """
    eps = tolerance(eps)
    p, seed, source = norm_order(p), whole_number("seed", seed, 0), open_source(A, storage_options)
    basis, back = _orthonormalise(_checked(Z, source.shape[1]))
    goal = Target(max(1, basis.shape[1]), eps, p, min(source.shape))
    R, P = embed_columns(basis, goal.regression_columns, seed)
    dtype = np.result_type(source.dtype, np.complex64) if basis.dtype.kind == "c" else source.dtype
    P, limits = P @ back, np.finfo(dtype)
    largest = np.abs(P).max(axis=0)
    if (largest > limits.max).any() or ((0 < largest) & (largest < limits.tiny)).any():
        raise InputError(f"the scale of Z puts Y outside the range of {dtype}; rescale the columns of Z")
    reduction = Shifted(Regress.of(Standardization(), R, P, dtype), None, dtype)
    return lazy_panel(source, reduction, P.shape[1])


def _checked(Z: Any, n: int) -> np.ndarray:
    array = read_whole(Z)
    if np.ma.is_masked(array):
        raise InputError("Z has masked values; fill them first")
    if array.dtype.kind not in "biufc":
        raise InputError(f"cannot read numbers from Z, a {type(Z).__name__}; give a numeric {n} × k array")
    if array.ndim != 2 or len(array) != n or not array.shape[1]:
        raise InputError(f"Z has shape {array.shape} but A has {n} columns; give a {n} × k array with k ≥ 1")
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise InputError(f"Z is not finite at row {row}, column {column}; replace that value")
    return np.asarray(array)


def _orthonormalise(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis U of Z's columns, and M with M·Zᴴ = Uᴴ.

    Columns are brought to one size first, so that a short column is not taken for a dependent one.
    """
    precision = np.finfo(Z.dtype if Z.dtype.kind in "fc" else float).eps
    Z = Z.astype(complex if Z.dtype.kind == "c" else float)
    sizes = np.abs(Z).max(axis=0)
    sizes[sizes == 0] = 1
    U, values, Vh = svd(Z / sizes, full_matrices=False)
    rank = int((values > 4 * Z.shape[1] ** 0.5 * max(precision, 4 * np.finfo(float).eps) * values[0]).sum())
    return U[:, :rank], Vh[:rank] / values[:rank, None] / sizes
