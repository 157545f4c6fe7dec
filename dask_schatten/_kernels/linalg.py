"""Factorisations of tall thin matrices on the driver.

Only NumPy's LAPACK is used: SciPy carries a second thread pool, and alternating the two is slow.
"""

from __future__ import annotations

import numpy as np

from .arrays import adjoint, wide_dtype

_TILE_BYTES = 2**22


def gram(X: np.ndarray) -> np.ndarray:
    """XᴴX in double precision, without a double-precision copy of X."""
    wide = wide_dtype(X.dtype)
    if X.dtype == wide:
        return adjoint(X) @ X
    result = np.zeros((X.shape[1], X.shape[1]), wide)
    step = max(256, _TILE_BYTES // (8 * X.shape[1]))
    for i in range(0, len(X), step):
        tile = X[i : i + step].astype(wide)
        result += adjoint(tile) @ tile
    return result


def times(X: np.ndarray, M: np.ndarray) -> np.ndarray:
    """X @ M stored by columns, as the Krylov basis is: a transposing copy costs as much as the product."""
    return (M.T @ X.T).T


def thin_qr(X: np.ndarray, tilt: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """X = QR by Cholesky where the column-scaled X is well conditioned, else by Householder.

    Q is orthonormal to within `tilt`, or to rounding.
    """
    G = gram(X)
    norms = np.sqrt(G.diagonal().real)
    if norms.min() > 0:
        G = G / norms / norms[:, None]
        values = np.linalg.eigvalsh(G)
        if values[0] > 1e-10 * values[-1]:
            R = adjoint(np.linalg.cholesky(G))
            Q, R = times(X, np.linalg.inv(R) / norms[:, None]), R * norms
            if values[0] * max(100, tilt / np.finfo(float).eps) > values[-1]:
                return Q, R
            again = adjoint(np.linalg.cholesky(gram(Q)))
            return times(Q, np.linalg.inv(again)), again @ R
    Q, R = np.linalg.qr(X.astype(G.dtype, copy=False))
    return Q, R


def triangle(stack: list[np.ndarray]) -> np.ndarray:
    """The R of a QR factorisation of the stacked rows."""
    return np.asarray(np.linalg.qr(np.vstack(stack), mode="r"))


def leading_left_vectors(X: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` orthonormal columns, the leading left singular vectors of X; and all its singular values.

    Where X has fewer, the columns are completed arbitrarily.
    """
    wide = wide_dtype(X.dtype)
    if X.shape[1] < count:
        X = np.hstack([X, np.zeros((len(X), count - X.shape[1]), X.dtype)])
    tall = len(X) > X.shape[1]
    squares, V = np.linalg.eigh(gram(X) if tall else gram(adjoint(X)))
    squares, V = squares[::-1], V[:, ::-1][:, :count]
    if squares[count - 1] > 1e-10 * squares[0]:
        values = np.sqrt(squares.clip(min=0))
        if not tall:
            return V, values
        U = times(X, (V / values[:count]).astype(X.dtype))
        orthonormal = X.dtype == wide and squares[count - 1] > 1e-2 * squares[0]
        return U if orthonormal else thin_qr(U)[0], values
    # The Gram matrix has lost the small singular values to rounding.
    U, values, _ = np.linalg.svd(X.astype(wide), full_matrices=False)
    return U[:, :count], values


def fix_signs(Z: np.ndarray) -> np.ndarray:
    """The unit factors that make the largest entry of each column of Z real and positive."""
    largest = Z[np.abs(Z).argmax(axis=0), np.arange(Z.shape[1])]
    return largest.conj() / np.abs(largest)
