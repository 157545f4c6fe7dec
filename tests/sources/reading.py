"""What the input tests share."""

import pickle
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest
from oracle import dense

import dask_schatten as ds
from dask_schatten._kernels.standardization import Standardization
from dask_schatten._passes.layout import group_pieces
from dask_schatten._passes.lazy import lazy_product
from dask_schatten._sources.base import ReadBudget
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


def blocks_of(source, budget=None, tasks=3):
    """The matrix, NaN and all, as so many tasks would read it."""
    budget = budget or ReadBudget(2**10, 2**9, 0, 2, gaps=True)
    rows = []
    for span in group_pieces(source.cuts(budget, None), tasks):
        opener = pickle.loads(pickle.dumps(source.opener(budget)))
        with closing(opener(*source.inputs(span.bounds[0], span.bounds[-1]))) as reader:
            for i, (start, stop) in enumerate(pairwise(span.bounds)):
                for block in reader.blocks(start, stop, i % 2 == 0):
                    assert block.start == sum(map(len, rows)) and block.dense().dtype == source.dtype
                    rows.append(block.dense().copy() if i % 2 == 0 else block.dense())
    return np.vstack(rows)


def assert_reads(source, A, budget=None):
    """Whichever way up it is."""
    flipped = source.transposed()
    for one, expected in (source, A), (flipped, A.T), (flipped.transposed(), A):
        assert one.shape == expected.shape
        np.testing.assert_array_equal(blocks_of(one, budget), expected)
    assert source.fingerprint() != flipped.fingerprint()
