"""The least time that a job of benchmarks/jobs.py could take: seconds for one decode, and for the arithmetic.

Both are measured on two threads, as the best of several runs.
"""

import functools
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zarr
import zstandard
from harness import blas_threads

from dask_schatten._kernels.blocks import sparse_block
from dask_schatten._kernels.products import Products

_PIECE = 2**20


def _on_two_cores(work, runs=2):
    """Seconds for `work(0)` beside `work(1)`."""
    laps = []
    with ThreadPoolExecutor(2) as pool, blas_threads(1):
        for _ in range(runs):
            started = time.perf_counter()
            list(pool.map(work, (0, 1)))
            laps.append(time.perf_counter() - started)
    return min(laps)


@functools.cache
def dense_rate():
    """Flops a second, in float32 products of square matrices."""
    A, out = np.ones((2000, 2000), np.float32), np.ones((2, 2000, 2000), np.float32)
    return 4 * 2000**3 / _on_two_cores(lambda half: np.matmul(A, A, out=out[half]), 5)


@functools.cache
def sparse_rate():
    """Flops a second, for Aᵀ(A·R) in float32 with an R that stays in the cache. Our kernel is the fastest we know."""
    A = sp.random_array((20_000, 1000), density=0.1, format="csr", dtype=np.float32, rng=0)
    block, out = (
        sparse_block(0, A.data, A.indices, A.indptr, 1000, A.dtype),
        np.zeros((2, 20_000, 32), np.float32),
    )
    products = [Products(np.ones((1000, 32), np.float32), None, fused=True) for _ in out]
    return 8 * A.nnz * 32 / _on_two_cores(lambda half: products[half].multiply(block, out[half]), 15)


def _read(path, use=lambda piece: None, size=_PIECE):
    def work(half):
        piece = np.zeros(size, np.uint8)
        with open(path, "rb", buffering=0) as file:
            for offset in range(half * size, os.path.getsize(path), 2 * size):
                os.preadv(file.fileno(), [piece], offset)
                use(piece)

    return _on_two_cores(work)


def _unzstd(path):
    """Piece by piece into one small buffer, so that no time goes to fresh memory."""
    chunks = sorted(Path(path).glob("c/*/*"))

    def work(half):
        piece, decoder = bytearray(_PIECE), zstandard.ZstdDecompressor()
        for chunk in chunks[half::2]:
            with decoder.stream_reader(chunk.open("rb")) as stream:
                while stream.readinto(piece):
                    pass

    return _on_two_cores(work)


def _krylov(entries, columns, k):
    """Flops to take `columns` vectors through AᵀA, and then for one product with k."""
    return entries * (4 * columns + 2 * k)


def _gram(m, n, k):
    short = min(m, n)
    return m * n * short + 4 / 3 * short**3 + 2 * m * n * k


def cells(path, k):
    import h5py

    with h5py.File(path) as file:
        entries = np.count_nonzero(file["var/highly_variable"][:][file["X/indices"][:]])
    return _read(path), _krylov(entries, 192, k) / sparse_rate()


def embeddings(path, k):
    return _unzstd(path), _gram(*zarr.open_array(path, mode="r").shape, k) / dense_rate()


def field(path, k):
    return _unzstd(path), _krylov(zarr.open_array(path, mode="r").size, 80, k) / dense_rate()


def genotypes(path, k):
    table = np.ones((256, 4), np.float32).view(np.complex128).ravel()  # four calls for each byte
    decode = _read(path, lambda piece: table.take(piece, mode="wrap"), 2**15)
    return decode, _krylov(4 * os.path.getsize(path), 64, k) / dense_rate()


def pbmc68k(A, k):
    return 0, _gram(*A.shape, k) / dense_rate()


def kos(A, k):
    return 0, _krylov(A.nnz, 112, k) / sparse_rate()


def columns(path, k):
    import h5py

    with h5py.File(path) as file:
        entries = len(file["X/data"])
    return _read(path), _krylov(entries, 64, k) / sparse_rate()
