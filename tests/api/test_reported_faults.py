"""Inputs on which users of other tools have reported a fault. Each test names the report."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose
from oracle import assert_same_factors, product, singular_values, standardised, true_excess

import dask_schatten as ds

methods = pytest.mark.parametrize("method", ["sketch", "exact"])


def decaying(m=400, n=90, seed=0, density=1.0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)) * 0.9 ** np.arange(n) * (rng.random((m, n)) < density)


def test_memory_is_independent_of_the_rows(tmp_path):
    """dask#3419, on 500,000 × 6,400 in chunks of 1,000 rows: planned at that size, and run at a smaller one."""

    def store(m, n):
        path = tmp_path / f"{m}x{n}"
        array = zarr.create_array(path, shape=(m, n), chunks=(1000, n), dtype="f4", fill_value=1)
        array[:1000, :90] = decaying(1000)
        return path

    pool = {"workers": 2, "memory_limit": "1GB", "out": tmp_path / "out"}
    small, large = (ds.plan(store(m, 6400), 10, **pool) for m in (500_000, 5_000_000))
    assert large.worker_memory < 1.05 * small.worker_memory < 10**9

    def peak(m):
        path = store(m, 1600)
        with dask.config.set({"schatten.memory-limit": "64GB", "num_workers": 1}):
            tracemalloc.start()
            try:
                ds.low_rank(da.from_zarr(path), 2, eps=0.5, out=tmp_path / f"out{m}")
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    peak(1000)  # imports and compiles
    assert peak(60_000) - peak(20_000) < 40_000 * 1600 * 4 / 10


@methods
@pytest.mark.parametrize("block", [sp.csr_matrix, sp.csc_matrix])
def test_dask_array_with_sparse_chunks(block, method):
    """dask#5202"""
    A = decaying(density=0.3)
    X = da.from_array(A, chunks=(150, 40)).map_blocks(block)
    assert_same_factors(ds.low_rank(X, 5, method=method), ds.low_rank(A, 5, method=method))


@methods
def test_unsorted_indices(method):
    """rapids-singlecell#566"""
    A = sp.csr_array(decaying(density=0.3))
    order = np.lexsort((np.random.default_rng(0).random(A.nnz), A.tocoo().row))
    X = sp.csr_array((A.data[order], A.indices[order], A.indptr), A.shape)
    assert_same_factors(*(ds.low_rank(M, 5, method=method, center=True) for M in (X, A)))
    assert (X.indices == A.indices[order]).all() and not X.has_sorted_indices


@methods
def test_square_chunks(method):
    """dask#5368"""
    A = decaying(10, 10)
    assert true_excess(A, ds.low_rank(da.from_array(A, chunks=5), 3, method=method)) < 1e-10


@methods
def test_unknown_chunk_sizes(method, small_tasks):
    """dask#3699"""
    A = decaying(1500)
    X = da.from_array(A, chunks=(50, 90))
    assert_same_factors(*(ds.low_rank(M[M[:, 0] > 0], 5, method=method) for M in (X, A)))


@methods
def test_full_rank_of_a_wide_matrix(method):
    """dask#6620"""
    A = decaying(10, 20)
    assert_allclose(product(ds.low_rank(da.from_array(A, chunks=(10, 5)), 10, method=method)), A, atol=1e-12)


@methods
def test_rank_below_k(method):
    """irlba#26"""
    A = decaying(400, 3) @ decaying(3, 90, seed=1)
    result = ds.low_rank(A, 8, method=method)
    assert_allclose(result.singular_values[:3], singular_values(A)[:3])
    assert not result.singular_values[3:].any()
    assert_allclose(result.Z.T @ result.Z, np.eye(8), atol=1e-12)
    assert_allclose(product(result), A, atol=1e-10)


@methods
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, da.from_array])
def test_float32_is_not_promoted(form, method):
    """dask#2849"""
    result = ds.low_rank(form(decaying().astype(np.float32)), 5, method=method, center=True)
    assert {x.dtype for x in (result.Y, result.Y.compute(), result.Z, result.singular_values)} == {
        np.dtype("f4")
    }


@methods
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_float32_far_from_the_origin(form, method):
    """faiss#773"""
    A = (decaying() + 10_000).astype(np.float32)
    single, double = (ds.low_rank(form(X), 5, method=method, center=True) for X in (A, A.astype(float)))
    assert_same_factors(single, double, 1e-4)
    assert true_excess(standardised(A), single) < 0.01


@methods
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array, lambda A: da.from_array(A, chunks=(150, 40))])
def test_one_nan(form, method, small_tasks):
    """dask#6822"""
    A = decaying()
    A[317, 61] = np.nan
    with pytest.raises(ValueError, match="NaN at row 317, column 61"):
        ds.low_rank(form(A), 5, method=method)


@methods
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_complex(form, method):
    """dask#7639"""
    A = (decaying() + 1j * decaying(seed=1)) @ np.fft.fft(np.eye(90), norm="ortho")
    result = ds.low_rank(form(A), 5, method=method, eps=1e-6)
    assert true_excess(A, result) < 1e-6
    assert_allclose(result.Z.conj().T @ result.Z, np.eye(5), atol=1e-12)


@methods
def test_chunking_and_cores_change_nothing(method, client, small_tasks):
    """dask#6599, scanpy#1187"""
    A = decaying()
    with dask.config.set(num_workers=1):
        expected = ds.low_rank(A, 5, method=method)
    with dask.config.set(num_workers=3):
        assert_same_factors(ds.low_rank(da.from_array(A, chunks=(37, 41)), 5, method=method), expected)
    result = ds.low_rank(da.from_array(A, chunks=(111, 90)), 5, method=method, client=client)
    with client.as_current():
        assert_same_factors(result, expected)


def test_a_job_too_large_is_refused_at_the_start(client, tmp_path):
    """dask-ml#985. The store has no chunks and is read strictly, so any read would fail in another way."""
    zarr.create_array(tmp_path / "A", shape=(10**6, 10**7), chunks=(10, 10**7), dtype="f8")
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ [GT]iB.* limit of 2.79 GiB"):
        ds.low_rank(ds.open_matrix(tmp_path / "A", strict=True), 200, client=client, out=tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["A"]
