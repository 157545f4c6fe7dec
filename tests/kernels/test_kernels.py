"""The compiled kernels and the streaming reader, against SciPy and zarr."""

import os
import subprocess
import sys
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given
from hypothesis import strategies as st
from matrices import power_law
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._kernels import compiled, compiled_gram
from dask_schatten._kernels.arrays import Buffer
from dask_schatten._kernels.blocks import Rows, dense_block, sparse_block
from dask_schatten._kernels.embeddings import GroupedSigns
from dask_schatten._kernels.products import Products
from dask_schatten._passes import layout
from dask_schatten._storage.location import Location
from dask_schatten._storage.rows import open_rows, streaming_layout


def block_of(A, start=0):
    return sparse_block(start, A.data, A.indices, A.indptr, A.shape[1], A.dtype)


def check_products(m, n, width, dtype, seed):
    random = np.random.default_rng(seed)
    rows = np.sort(random.integers(m, size=random.integers(0, 5 * m)))  # unsorted columns, with repeats
    data, columns = random.standard_normal(len(rows)).astype(dtype), random.integers(n, size=len(rows))
    A = sp.csr_array((data, columns, np.searchsorted(rows, np.arange(m + 1))), shape=(m, n))
    R, C = random.standard_normal((n, width)).astype(dtype), np.empty((m, width), dtype)
    fused = Products(R, None, fused=True)
    fused.multiply(block_of(A), C)
    np.testing.assert_allclose(C, A @ R, atol=100 * np.finfo(dtype).eps)
    expected = A.T.astype(float) @ C
    np.testing.assert_allclose(fused.adjoint_product(), expected, atol=1e4 * np.finfo(dtype).eps)


@given(
    st.integers(1, 60),
    st.integers(1, 60),
    st.integers(1, 140),
    st.sampled_from(["f4", "f8"]),
    st.integers(0, 99),
)
def test_sparse_products_equal_scipy(m, n, width, dtype, seed):
    check_products(m, n, width, dtype, seed)


def check_dense_products(m, n, width, dtype, seed):
    random = np.random.default_rng(seed)
    A, R, offset = (random.standard_normal(shape).astype(dtype) for shape in ((m, n), (n, width), width))
    fused, C, eps = (
        Products(R, offset, fused=True, compiled=True),
        np.full((m, width), np.nan, dtype),
        np.finfo(dtype).eps,
    )
    for rows in slice(0, m // 3), slice(m // 3, m):
        if len(A[rows]):
            fused.multiply(dense_block(0, A[rows], A.dtype), C[rows])
    np.testing.assert_allclose(C, A.astype(float) @ R - offset, rtol=0, atol=8 * eps * (n + 1))
    np.testing.assert_allclose(
        fused.adjoint_product(), A.T.astype(float) @ C, rtol=0, atol=16 * eps * m * (n + 1) ** 0.5
    )


@given(
    st.integers(1, 400),
    st.integers(1, 40) | st.integers(1020, 1030),
    st.integers(1, 140),
    st.sampled_from(["f4", "f8"]),
    st.integers(0, 99),
)
def test_dense_products_equal_numpy(m, n, width, dtype, seed):
    for features in set(), {"avx512f"}:  # both shapes of tile run on any CPU
        with mock.patch.object(compiled, "_features", return_value=features):
            check_dense_products(m, n, width, dtype, seed)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_large_dense_jobs_use_the_compiled_loops_and_get_the_same_factors(monkeypatch, dtype):
    A, options, calls = power_law().astype(dtype) + 3, {"method": "sketch", "center": True, "eps": 1e-3}, []
    expected, scatter = ds.low_rank(A, 4, **options), compiled.dense_scatter
    monkeypatch.setattr(layout, "_COMPILE_ABOVE", 0)
    monkeypatch.setattr(compiled, "suits_dense", lambda: True)
    monkeypatch.setattr(compiled, "dense_scatter", lambda *arguments: calls.append(1) or scatter(*arguments))
    assert_same_factors(ds.low_rank(A, 4, **options), expected, 1e-5 if dtype == "f4" else 1e-8)
    assert bool(calls) == (dtype != "c16")


@given(st.integers(1, 200), st.integers(1, 140), st.integers(0, 99))
def test_the_dense_gram_matrix_equals_numpy(m, n, seed):
    A = np.random.default_rng(seed).standard_normal((m, n), np.float32)
    half, buffer = np.zeros((n, n)), Buffer()
    buffer.take((200, 200), np.float32)[...] = np.nan
    for rows in np.array_split(A, 2):
        compiled_gram.add_half_gram(rows, half, buffer)
    np.testing.assert_allclose(half + half.T, A.T.astype(float) @ A, rtol=0, atol=1e-6 * (m + 8))


def test_a_job_with_the_compiled_gram_matrix(monkeypatch):
    A = np.random.default_rng(0).standard_normal((1500, 333), np.float32) / np.arange(1, 334, dtype="f4") + 3
    add = mock.Mock(wraps=compiled_gram.add_half_gram)
    monkeypatch.setattr(layout, "_COMPILE_ABOVE", 0)
    monkeypatch.setattr(compiled, "_features", lambda: {"avx2", "fma", "avx512f"})
    monkeypatch.setattr(compiled_gram, "add_half_gram", add)
    result = ds.low_rank(A, 5, method="exact", center=True)
    assert add.called and result.passes == 2
    exact = np.linalg.svd(A - A.mean(axis=0, dtype=float), compute_uv=False)
    np.testing.assert_allclose(result.singular_values, exact[:5], rtol=1e-5)


def test_kernels_on_a_cpu_without_vector_extensions(tmp_path):
    script = (
        "from kernels.test_kernels import check_products as c; c(50, 40, 48, 'f4', 1); c(50, 40, 8, 'f8', 1)"
    )
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=os.path.dirname(os.path.dirname(__file__)),
        env=os.environ | environment,
        check=True,
    )
    assert list(tmp_path.rglob("*gather*.nbc"))


