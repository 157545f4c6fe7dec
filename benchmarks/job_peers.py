"""The other tools in benchmarks/jobs.py, from the input to the scores, the components and the variances.

A tool has ladders of settings, each in order of rising cost. The large libraries are imported late, since spawned
workers import this module, and they would count against each one's memory.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import zarr
from harness import blas_threads
from peers import ladder


def _scanpy(adata, k, svd_solver, persist=False):
    import scanpy as sc

    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    adata = adata[:, adata.var["highly_variable"]].copy()
    if persist:
        adata.X = adata.X.persist()
    sc.pp.pca(adata, k, svd_solver=svd_solver)
    return np.asarray(adata.obsm["X_pca"]), adata.varm["PCs"].T, adata.uns["pca"]["variance"]


def scanpy_in_memory(path, k, svd_solver):
    import anndata

    return _scanpy(anndata.read_h5ad(path), k, svd_solver)


def scanpy_on_dask(path, k, rows):
    import anndata
    import h5py

    with h5py.File(path) as file:
        tables = {name: anndata.io.read_elem(file[name]) for name in ("obs", "var")}
        X = anndata.experimental.read_elem_lazy(file["X"], chunks=(rows, len(tables["var"])))
    return _scanpy(anndata.AnnData(X, **tables), k, "covariance_eigh", persist=True)


def _pca(X, k, **options):
    from sklearn import config_context
    from sklearn.decomposition import PCA

    model = PCA(k, random_state=0, **options)
    with config_context(assume_finite=True):
        return model.fit_transform(X), model.components_, model.explained_variance_


def _loaded(path, centre=True):
    X = zarr.open_array(path, mode="r")[...]
    if centre:
        X -= X.mean(axis=0)
    return X


def _leading(gram, k):
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - k, len(gram) - 1))
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1], np.float32)


def covariance_eigh(path, k, centre_first):
    return _pca(_loaded(path, centre_first), k, svd_solver="covariance_eigh", copy=False)


def _moments(block, shift):
    block = block if shift is None else block - shift
    return (block.T @ block).astype(float), (np.ones(len(block), block.dtype) @ block).astype(float)


def gram_on_dask(path, k, persist, shifted):
    """NumPy takes each block's Gram matrix by syrk, in float32. They are summed in double precision."""
    A = da.from_zarr(path).persist() if persist else da.from_zarr(path)
    shift = A.blocks[0].mean(axis=0).compute() if shifted else None
    parts = [dask.delayed(_moments)(block, shift) for block in A.to_delayed().ravel()]
    add = dask.delayed(lambda *pairs: tuple(map(sum, zip(*pairs, strict=True))))
    gram, sums = add(*(add(*parts[i : i + 8]) for i in range(0, len(parts), 8))).compute()
    values, Z = _leading(gram - np.outer(sums, sums / len(A)), k)
    origin = ((sums / len(A) + (shift if shifted else 0)) @ Z).astype(np.float32)
    scores = A.map_blocks(lambda block: block @ Z - origin, chunks=(A.chunks[0], (k,)), dtype=A.dtype)
    return scores.compute(), Z.T, values / (len(A) - 1)


def gram_of_rows(path, k):
    X = _loaded(path)
    values, U = _leading(X @ X.T, k)  # by syrk, in float32
    return U * np.sqrt(values), (U / np.sqrt(values)).T @ X, values / (len(X) - 1)


def randomized(path, k, **options):
    """What `PCA(svd_solver="randomized")` calls, without its sweeps for the total variance."""
    from sklearn import config_context
    from sklearn.utils.extmath import randomized_svd

    with config_context(assume_finite=True):
        u, s, vh = randomized_svd(_loaded(path), k, random_state=0, flip_sign=False, **options)
    return u * s, vh, s**2 / (len(u) - 1)


def svd_compressed(path, k, **options):
    """On the transpose, in chunks of whole columns. As stored, each chunk of 24 rows would yield an n-row array."""
    A = da.from_zarr(path).rechunk((-1, 25_000))
    A = A.map_blocks(lambda block: block - block.mean(axis=0), dtype=A.dtype).persist()
    v, s, uh = dask.compute(*da.linalg.svd_compressed(A.T, k, seed=0, coerce_signs=False, **options))
    return uh.T * s, v.T, s**2 / (len(A) - 1)


def plink2(path, k):
    """It is not asked for the components, which would cost it more. Its eigenvalues are s² / n."""
    stem = Path(path).with_suffix("")
    free = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    with tempfile.TemporaryDirectory() as scratch:
        options = f"--pca {k} approx --threads 2 --seed 0 --memory 8000 --silent".split()
        subprocess.run(["plink2", "--bfile", stem, "--out", f"{scratch}/pca", *options], env=free, check=True)
        U = np.loadtxt(f"{scratch}/pca.eigenvec", usecols=range(2, 2 + k))
        squares = np.loadtxt(f"{scratch}/pca.eigenval") * stem.with_suffix(".bim").read_bytes().count(b"\n")
    return U * np.sqrt(squares), None, squares / (len(U) - 1)


def arpack(A, k, dtype, threads, tol):
    with blas_threads(threads):
        return _pca(A.astype(dtype, copy=False), k, svd_solver="arpack", tol=tol)


CELLS = {
    "scanpy in memory": [[partial(scanpy_in_memory, svd_solver=s)] for s in ("arpack", "covariance_eigh")],
    "scanpy on Dask": [[partial(scanpy_on_dask, rows=rows)] for rows in (5000, 25_000)],
}
EMBEDDINGS = {
    "scikit-learn `covariance_eigh`": [ladder(covariance_eigh, "centre_first", (False, True))],
    "float32 Gram matrix on Dask": [
        ladder(gram_on_dask, "shifted", (False, True), persist=persist) for persist in (True, False)
    ],
}
FIELD = {
    "Gram matrix of the rows in NumPy": [[partial(gram_of_rows)]],
    "scikit-learn `randomized_svd`": [
        ladder(randomized, "n_oversamples", (76, 92, 108, 140), n_iter=1),
        ladder(randomized, "n_oversamples", (20, 28, 36, 44, 60), n_iter=2),
        ladder(randomized, "n_oversamples", (4, 12, 20, 28), n_iter=3),
    ],
    "`svd_compressed`": [ladder(svd_compressed, "n_oversamples", (28, 44, 60), n_power_iter=2)],
}
GENOTYPES = {"plink2 `--pca approx`": [[partial(plink2)]]}
SMALL = {
    "scikit-learn `PCA`, ARPACK": [
        ladder(arpack, "tol", (1, 0.3, 0.2, 0.1, 0.03, 0.01, 0), dtype=dtype, threads=threads)
        for dtype in ("float32", "float64")
        for threads in (1, 2)
    ]
}
