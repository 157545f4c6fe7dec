"""Factorisations of tall thin matrices on the driver.

NumPy's LAPACK is used where it can be: SciPy carries a second thread pool, and alternating the two is slow.
"""

from __future__ import annotations

import numpy as np

from .arrays import adjoint, wide_dtype
from .thin import gram, times

_ROUGH_ABOVE = 32  # rows a column; from here the Gram matrix costs far more than its eigenvectors


def svd(X: np.ndarray, full_matrices: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """NumPy's, which divides and conquers. On rare finite matrices that fails, and LAPACK's slower one does not."""
    try:
        return np.linalg.svd(X, full_matrices=full_matrices)
    except np.linalg.LinAlgError:
        import scipy.linalg

        return scipy.linalg.svd(X, full_matrices=full_matrices, lapack_driver="gesvd")  # type: ignore[no-any-return]


def _gram_spectrum(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, rising, and vectors of XᴴX; in single precision if X is, and that keeps four digits."""
    if X.dtype != wide_dtype(X.dtype) and len(X) >= _ROUGH_ABOVE * X.shape[1]:
        with np.errstate(all="ignore"):
            G = gram(X, rough=True)
        if 1e-20 < G.trace().real < 1e30:  # no square overflowed, and none that matters underflowed
            squares, V = np.linalg.eigh(G)
            if squares[0] > 1e-3 * squares[-1]:
                return squares, V
    squares, V = np.linalg.eigh(gram(X))
    return squares, V


def thin_qr(X: np.ndarray, tilt: float = 0.0, out: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """X = QR by Cholesky where the column-scaled X is well conditioned, else by Householder.

    Q is orthonormal to within `tilt`, or to rounding. It may be put in `out`, which may be X itself.
    """
    G = gram(X)
    norms = np.sqrt(G.diagonal().real)
    if norms.min() > 0:
        G = G / norms / norms[:, None]
        values = np.linalg.eigvalsh(G)
        if values[0] > 1e-10 * values[-1]:
            R = adjoint(np.linalg.cholesky(G))
            Q, R = times(X, np.linalg.inv(R) / norms[:, None], out), R * norms
            if values[0] * max(100, tilt / np.finfo(float).eps) > values[-1]:
                return Q, R
            again = adjoint(np.linalg.cholesky(gram(Q)))
            return times(Q, np.linalg.inv(again), Q), again @ R
    Q, R = np.linalg.qr(X.astype(G.dtype, copy=False))
    return Q, R


def triangle(stack: list[np.ndarray]) -> np.ndarray:
    """The R of a QR factorisation of the stacked rows."""
    return np.asarray(np.linalg.qr(np.vstack(stack), mode="r"))


def leading_left_vectors(X: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` orthonormal columns, the leading left singular vectors of X; and all its singular values.

    Where X has fewer, the columns are completed arbitrarily.
    """
    return leading_triplets(X, count)[:2]


def leading_triplets(X: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, and then the right singular vectors that go with the left ones."""
    wide = wide_dtype(X.dtype)
    if X.shape[1] < count:
        X = np.hstack([X, np.zeros((len(X), count - X.shape[1]), X.dtype)])
    tall = len(X) > X.shape[1]
    squares, V = _gram_spectrum(X if tall else adjoint(X))
    squares, V = squares[::-1], V[:, ::-1][:, :count]
    if squares[count - 1] > 1e-10 * squares[0]:
        values = np.sqrt(squares.clip(min=0))
        if not tall:
            return np.ascontiguousarray(V), values, adjoint(X) @ (V / values[:count])
        U = times(X, (V / values[:count]).astype(X.dtype), np.empty((len(X), count), wide))
        orthonormal = X.dtype == wide and squares[count - 1] > 1e-2 * squares[0]
        return U if orthonormal else thin_qr(U, out=U)[0], values, V
    # The Gram matrix has lost the small singular values to rounding.
    U, values, Vh = svd(X.astype(wide), full_matrices=False)
    return np.ascontiguousarray(U[:, :count]), values, adjoint(Vh[:count])


def fix_signs(Z: np.ndarray) -> np.ndarray:
    """The unit factors that make the largest entry of each column of Z real and positive."""

    def of(rows: np.ndarray) -> np.ndarray:
        return rows[np.abs(rows).argmax(axis=0), np.arange(Z.shape[1])]  # type: ignore[no-any-return]

    largest = of(np.array([of(Z[i : i + 4096]) for i in range(0, len(Z), 4096)]))  # Z may fill the memory
    return largest.conj() / np.abs(largest)