def test_kernels_release_the_gil():
    names = "gather", "scatter", "inspect", "dense_times", "dense_scatter"
    assert all(getattr(compiled, name).targetoptions["nogil"] for name in names)


@given(st.integers(0, 2**40), st.integers(1, 199), st.sampled_from([16, 48, 128]))
def test_the_sketch_is_the_same_dense_or_sparse_however_cut(start, cut, rows):
    A, S = sp.random_array((200, 30), density=0.2, rng=0, format="csr"), GroupedSigns(rows, seed=3)
    matrix = S.apply([dense_block(start, np.eye(200), A.dtype)], Rows(0, 0, 200, A.dtype))[0].T
    sketch, ones = S.apply(
        [block_of(A[cut:], start + cut), block_of(A[:cut], start)], Rows(0, 0, 30, A.dtype)
    )
    dense, _ = S.apply([dense_block(start, A.toarray(), A.dtype)], Rows(0, 0, 30, A.dtype, compiled=True))
    np.testing.assert_allclose(dense, sketch, atol=1e-12)
    np.testing.assert_allclose(sketch.T, matrix @ A, atol=1e-12)
    np.testing.assert_allclose(ones, matrix.sum(axis=1), atol=1e-12)
    assert np.sum(matrix**2) == pytest.approx(200, rel=0.1)


@given(st.integers(1, 40), st.sampled_from([16, 32, 48, 128]), st.sampled_from(["f4", "f8", "c16"]))
def test_a_task_of_one_sparse_block_gives_the_same_sketch(n, rows, dtype):
    A, S = (
        sp.random_array((200, n), density=0.3, rng=n, format="csr", dtype=dtype),
        GroupedSigns(rows, seed=3),
    )
    task = Rows(7, 207, n, A.dtype)
    whole, _ = S.apply([block_of(A, 7)], task)
    parts, _ = S.apply([block_of(A[:50], 7), dense_block(57, A[50:].toarray(), A.dtype)], task)
    np.testing.assert_allclose(whole, parts, atol=50 * np.finfo(dtype).eps, strict=True)
    assert whole.any()


