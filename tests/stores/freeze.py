"""How the samples in release-0.2.1.zip were made, by that release. They are never written again.

A later release that adds a format adds an archive of its own, with the same inputs:

    python tests/stores/freeze.py tests/stores/release-VERSION.zip
"""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

import dask_schatten as ds

METHODS = ("sketch", "exact", "li-woodruff", "countsketch")
JOB = {"k": 3, "p": 2, "eps": 1e-6, "method": "sketch", "center": True, "sizes": {"sketch_rows": 32}}


def matrix():
    """Whole numbers over 8, from no random generator, so that every machine makes the same bytes."""
    i, j = np.ogrid[1:121, 1:41]
    return (i * i * j * 31 + i * j * j * 17 + i * 7) % 97 * (64 // j) / 8 + 1000.0 * (j == 5)


def table():
    return pd.DataFrame(matrix()).add_prefix("g").rename(index="cell{}".format)


def field():
    values = matrix().reshape(120, 5, 8).astype("float32")
    values[:, 2, 3] = np.nan
    labels = {
        "time": pd.date_range("2001", periods=120, freq="MS"),
        "lat": np.arange(5.0),
        "lon": list("abcdefgh"),
    }
    return xr.DataArray(values, labels, ("time", "lat", "lon"))


def opened():
    """release-0.2.1-opened.pickle holds this."""
    A = matrix()[:12, :6]
    gaps = np.where(np.arange(6) == 2, np.nan, A)
    matrices = [ds.open_matrix(gaps, drop_missing=True), ds.open_matrix(A, columns=[0, 1, 3, 4, 5])]
    return matrices, {name: getattr(ds, name) for name in ds.__all__ if name != "__version__"}


def with_steps():
    """result-v2.zip holds `low_rank(with_steps(), 3, center=True, exact_y=True)`. It has every step that is stored."""
    rows = np.arange(120)
    counts = ds.open_matrix(table(), columns=np.arange(40) != 5).fill_missing().select(rows=rows[5:])
    weighted = counts.weight(1 + rows[5:] % 2, 1 + np.arange(40) % 3).tfidf().normalize_rows("median")
    bounded = weighted.log1p().sqrt().clip(0.1, 2).select(columns=slice(30, 2, -1)).standardize_genotypes()
    return bounded.regress_out(np.array(["a", "b"])[rows[5:] // 60]).standardize(max_value=2).binarize()


def _interrupt(stage, done, total):
    if stage.startswith("pass 3"):
        raise KeyboardInterrupt


def _write():
    A = matrix()
    for method in METHODS:
        ds.low_rank(A, 4, eps=0.5, method=method, center=True, seed=3, out=f"{method}.zarr")
    ds.low_rank(A, 4, loss=ds.Huber(50.0), scale=True, method="sketch", out="huber.zarr")
    sea = ds.open_matrix(field(), sample_dim="time", drop_missing=True)
    ds.low_rank(sea, 4, center=True, out="labelled.zarr")
    with contextlib.suppress(KeyboardInterrupt):
        ds.low_rank(A, **JOB, out="unfinished.zarr", resume=True, progress=_interrupt)

    np.save("A.npy", A)
    sp.save_npz("A.npz", sp.csr_array(A))
    for source, target in ("A.npy", "dense.zarr"), ("A.npz", "sparse.zarr"):
        subprocess.run([sys.executable, "-m", "dask_schatten", "convert", source, target], check=True)
        os.remove(source)

    objects = {
        "pca": ds.SchattenPCA(4, whiten=True).fit(table()),
        "pca-field": ds.SchattenPCA(4).fit(sea),
        "svd": ds.SchattenSVD(4).fit(sp.csr_array(A)),
        "result": ds.low_rank(A, 4, method="sketch", center=True, scale=True),
        "result-table": ds.low_rank(table(), 4, loss=ds.Tukey(900.0)),
        "result-field": ds.low_rank(sea, 4, center=True),
        "certificate": ds.certify(A, "exact.zarr"),
        "norm": ds.schatten_norm(A, 1),
        "plan": ds.plan(A, 4, workers=2, memory_limit="2GB"),
    }
    for name, value in objects.items():
        with open(f"{name}.pickle", "wb") as file:
            pickle.dump(value, file)


if __name__ == "__main__":
    archive = os.path.abspath(sys.argv[1]).removesuffix(".zip")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write()
        shutil.make_archive(archive, "zip")
