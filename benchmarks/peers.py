"""The other tools, from a path to Y and Z. Each has ladders of settings in order of rising cost."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import zarr
from workloads import load_sparse


def _dask_array(path, persist):
    return da.from_zarr(path).persist() if persist else da.from_zarr(path)


def svd_compressed(path, k, persist=False, **options):
    u, s, vh = dask.compute(*da.linalg.svd_compressed(_dask_array(path, persist), k, seed=0, **options))
    return u * s, vh.T


def dask_svd(path, k):
    u, s, vh = da.linalg.svd(da.from_zarr(path))
    u, s, vh = dask.compute(u[:, :k], s[:k], vh[:k])
    return u * s, vh.T


def dask_ml(path, k, n_iter):
    from dask_ml.decomposition import TruncatedSVD

    model = TruncatedSVD(k, algorithm="randomized", n_iter=n_iter, random_state=0)
    return model.fit_transform(_dask_array(path, True)).compute(), model.components_.T


def gram(path, k, persist):
    A = _dask_array(path, persist)
    n = A.shape[1]
    parts = [dask.delayed(lambda block: block.T @ block)(block) for block in A.to_delayed().ravel()]
    G = da.stack([da.from_delayed(part, (n, n), A.dtype) for part in parts]).sum(axis=0).compute()
    Z = scipy.linalg.eigh(G, subset_by_index=(n - k, n - 1))[1]
    return A.map_blocks(np.matmul, Z, chunks=(A.chunks[0], (k,)), dtype=A.dtype).compute(), Z


def load(path):
    if not isinstance(path, str):
        return path
    node = zarr.open(path, mode="r")
    return node[...] if isinstance(node, zarr.Array) else load_sparse(path)


def scikit_learn(path, k, **options):
    # Not at the top: spawned workers import this module, and it would take 100 MB of each one's limit.
    from sklearn.utils.extmath import randomized_svd

    u, s, vh = randomized_svd(load(path), k, random_state=0, **options)
    return u * s, vh.T


def svds(path, k, **options):
    u, s, vh = scipy.sparse.linalg.svds(load(path), k, rng=0, **options)
    return u * s, vh.T


def ladder(function, name, values, **fixed):
    return [partial(function, **fixed, **{name: value}) for value in values]


def on_dask(persist):
    def compressed(passes, oversamples, iterator):
        fixed = {"n_power_iter": passes, "iterator": iterator, "persist": persist}
        return ladder(svd_compressed, "n_oversamples", oversamples, **fixed)

    ladders = [
        compressed(1, (10, 20, 30, 50), "power"),
        compressed(1, (10, 20, 30, 50), "QR"),
        compressed(2, (10, 30), "QR"),
    ]
    return {"dask svd_compressed": ladders, "Gram matrix on Dask": [[partial(gram, persist=persist)]]}


DENSE = {
    **on_dask(persist=True),
    "dask svd": [[partial(dask_svd)]],
    "dask-ml": [ladder(dask_ml, "n_iter", (1, 2, 3))],
    "scikit-learn": [
        ladder(scikit_learn, "n_oversamples", (10, 20, 25, 30, 50), n_iter=1),
        ladder(scikit_learn, "n_oversamples", (4, 10), n_iter=2),
    ],
    "SciPy ARPACK": [ladder(svds, "tol", (1, 0.3, 0.1, 0.01))],
    "SciPy PROPACK": [ladder(svds, "tol", (1, 0.3, 0.1, 0.01), solver="propack")],
}
OUT_OF_CORE = on_dask(persist=False)
SPARSE = {
    "scikit-learn": [
        ladder(scikit_learn, "n_iter", (1, 2, 3, 4), n_oversamples=10),
        ladder(scikit_learn, "n_iter", (1, 2, 3), n_oversamples=25),
        ladder(scikit_learn, "n_iter", (1, 2), n_oversamples=44),
    ],
    "SciPy ARPACK": [ladder(svds, "tol", (0.3, 0.1, 0.05, 0.03, 0.01))],
    "SciPy PROPACK": [ladder(svds, "tol", (0.3, 0.1, 0.05, 0.03, 0.01), solver="propack")],
}
