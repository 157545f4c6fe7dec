"""The leading eigenpairs of a Gram matrix. They come from SciPy, as NumPy can only find them all."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .arrays import adjoint
from .hashing import generator
from .linalg import thin_qr
from .thin import times

_LANCZOS_FROM = 1000  # columns; under this, or under the next for each eigenvector, LAPACK is as quick
_LANCZOS_COLUMNS = 20


def by_lanczos(n: int, count: int, dtype: np.dtype) -> bool:
    return dtype.kind == "f" and n >= max(_LANCZOS_FROM, _LANCZOS_COLUMNS * count)


def leading_eigenpairs(G: np.ndarray, count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, float]:
    """The `count` largest eigenvalues of G and their vectors, found in `dtype` and then polished.

    They are exact for a matrix whose distance from G, in the Frobenius norm, is the third result.
    """
    if by_lanczos(len(G), count, dtype) and (V := _iterated(G, count, dtype)) is not None:
        values, V, distance = _polished(G, V)
        if _are_leading(G, values, V, dtype):
            return values, V, distance
    return _polished(G, _direct(G, count, dtype))


def _iterated(G: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray | None:
    """Eigenvectors from ARPACK, unless it takes about as long as LAPACK would. It can skip some."""
    from scipy.linalg import get_blas_funcs
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    n, largest = len(G), G.diagonal().max()
    if not largest > 0:
        return None
    # ARPACK's tolerance is absolute for small eigenvalues.
    scaled = np.divide(G, largest, out=np.empty(G.shape, dtype)).T
    symv = get_blas_funcs("symv", dtype=dtype)
    product = LinearOperator((n, n), lambda x: symv(1, scaled, x), dtype=dtype)
    start, spare = generator(0, "lanczos").standard_normal(n).astype(dtype), count + 8
    try:
        values, V = eigsh(product, count, which="LA", v0=start, ncv=count + spare, maxiter=n // (2 * spare))
    except ArpackError:
        return None
    # For a repeated value it may have drawn a vector without our seed.
    return V if (np.diff(values) > 100 * np.finfo(dtype).eps * values[1:]).all() else None


def _are_leading(G: np.ndarray, values: np.ndarray, V: np.ndarray, dtype: np.dtype) -> bool:
    """Whether the rest of G lies below the last value λ: then I − (G − VΛVᵀ)/λ has a Cholesky factor."""
    from scipy.linalg import get_lapack_funcs

    if not values[-1] > np.finfo(dtype).eps * values[0]:
        return False
    margin = times(V, (V * values).T)
    margin -= G
    margin /= values[-1]
    margin.flat[:: len(G) + 1] += 1
    factorize = get_lapack_funcs("potrf", dtype=dtype)
    return bool(factorize(margin.astype(dtype, copy=False).T, lower=1, clean=0, overwrite_a=1)[1] == 0)


def _direct(G: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    from scipy.linalg import eigh

    n = len(G)
    with suppress(np.linalg.LinAlgError):
        _, V = eigh(
            G.astype(dtype).T, subset_by_index=(n - count, n - 1), overwrite_a=True, check_finite=False
        )
        if V.shape[1] == count:
            return np.asarray(V.conj())
    # In a tight cluster, LAPACK's choice of some can fail or fall short.
    return np.linalg.eigh(G)[1][:, -count:]


def _polished(G: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    V = thin_qr(V.astype(G.dtype))[0]
    H = times(G, V)
    values, rotation = (part[..., ::-1] for part in np.linalg.eigh(adjoint(V) @ H))
    V = V @ rotation
    return values, V, 2**0.5 * float(np.linalg.norm(H @ rotation - V * values))
