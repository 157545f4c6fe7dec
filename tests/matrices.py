"""Test matrices with a known spectrum, and ways to store them."""

import numpy as np
import scipy.sparse as sp
import zarr


def with_spectrum(values, m, seed=0, dtype=np.float64):
    """An m × len(values) matrix with these singular values and random singular vectors."""
    random, n = np.random.default_rng(seed), len(values)

    def orthonormal(rows):
        X = random.standard_normal((rows, n))
        if np.dtype(dtype).kind == "c":
            X = X + 1j * random.standard_normal((rows, n))
        return np.linalg.qr(X)[0]

    return ((orthonormal(m) * values) @ orthonormal(n).conj().T).astype(dtype)


def power_law(m=900, n=200, seed=0, dtype=np.float64):
    return with_spectrum(1 / np.arange(1, n + 1), m, seed, dtype)


def counts(m=1200, n=300, density=0.05, seed=0, dtype=np.float64):
    """Sparse counts whose columns differ in weight, so that the spectrum decays."""
    random = np.random.default_rng(seed)
    A = sp.random_array(
        (m, n), density=density, rng=random, data_sampler=lambda size: random.integers(1, 6, size)
    )
    return (A @ sp.diags_array(np.ceil(40 / np.arange(1, n + 1)))).tocsr().astype(dtype)


def store_dense(path, A, chunks=(128, 64), **options):
    zarr.create_array(str(path), shape=A.shape, dtype=A.dtype, chunks=chunks, **options)[...] = A
    return str(path)


def store_sparse(path, A, chunk=1000, **options):
    """CSR or CSC, whichever A is, in AnnData's encoding, with its arrays exactly as they are."""
    attributes = {"encoding-type": f"{A.format}_matrix", "encoding-version": "0.1.0", "shape": list(A.shape)}
    group = zarr.create_group(str(path), attributes=attributes, zarr_format=options.pop("zarr_format", 3))
    for name in ("data", "indices", "indptr"):
        values = getattr(A, name)
        group.create_array(name, shape=values.shape, dtype=values.dtype, chunks=(chunk,), **options)[...] = (
            values
        )
    return str(path)
