"""Prepared blocks are made once: they stay in memory if their real size fits, and otherwise go to the disk."""

import errno
import os
import shutil
from dataclasses import replace

import dask.config
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from matrices import counts, power_law, store_dense, store_sparse
from offset_source import random_offset
from oracle import assert_same_factors, true_excess

import dask_schatten as ds
from dask_schatten._passes import session, staging
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.steps.pick import Pick
from dask_schatten._sources.steps.step import Step, Stepped
from dask_schatten._storage import scratch

pytestmark = pytest.mark.usefixtures("small_tasks")
JOB = {"k": 4, "eps": 1e-4, "method": "sketch"}


class Counted(Step):
    def __init__(self):
        self.rows = []

    def apply(self, blocks, start, stop):
        self.rows.append(stop - start)
        return blocks

    def token(self):
        return b"counted"


def counted(source, worth_staging=True):
    source = Stepped(source, Counted())
    source.worth_staging = worth_staging
    return source


def reads(source):
    return sum(source.step.rows) / source.shape[0]


@pytest.fixture
def staged_files(tmp_path, monkeypatch):
    """Gives the number of open files in the temporary directory."""
    folder = tmp_path / "local"
    monkeypatch.setattr(scratch, "_in_memory", lambda folder: False)

    def count():
        assert not folder.exists() or not os.listdir(folder)
        links = (os.path.realpath(f"/proc/self/fd/{name}") for name in os.listdir("/proc/self/fd"))
        return sum(link.startswith(str(folder)) for link in links)

    with dask.config.set({"temporary-directory": str(folder)}):
        yield count


@pytest.fixture
def memory(monkeypatch):
    """Sets the cache's memory, as a share of the source's declared size."""
    lay_out = session.lay_out

    def limit(share):
        def limited(source, *rest):
            layout = lay_out(source, *rest)
            return replace(layout, cache_room=replace(layout.cache_room, memory=int(share * source.nbytes)))

        monkeypatch.setattr(session, "lay_out", limited)

    limit(0)
    return limit


@pytest.fixture(scope="module")
def picked(tmp_path_factory):
    """A tenth of the columns, and those columns in memory."""
    A, columns = counts(1000, 1000), np.arange(0, 1000, 10)
    source = open_source(store_sparse(tmp_path_factory.mktemp("picked") / "A", A, 5000), None)
    return Stepped(source, Pick(columns, columns[:0], np.arange(1000))), sp.csr_array(A)[:, columns]


def test_the_cache_books_what_blocks_really_take(picked, memory, monkeypatch):
    memory(0.3)
    monkeypatch.setattr(staging.Stage, "__init__", None)
    for worth_staging in False, True:
        source = counted(picked[0], worth_staging)
        assert ds.low_rank(source, **JOB).passes > 2 and reads(source) == 1


@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize("kind", ["sparse", "dense", "mixed"])
def test_blocks_of_every_kind_come_back_from_the_disk(picked, memory, staged_files, tmp_path, kind, share):
    memory(share)
    inner, A = picked if kind == "sparse" else random_offset(2, np.complex128, 3, mixed=True, height=20)
    if kind == "dense":
        inner = open_source(store_dense(tmp_path / "dense", A := power_law()), None)
    source, seen = counted(inner), []
    result = ds.low_rank(source, **JOB, progress=lambda *_: seen.append(staged_files()))
    assert result.passes > 2 and reads(source) == 1 and true_excess(A, result) < 1e-4
    assert max(seen) == 1 and staged_files() == 0


@pytest.mark.parametrize(
    "fault", ["no folder", "full", "half full", "unreadable", "cut short", "limit", "tmpfs"]
)
def test_without_a_working_disk_blocks_are_read_again(
    picked, memory, staged_files, monkeypatch, tmp_path, fault
):
    source, calls, config = counted(picked[0]), iter(range(10**6)), {}

    def failing(name):
        real = getattr(os, name)

        def call(*arguments):
            if next(calls) < 10:
                return real(*arguments)
            if fault == "cut short":
                return 0
            raise OSError(errno.ENOSPC if fault == "full" else errno.EIO, fault)

        monkeypatch.setattr(os, name, call)

    if fault == "no folder":
        (tmp_path / "local").touch()
    elif fault == "half full":
        usage = shutil.disk_usage(tmp_path)
        monkeypatch.setattr(
            shutil, "disk_usage", lambda _: usage._replace(free=10**9 >> 2 * (next(calls) > 3))
        )
    elif fault == "limit":
        config["schatten.staging-limit"] = "15kB"
    elif fault == "tmpfs":
        monkeypatch.setattr(scratch, "_in_memory", lambda folder: True)
    else:
        failing("pwrite" if fault == "full" else "preadv")
    with dask.config.set(config):
        result = ds.low_rank(source, **JOB)
    assert reads(source) > 1.5
    assert_same_factors(result, ds.low_rank(picked[1], **JOB), 1e-6)


def test_a_folder_in_memory_is_known_as_one():
    mounts = {mount.mountpoint: mount.fstype for mount in psutil.disk_partitions(all=True)}
    if mounts.get("/dev/shm") != "tmpfs":
        pytest.skip("there is no such folder")
    assert scratch._in_memory("/dev/shm") and not scratch._in_memory("/proc")


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_the_file_goes_when_the_job_fails_though_the_traceback_stays(
    picked, memory, staged_files, monkeypatch, stop
):
    from dask_schatten._kernels.products import Products

    def fail(*arguments):
        assert staged_files() == 1
        raise stop

    monkeypatch.setattr(Products, "multiply", fail)
    with pytest.raises(stop) as failure:
        ds.low_rank(counted(picked[0]), **JOB)
    assert failure.traceback and staged_files() == 0


def test_the_plan_says_what_may_be_staged(tmp_path):
    import zarr

    zarr.create_array(tmp_path / "A", shape=(10**6, 2000), dtype="f4", chunks=(1000, 2000))
    inner, cluster = open_source(tmp_path / "A", None), {"workers": 2, "out": tmp_path / "out", **JOB}
    plain, staged = (ds.plan(counted(inner, worth), memory_limit="1GB", **cluster) for worth in (False, True))
    assert not plain.staged and "staged" not in repr(plain) and plain.bytes_read > 2 * inner.nbytes
    assert staged.staged == staged.bytes_read == inner.nbytes and "workers' disks" in repr(staged)
    assert not ds.plan(counted(inner), memory_limit="16GB", **cluster).staged
    with dask.config.set({"schatten.staging-limit": 0}):
        assert not ds.plan(counted(inner), memory_limit="1GB", **cluster).staged
    with dask.config.set({"schatten.staging-limit": "lots"}), pytest.raises(ValueError, match="give bytes"):
        ds.plan(counted(inner), **cluster)
