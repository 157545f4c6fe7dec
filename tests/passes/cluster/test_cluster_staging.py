"""Blocks are staged in the workers' local directories, and are gone afterwards."""

import os

import pytest
from cluster_rig import JOB, until
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._passes import layout
from dask_schatten._sources.opening import open_source


@pytest.mark.usefixtures("small_tasks")
def test_workers_stage_blocks_while_the_job_runs(rig, A, undisturbed, monkeypatch):
    def staged_bytes(dask_worker):
        links = (f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd"))
        folder = os.path.realpath(dask_worker.local_directory)
        return sum(os.stat(link).st_size for link in links if os.path.realpath(link).startswith(folder + "/"))

    def total():
        return sum(rig.client.run(staged_bytes).values())

    from dask_schatten._storage.scratch import _in_memory

    if _in_memory(rig.folder):
        pytest.skip("the workers have no disk")
    monkeypatch.setattr(layout, "_CACHE_UP_TO", 0)
    source, seen = open_source(A, None), []
    source.worth_staging = True
    result = ds.low_rank(source, **JOB, client=rig.client, progress=lambda *_: seen.append(total()))
    assert_same_factors(result, undisturbed)
    assert max(seen) >= source.nbytes
    until(lambda: not total(), "the staged blocks to be freed")
