"""The independent judge: LAPACK's SVD, in double precision, on the factors as returned."""

import numpy as np
import scipy.sparse as sp


def dense(A):
    A = A.toarray() if sp.issparse(A) else np.asarray(A)
    return A.astype(np.result_type(A.dtype, np.float64))


def standardised(A, center=True, scale=False):
    A = dense(A)
    spread = (A - A[0]).std(axis=0)
    if center:
        A = A - A[0]
        A = A - A.mean(axis=0)
    return A / np.where(spread > 0, spread, 1) if scale else A


def singular_values(A):
    return np.linalg.svd(dense(A), compute_uv=False)


def product(result):
    return dense(result.Y.compute()) @ dense(result.Z).conj().T


def norm(values, p):
    top = values.max(initial=0)
    return top * np.linalg.norm(values / top, p) if top else 0.0


def true_excess(A, result, p=None, loss=None):
    """error / optimum − 1, in the result's own norm or loss unless another is given."""
    error, optimum = singular_values(dense(A) - product(result)), singular_values(A)[result.k :]
    loss = loss or (result.loss if p is None else None)
    if loss is not None:
        return loss(error).sum() / loss(optimum).sum() - 1
    return norm(error, p or result.p) / norm(optimum, p or result.p) - 1


def assert_same_factors(a, b, tolerance=1e-8):
    np.testing.assert_allclose(a.Z, b.Z, atol=tolerance, rtol=0)
    np.testing.assert_allclose(a.Y.compute(), b.Y.compute(), atol=tolerance * b.singular_values[0], rtol=0)
    np.testing.assert_allclose(
        a.singular_values, b.singular_values, atol=tolerance * b.singular_values[0], rtol=0
    )
