"""Plans, and the task graphs that follow from them."""

import shutil
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from matrices import counts, power_law, store_dense, store_sparse
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._methods.operator import product_needs
from dask_schatten._passes import backend, block_cache, layout, runner, tasks
from dask_schatten._sources.base import ReadBudget
from dask_schatten._sources.opening import open_source
from dask_schatten._storage import rows


def hollow(path, shape, chunks):
    zarr.create_array(str(path), shape=shape, chunks=chunks, dtype="f4")
    return path


def test_a_plan_reads_no_data_and_matches_the_run(tmp_path):
    for path in store_dense(tmp_path / "dense", power_law()), store_sparse(tmp_path / "sparse", counts()):
        result = ds.low_rank(path, 5)
        for chunks in list(Path(path).rglob("c")):
            for file in chunks.rglob("*"):
                if file.is_file():
                    file.write_bytes(b"corrupt")
        plan = ds.plan(path, 5)
        assert (plan.method, plan.sizes, plan.passes) == (result.method, result.sizes, result.passes)
        shutil.rmtree(path)


def test_memory_does_not_follow_the_rows(tmp_path):
    cluster = {"workers": 4, "memory_limit": "1GB", "out": "unused"}
    small, large = (
        ds.plan(hollow(tmp_path / str(m), (m, 6400), (1000, 6400)), 10, **cluster) for m in (10**6, 10**8)
    )
    assert large.worker_memory <= 1.1 * small.worker_memory <= 1e9
    assert large.bytes_read == 2 * 4 * 6400 * 10**8 and large.bytes_moved < large.bytes_read / 20


def test_tasks_are_larger_where_memory_is_ample(tmp_path):
    A = hollow(tmp_path / "A", (2_000_000, 2000), (8000, 2000))
    options = {"workers": 2, "threads_per_worker": 1, "out": "unused"}
    tight, ample = (ds.plan(A, 20, memory_limit=limit, **options) for limit in ("600MB", "8GB"))
    assert 2.5 * ample.tasks_per_pass < tight.tasks_per_pass
    assert ds.plan(A, 20, method="countsketch", memory_limit="8GB", **options).tasks_per_pass > 50


def test_gathered_sparse_rows_are_planned_by_their_length(monkeypatch):
    driver = backend.this_process()  # held still, since plans include what this process has in memory
    monkeypatch.setattr("dask_schatten._passes.session.this_process", lambda: driver)
    options = {"method": "li-woodruff", "eps": 0.001, "workers": 2, "memory_limit": "8GB"}
    thin, thick = (ds.plan(counts(20_000, 2000, density), 5, **options) for density in (0.002, 0.02))
    gathered = 8 * 2000 * (0.02 - 0.002) * thin.sizes["gathered_rows"]
    assert thick.driver_memory - thin.driver_memory > 2 * gathered


def test_loaded_libraries_are_not_counted_twice(tmp_path):
    source = open_source(hollow(tmp_path / "A", (200_000, 2000), (8000, 2000)), None)
    needs = replace(product_needs(2000, np.float32, 0, passes=2), partial=4 * 10**6, workspace=8 * 10**6)
    needs = replace(needs, operand=10**6, panel_row=256, panels=2, result_row=80)
    fresh, used = (
        layout.lay_out(source, needs, [worker] * 2, backend.this_process(), remote=True, stored=False)
        for loaded in (frozenset(), frozenset(backend.LIBRARIES))
        for worker in [backend.Worker("", 1, 600 * 10**6, 330 * 10**6, loaded)]
    )
    assert fresh.panel_room < 200_000 * 256 <= used.panel_room


def test_a_job_that_cannot_fit_is_refused_at_once(tmp_path, client):
    path = hollow(tmp_path / "A", (10**7, 10**7), (100, 10**5))
    for attempt in ds.plan, ds.low_rank:
        with pytest.raises(MemoryError, match=r"needs about .* GiB.* limit of 2.79 GiB; .*lower k"):
            attempt(path, 100, client=client)
    with pytest.raises(MemoryError, match="write Y with out="):
        ds.plan(hollow(tmp_path / "B", (10**9, 500), (10**4, 500)), 50, workers=2, memory_limit="4GB")


@pytest.mark.parametrize("fits", [True, False])
def test_blocks_are_kept_while_they_fit_and_read_again_otherwise(tmp_path, monkeypatch, small_tasks, fits):
    A, decoded, read = power_law(), [], rows.RowReader.read
    path, expected = store_dense(tmp_path / "A", A), ds.low_rank(A, 4, eps=1e-6, method="sketch")
    monkeypatch.setattr(
        rows.RowReader, "read", lambda self, i, j, *rest: decoded.append(j - i) or read(self, i, j, *rest)
    )
    monkeypatch.setattr(layout, "_CACHE_UP_TO", 0.65 * fits)
    result = ds.low_rank(path, 4, eps=1e-6, method="sketch")
    assert sum(decoded) == len(A) * (1 if fits else result.passes)
    assert_same_factors(result, expected)
    assert not any(kept.pieces for kept in block_cache._caches.values())


@pytest.mark.parametrize("remote", [False, True])
def test_many_graphs_and_bounded_fan_in(monkeypatch, small_tasks, client, remote):
    A, fan_ins, merge = power_law(4000, 60), [], tasks.merge
    options = {"method": "sketch", "sizes": {"sketch_rows": 48}}
    expected = ds.low_rank(A, 3, **options)
    monkeypatch.setattr(runner, "SPANS_PER_GRAPH", 4)
    if not remote:
        monkeypatch.setattr(
            tasks,
            "merge",
            lambda sweep, *parts, **last: fan_ins.append(len(parts)) or merge(sweep, *parts, **last),
        )
    with dask.config.set(scheduler=client if remote else "sync"):
        result = ds.low_rank(A, 3, client=client if remote else None, **options)
        assert result.Y.numblocks[0] > 30 and max(fan_ins, default=0) <= 8
        assert_same_factors(result, expected)


def test_tasks_are_balanced_by_entries(tmp_path):
    A = counts(4000, 300, density=0.002).tolil()
    A[-100:] = 1
    source = open_source(store_sparse(tmp_path / "A", A := A.tocsr()))
    spans = layout.group_pieces(source.cuts(ReadBudget(2**13, 2**20, 0, 4), None), 4)
    entries = [A.indptr[span.stop] - A.indptr[span.start] for span in spans]
    assert len(spans) == 4 and max(entries) < 1.2 * np.mean(entries)
