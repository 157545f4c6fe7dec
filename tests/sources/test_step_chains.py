"""A random chain of steps equals the same chain in NumPy, whatever holds the matrix."""

import os

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from genotype_files import genotypes, variants, write_bed
from numpy.testing import assert_allclose
from oracle import dense
from reading import blocks_of, refusal
from steps_in_numpy import random_step, stepped

import dask_schatten as ds
from dask_schatten._convert.writer import write_csr
from dask_schatten._kernels import prepare
from dask_schatten._passes import layout
from dask_schatten._passes.session import Session
from dask_schatten._sources import base
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.preparation.across import Across
from dask_schatten._sources.preparation.source import preparation_of

SEEDS = range(int(os.environ.get("DASK_SCHATTEN_CHAINS", 28)))


def held(kind, A, rng, folder):
    chunks = int(rng.integers(1, len(A) + 1)), int(rng.integers(1, A.shape[1] + 1))
    cut = int(rng.integers(1, len(A)))
    if kind == "dense store":
        return zarr.create_array(folder / "A.zarr", data=A, chunks=chunks)
    if kind == "sparse store":
        write_csr(folder / "A.zarr", [sp.csr_array(A)])
        return folder / "A.zarr"
    if kind == "by columns":
        np.save(folder / "A.npy", np.asfortranarray(A))
        return folder / "A.npy"
    if kind == "bed":
        return write_bed(folder / "A.bed", A)
    if kind == "chromosomes":
        about = variants(A.shape[1])
        for i, part in enumerate([slice(5), slice(5, None)]):
            write_bed(folder / f"chr{i}.bed", A[:, part].copy(), {name: v[part] for name, v in about.items()})
        return str(folder / "chr*.bed")
    if kind == "stack":
        return ds.concat([sp.csr_array(A[:cut]), A[cut:]])
    if kind == "dask":
        return da.from_array(A, (max(chunks[0], 8), max(chunks[1], 5)))
    return {"sparse": sp.csr_array, "csc": sp.csc_array, "masked": np.ma.masked_invalid}[kind](A)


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


@pytest.fixture
def small_blocks(small_tasks, monkeypatch):
    for name in "_TASK_BYTES", "_SMALLEST_TASK_BYTES", "_PIECE_BYTES":
        monkeypatch.setattr(layout, name, 1500)
    monkeypatch.setattr(prepare, "_SLAB_BYTES", 700)
    monkeypatch.setattr(base, "DENSE_SLAB_BYTES", 700)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_chain(seed, tmp_path, small_blocks):
    check_chain(seed, tmp_path)


@pytest.mark.parametrize("seed", SEEDS)
def test_steps_that_mix_no_columns_are_read_by_columns(seed, tmp_path, small_blocks):
    rng = np.random.default_rng(seed)
    kind = ["bed", "chromosomes", "by columns", "csc", "sparse", "stack", "dense store"][seed % 7]
    A = genotypes(rng.integers(30, 70), rng.integers(12, 40), seed, missing=seed % 2 * 0.05).astype(float)
    matrix, tolerance = ds.open_matrix(held(kind, A, rng, tmp_path)), 1e-4 if seed % 7 < 2 else 1e-9
    while len(preparation_of(open_source(matrix)).changes) <= seed % 5:
        name, options = random_step(rng, A)
        after = stepped(A, None, name, options)[0]
        rounded = (np.nanstd(after, 0) < 1e-3).any() or ((0 < abs(after)) & (abs(after) < 1e-6)).any()
        if not (rounded or name in ("normalize_rows", "regress_out") or options.get("norm")):
            matrix, A = getattr(matrix, name)(**options), after
    Session(None, False).learn(source := open_source(matrix))
    turned = source.transposed()
    assert isinstance(turned, Across)
    for one, expected in (source, A), (turned, A.T), (turned.transposed(), A):
        assert_allclose(blocks_of(one), expected, atol=tolerance, err_msg=repr(matrix))
    assert source.fingerprint() != turned.fingerprint()
    if not np.isnan(A).any():
        found = ds.low_rank(matrix.T, 2, method="exact", center=True).singular_values
        assert_allclose(found, np.linalg.svd(A.T - A.mean(1))[1][:2], atol=tolerance)


@pytest.mark.parametrize("kind", ["by columns", "csc"])
@pytest.mark.parametrize(
    ("value", "step"),
    [
        (np.nan, "log1p"),
        (np.inf, "binarize"),
        (-3, "sqrt"),
        (3, "standardize_genotypes"),
        (np.inf, "standardize"),
    ],
)
def test_a_fault_has_its_place_in_the_input_whichever_way_it_is_read(
    kind, value, step, tmp_path, small_blocks
):
    A = genotypes(40, 30).astype(float)
    A[31, 22] = value
    given = ds.open_matrix(held(kind, A, np.random.default_rng(0), tmp_path))
    source = open_source(getattr(given.select(rows=np.arange(3, 38), columns=np.arange(28, 4, -2)), step)())

    def read(source):
        Session(None, False).learn(source)
        blocks_of(source, base.ReadBudget(2**10, 2**9, 0, 2))

    for one in source, source.transposed():
        assert "at row 31, column 22" in refusal(read, one)
