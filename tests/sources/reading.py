"""What the input tests share."""

import numpy as np
import pytest
from oracle import dense

import dask_schatten as ds
from dask_schatten._kernels.standardization import Standardization
from dask_schatten._passes.lazy import lazy_product
from dask_schatten._sources.opening import open_source


def sample(m=60, n=12, seed=0, density=0.5):
    """Small whole numbers, many of them zero, in columns of falling size."""
    rng = np.random.default_rng(seed)
    return rng.integers(1, 9, (m, n)) * (rng.random((m, n)) < density) * np.arange(n, 0, -1.0)


def read(A):
    """The matrix as the passes see it."""
    source = open_source(A)
    return lazy_product(source, Standardization(), np.eye(source.shape[1])).compute(scheduler="sync")


def assert_factorises(result, A, tolerance=1e-9):
    """The result is LAPACK's truncated SVD of A."""
    U, s, Vh = np.linalg.svd(dense(A), full_matrices=False)
    k = result.k
    np.testing.assert_allclose(result.singular_values, s[:k], atol=tolerance * s[0], rtol=0)
    product = result.Y.compute() @ result.Z.conj().T
    np.testing.assert_allclose(product, U[:, :k] * s[:k] @ Vh[:k], atol=tolerance * s[0], rtol=0)


def refusal(function, *arguments, **options):
    with pytest.raises(ds.SchattenError) as caught:
        function(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
