"""Named matrices on which accuracy is measured, all at rank K.

The public ones are read from the folder named by DASK_SCHATTEN_DATA, and are None without it.
"""

import gzip
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

K = 10
ROWS, COLUMNS = 2000, 600


def _public(read, name):
    path = Path(os.environ.get("DASK_SCHATTEN_DATA", "data")) / name
    return read(path) if path.exists() else None


def _bag_of_words(path):
    with gzip.open(path, "rt") as file:
        m, n, _ = (int(next(file)) for _ in range(3))
        rows, columns, counts = np.loadtxt(file, dtype=np.int64).T
    return sp.csr_array((counts.astype(float), (rows - 1, columns - 1)), shape=(m, n))


def _matrix_market(path):
    return sp.csr_array(scipy.io.mmread(path), dtype=float)


def _pbmc(path):
    import zarr

    with warnings.catch_warnings(action="ignore"), zarr.storage.ZipStore(path, mode="r") as store:
        return zarr.open_group(store, mode="r", use_consolidated=False)["X"][...]


def with_spectrum(values, rows=ROWS, dtype=np.float64):
    random = np.random.default_rng(len(values))
    U, V = (np.linalg.qr(random.standard_normal((size, len(values))))[0] for size in (rows, len(values)))
    return ((U * values) @ V.T).astype(dtype)


def _above_ones(head, n):
    return np.concatenate([head, np.ones(n - len(head))])


def _heavy_rows(m, n):
    random = np.random.default_rng(1)
    A = random.standard_normal((m, n))
    A[random.choice(m, K + 5, replace=False)] *= np.geomspace(100, 4, K + 5)[:, None]
    return A


def synthetic(m=ROWS, n=COLUMNS):
    i = np.arange(1, n + 1)
    spectra = {
        "power law 1/i": 1 / i,
        "power law 1/sqrt(i)": i**-0.5,
        "geometric": 0.95**i,
        "low step": _above_ones(np.full(K, 1.3), n),
        "high step": _above_ones(np.full(K, 100.0), n),
        "weak k-th value": _above_ones([*np.geomspace(1000, 50, K - 1), 1.05], n),
        "cluster wider than the block": np.concatenate([np.linspace(5.5, 5, 45), i[45:] ** -0.2 * 3]),
        "repeated values": np.repeat(0.7 ** np.arange(n), 7)[:n] + 0.02,
        "condition 1e12": np.maximum(10.0 ** (-12 * (i - 1) / 24), 1e-12),
    }
    return {
        **{name: partial(with_spectrum, values, m) for name, values in spectra.items()},
        "flat (Gaussian)": lambda: np.random.default_rng(0).standard_normal((m, n)),
        "heavy rows": partial(_heavy_rows, m, n),
        "float32, 1/i^1.5": partial(with_spectrum, i**-1.5, m, np.float32),
    }


MATRICES = {
    "KOS": partial(_public, _bag_of_words, "bagofwords/docword.kos.txt.gz"),
    "bcsstk13": partial(_public, _matrix_market, "suitesparse/bcsstk13.mtx"),
    "jagmesh7": partial(_public, _matrix_market, "suitesparse/jagmesh7.mtx"),
    "illc1850": partial(_public, _matrix_market, "suitesparse/illc1850.mtx.gz"),
    "pbmc68k": partial(_public, _pbmc, "singlecell/10x_pbmc68k_reduced.zarr.zip"),
    "Cell Ranger v3": partial(_public, _matrix_market, "singlecell/10x_v3_mtx/matrix.mtx.gz"),
    **synthetic(),
}
