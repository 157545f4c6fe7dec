"""Genotypes, .npy and Parquet in object storage, read by worker processes."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dask_schatten as ds
from dask_schatten._api.commands.cluster import Cluster
from dask_schatten._api.commands.inputs import Reading
from dask_schatten._sources.recipe import Recipe


@pytest.mark.parametrize("name", ["a.bed", "a.npy", "parts"])
def test_files_are_read_where_they_lie(name, rig, s3, bucket, tmp_path):
    bed_reader, pd = pytest.importorskip("bed_reader"), pytest.importorskip("pandas")
    G = np.random.default_rng(0).binomial(2, 0.3, (90, 30)).astype(np.float32)
    bed_reader.to_bed(tmp_path / "a.bed", G, num_threads=1)
    np.save(tmp_path / "a.npy", np.asfortranarray(G, np.float16))
    (tmp_path / "parts").mkdir()
    for i in 0, 45:
        part = pd.DataFrame({"id": range(i, i + 45), "vector": list(G[i : i + 45])})
        part.to_parquet(tmp_path / "parts" / f"{i}.parquet", row_group_size=20)
    s3.fs.put(f"{tmp_path}/", bucket, recursive=True)
    result = ds.low_rank(f"{bucket}/{name}", 3, p=2, eps=1e-4, out=tmp_path / "out", client=rig.client)
    assert_allclose(result.singular_values, np.linalg.svd(G, compute_uv=False)[:3], rtol=1e-3)
    if name == "parts":
        assert result.to_xarray().id.values.tolist() == list(range(90))


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs a path that differs between processes")
def test_a_file_that_the_workers_cannot_see_is_converted(rig, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.eye(3))
    monkeypatch.chdir(tmp_path)
    reading = Reading(None, **vars(Recipe()))
    cluster = Cluster(rig.client.scheduler.address)
    for path, in_place in (str(tmp_path / "a.npy"), True), ("/proc/self/cwd/a.npy", False):
        with reading.as_store(path, str(tmp_path / "out"), print, cluster) as store:
            assert (store.path == path) == in_place
