"""Transposes that are gathered in bands: in memory, on the disk, and with too little of either."""

import gc
import os
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import dask
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_array_equal

from dask_schatten._kernels.turn import turn
from dask_schatten._sources.base import ReadBudget
from dask_schatten._sources.opening import open_source
from dask_schatten._storage import scratch

M, N = 37, 1003
ROOMY = ReadBudget(2**12, 2**12, 8, 2, band_bytes=2**24)
TIGHT = replace(ROOMY, band_bytes=2**14)
BUDGETS = {
    "memory": ROOMY,
    "disk": replace(TIGHT, disk=2**30),
    "kept": replace(TIGHT, disk=2**30, restage=True),
    "small disk": replace(TIGHT, disk=40_000, restage=True),
    "no disk": TIGHT,
}


@pytest.fixture(autouse=True)
def open_files(tmp_path, monkeypatch):
    folder = str(tmp_path / "local")
    monkeypatch.setattr(scratch, "_in_memory", lambda folder: False)
    with dask.config.set({"temporary-directory": folder}):
        yield lambda: sum(file.path.startswith(folder) for file in psutil.Process().open_files())


def matrix(sparse=False):
    rng = np.random.default_rng(0)
    A = rng.integers(1, 2**14, (M, N)).astype(np.float32)
    return A * (rng.random((M, N)) < np.linspace(0, 0.9, N)) if sparse else A


def stored(path, A, kind):
    if kind == "npy":
        np.save(path := path.with_suffix(".npy"), A)
    elif kind == "csr":
        csr, group = sp.csr_array(A), zarr.open_group(path, mode="w")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": list(A.shape)})
        for name in "data", "indices", "indptr":
            group.create_array(name, data=getattr(csr, name))
    else:
        options = {
            "zstd": {"chunks": (12, N)},
            "raw": {"chunks": (12, N), "compressors": None},
            "tiles": {"chunks": (20, 300)},
            "gzip": {"chunks": (20, N), "compressors": zarr.codecs.GzipCodec(level=1)},
        }
        zarr.create_array(path, data=A, **options[kind])
    return str(path)


def counting(source):
    """The transpose, and the bands that it has scanned for."""
    turned, scans = source.transposed(), []
    scanner = turned.inner.scanner

    def counted(budget):
        scan = scanner(budget)
        return lambda first, last: scans.append((first, last)) or scan(first, last)

    turned.inner.scanner = counted
    return turned, scans


def passes(source, budget, count=1):
    bounds = source.cuts(budget, lambda function, calls: [function(*call) for call in calls]).bounds
    opener = source.opener(budget)
    for _ in range(count):
        rows = []
        for start, stop in pairwise(bounds.tolist()):
            with closing(opener()) as reader:
                for block in reader.blocks(start, stop, True):
                    assert block.start == sum(map(len, rows)) and block.values.dtype == source.dtype
                    rows.append(block.dense().copy())
        yield np.vstack(rows)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_a_block_is_turned(dtype, compiled):
    whole = np.random.default_rng(0).standard_normal((300, 1100)).astype(np.float64).view(np.complex128)
    whole = (whole if np.dtype(dtype).kind == "c" else whole.real).astype(dtype)
    for values in whole, whole[3:270, 5:22], whole[:7], whole[:, :1], whole[::-2], whole[:, ::3], whole.T:
        assert_array_equal(turn(values, np.empty(values.shape[::-1], dtype), compiled), values.T)


@pytest.mark.parametrize("room", BUDGETS)
@pytest.mark.parametrize("kind", ["zstd", "raw", "tiles", "gzip", "npy", "csr"])
def test_a_store_is_turned_in_any_room(kind, room, tmp_path, open_files):
    A = matrix(kind == "csr")
    turned = open_source(stored(tmp_path / "A.zarr", A, kind)).transposed()
    for found in passes(turned, BUDGETS[room], 2):
        assert_array_equal(found, A.T)
    assert open_files() == 0


@pytest.mark.parametrize("kind", ["zstd", "csr"])
@pytest.mark.parametrize(("room", "expected"), [("memory", 4), ("disk", 4), ("kept", 2)])
def test_each_thread_scans_once(kind, room, expected, tmp_path):
    source = open_source(stored(tmp_path / "A.zarr", matrix(kind == "csr"), kind))
    (turned, scans), budget = counting(source), BUDGETS[room]
    list(passes(turned, budget, 2))
    if kind == "csr" and room != "memory":  # so little room holds the counts of only 512 rows
        expected = expected * 3 // 2
    assert len(scans) == expected and turned.most_tasks(budget) == 2
    assert turned.amplification(budget, 2) == pytest.approx(2, rel=0.2)


def test_without_a_disk_the_plan_counts_the_scans(tmp_path):
    turned, scans = counting(open_source(stored(tmp_path / "A.zarr", matrix(), "zstd")))
    list(passes(turned, TIGHT))
    assert 2 < len(scans) == turned.amplification(TIGHT, 2)


@pytest.mark.parametrize("kind", ["zstd", "csr"])
@pytest.mark.parametrize("call", ["pwrite", "preadv"])
@pytest.mark.parametrize("after", [0, 13])
def test_a_failing_disk_costs_only_scans(kind, call, after, tmp_path, monkeypatch, open_files):
    A, real, calls = matrix(kind == "csr"), getattr(os, call), []

    def failing(*arguments):
        calls.append(None)
        if len(calls) > after:
            raise OSError("broken")
        return real(*arguments)

    turned = open_source(stored(tmp_path / "A.zarr", A, kind)).transposed()
    monkeypatch.setattr(os, call, failing)
    for found in passes(turned, replace(BUDGETS["kept"], band_bytes=2**14 + 2**12), 2):
        assert_array_equal(found, A.T)
    gc.collect()
    assert open_files() == 0 and (after or calls)