@pytest.mark.parametrize("kinds", ["sd", "ds", "sds", "dsd"])
@pytest.mark.parametrize("rows", [1000, 1024, 2048, 2500])
def test_products_of_dense_and_sparse_blocks_in_turn(kinds, rows):
    random = np.random.default_rng(rows)
    A, R = random.random((len(kinds), rows, 9), np.float32), random.random((9, 40), np.float32)
    fused, C = Products(R, None, fused=True), np.empty((len(kinds), rows, 40), np.float32)
    for kind, part, out in zip(kinds, A, C, strict=True):
        fused.multiply(block_of(sp.csr_array(part)) if kind == "s" else dense_block(0, part, A.dtype), out)
    A = A.reshape(-1, 9).astype(float)
    np.testing.assert_allclose(fused.adjoint_product(), A.T @ (A @ R), rtol=1e-5)


@given(
    shape=st.lists(st.integers(1, 40), min_size=1, max_size=2),
    chunks=st.tuples(st.integers(1, 50), st.integers(3, 50)),
    dtype=st.sampled_from(["<f4", ">f8", "i2", ">u4", "?", "c8"]),
    options=st.sampled_from(
        [
            {},
            {"compressors": None},
            {"zarr_format": 2},
            {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
            {"serializer": zarr.codecs.BytesCodec(endian="big"), "fill_value": 1},
        ]
    ),
    seed=st.integers(0, 99),
)
def test_streaming_equals_zarr(tmp_path_factory, shape, chunks, dtype, options, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("array")
    array = zarr.create_array(
        str(path), shape=tuple(shape), chunks=chunks[: len(shape)], dtype=dtype, **options
    )
    array[: shape[0] // 2] = random.integers(0, 99, (shape[0] // 2, *shape[1:]))  # the rest is missing
    assert streaming_layout(array, Location.of(path)) is not None
    cuts = np.sort(random.integers(0, shape[0] + 1, 4)).tolist()
    with closing(open_rows(Location.of(path), strict=False)) as reader:
        for start, stop in [cuts[:2], cuts[1:3], (cuts[3], shape[0]), (0, cuts[2]), cuts[1:3]]:
            np.testing.assert_array_equal(reader.read(start, stop, Buffer()), array[start:stop])


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "order": "F"},
        {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
        {"compressors": [zarr.codecs.ZstdCodec(), zarr.codecs.Crc32cCodec()]},
        {"shards": (8, 8)},
    ],
)
def test_other_layouts_fall_back_to_zarr(tmp_path, options):
    values = np.arange(90.0).reshape(10, 9)
    array = zarr.create_array(str(tmp_path), data=values, chunks=(4, 4), **options)
    assert streaming_layout(array, Location.of(tmp_path)) is None
    np.testing.assert_array_equal(open_rows(Location.of(tmp_path), strict=True).read(1, 10), values[1:])


@pytest.mark.parametrize("shuffled", [False, True])
def test_long_sparse_rows_are_multiplied_in_bands(shuffled, monkeypatch):
    from dask_schatten._kernels import compiled_long
    from dask_schatten._kernels.blocks import SparseBlock

    monkeypatch.setattr(compiled_long, "_BAND_BYTES", 2**13)
    monkeypatch.setattr(compiled_long, "_LEAST_WIDTH", 1)
    random = np.random.default_rng(0)
    A = sp.csr_array(
        random.standard_normal((30, 3001)) * (random.random((30, 3001)) < np.linspace(0, 2, 30)[:, None])
    )
    A = A[:, random.permutation(3001)] if shuffled else A
    R, C = random.standard_normal((3001, 16)), np.empty((30, 16))
    assert compiled_long.band_width(R, A.nnz / 30) and A.has_sorted_indices != shuffled
    products = Products(R, None, True)
    products.multiply(SparseBlock.of(0, A), C)
    np.testing.assert_allclose(C, A @ R, atol=1e-11)
    np.testing.assert_allclose(products.adjoint_product(), A.T @ (A @ R), atol=1e-9)
