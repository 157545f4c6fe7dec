"""A random chain of steps equals the same chain in NumPy, whatever holds the matrix."""

import os

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose
from oracle import dense
from steps_in_numpy import random_step, stepped

import dask_schatten as ds
from dask_schatten._convert.writer import write_csr
from dask_schatten._kernels import prepare
from dask_schatten._passes import layout


def held(kind, A, rng, folder):
    chunks = int(rng.integers(1, len(A) + 1)), int(rng.integers(1, A.shape[1] + 1))
    cut = int(rng.integers(1, len(A)))
    if kind == "dense store":
        return zarr.create_array(folder / "A.zarr", data=A, chunks=chunks)
    if kind == "sparse store":
        write_csr(folder / "A.zarr", [sp.csr_array(A)])
        return folder / "A.zarr"
    if kind == "stack":
        return ds.concat([sp.csr_array(A[:cut]), A[cut:]])
    if kind == "dask":
        return da.from_array(A, (max(chunks[0], 8), max(chunks[1], 5)))
    return {"sparse": sp.csr_array, "masked": np.ma.masked_invalid}[kind](A)


def check_chain(seed, folder):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(30, 70), rng.integers(8, 20)
    raw = rng.poisson(rng.choice([0.4, 1, 6], n), (m + 5, n)).astype(float)
    raw[2] = 0
    raw = raw.clip(max=2) if seed % 5 == 0 else raw
    if gaps := seed % 4 == 0:
        raw[rng.random(raw.shape) < 0.05] = np.nan
    A, new = raw[:m], raw[m:]
    kind = ["sparse", "dense store", "sparse store", "stack", "dask", "masked", "sparse"][seed % 7]
    given = held(kind, A, rng, folder)
    matrix = ds.open_matrix(given)
    for left in range(rng.integers(1, 7), -1, -1):
        if not (left or gaps):
            break
        name, options = random_step(rng, A) if left else ("fill_missing", {})
        after = stepped(A, new, name, options)
        tiny = abs(np.nan_to_num(after[0]))
        if left and (np.nanstd(after[0], 0).min() < 1e-6 or ((0 < tiny) & (tiny < 1e-9)).any()):
            continue  # NumPy's own rounding would decide what the next step does
        matrix, (A, new) = getattr(matrix, name)(**options), after
    assert matrix.shape == A.shape
    result = ds.low_rank(matrix, 2, method="exact", center=seed % 2 == 0, out=folder / "out.zarr")
    assert_allclose(dense(matrix.to_dask().compute()), A, atol=1e-9, err_msg=repr(matrix))
    mean = A.mean(0) if seed % 2 == 0 else 0
    assert_allclose(result.singular_values, np.linalg.svd(A - mean)[1][:2], atol=1e-7)
    assert_allclose(np.asarray(result.transform(matrix)), (A - mean) @ result.Z, atol=1e-8)
    if new is not None:
        assert_allclose(result.transform(raw[m:]), (new - mean) @ result.Z, atol=1e-8)
    if seed % 3 == 0:
        assert ds.certify(given, result).upper < 1 + 1e-6
        assert_allclose(dense(matrix.T.to_dask().compute()), A.T, atol=1e-9)


@pytest.mark.parametrize("seed", range(int(os.environ.get("DASK_SCHATTEN_CHAINS", 28))))
def test_a_random_chain(seed, tmp_path, small_tasks, monkeypatch):
    for name in "_TASK_BYTES", "_SMALLEST_TASK_BYTES", "_PIECE_BYTES":
        monkeypatch.setattr(layout, name, 1500)
    monkeypatch.setattr(prepare, "_SLAB_BYTES", 700)
    check_chain(seed, tmp_path)
