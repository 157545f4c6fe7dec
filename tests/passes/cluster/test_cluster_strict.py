"""A missing chunk is an error when asked, and always in the stores that we write."""

import fsspec
import numpy as np
import pytest
import zarr
from cluster_rig import assert_one_line, run_here
from matrices import counts, power_law, store_dense, store_sparse
from oracle import assert_same_factors
from zarr.codecs import BloscCodec, ShardingCodec

import dask_schatten as ds
from dask_schatten._base.errors import InputError
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.recipe import Recipe

MATRIX = power_law(250, 50)  # no chunk or shard divides it
LAYOUTS = {
    "zstd": ({"chunks": (100, 30)}, "c/1/1"),
    "blosc": ({"chunks": (100, 30), "compressors": BloscCodec()}, "c/1/1"),
    "format 2": ({"chunks": (100, 30), "zarr_format": 2}, "1.1"),
    "sharded": ({"chunks": (40, 20), "shards": (120, 40)}, "c/1/1"),
}


@pytest.fixture
def path(out):
    return out.replace("out.zarr", "B.zarr")


def remove(url):
    fs, name = fsspec.core.url_to_fs(url)
    assert fs.isfile(name)
    fs.rm_file(name)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_missing_dense_chunk(rig, path, name):
    options, key = LAYOUTS[name]
    store_dense(path, MATRIX, **options)
    assert_same_factors(ds.low_rank(ds.open_matrix(path, strict=True), 3), ds.low_rank(MATRIX, 3))
    remove(f"{path}/{key}")
    for client in None, rig.client:
        with pytest.raises(InputError, match=f"chunk .*{key} of .* is missing"):
            ds.low_rank(ds.open_matrix(path, strict=True), 3, client=client)
    assert_same_factors(ds.low_rank(path, 3), ds.low_rank(zarr.open_array(path, mode="r")[...], 3))


@pytest.mark.parametrize("index", ["start", "end"])
@pytest.mark.parametrize("rows", [slice(0, 250), slice(170, 180)], ids=["whole shards", "part of one"])
def test_a_chunk_missing_inside_a_shard(path, index, rows):
    holed = MATRIX.copy()
    holed[160:200, 40:] = 0  # equal to the fill value, so it is not written
    codec = ShardingCodec(chunk_shape=(40, 20), index_location=index)
    store_dense(path, holed, chunks=(120, 40), serializer=codec, compressors=None)
    reader = open_source(path, recipe=Recipe(strict=True)).array.open()
    np.testing.assert_array_equal(reader.read(0, 120), holed[:120])
    with pytest.raises(InputError, match=r"chunk \(1, 0\) in shard c/1/1 of .* is missing"):
        reader.read(rows.start, rows.stop)


@pytest.mark.parametrize("member", ["data", "indices", "indptr"])
@pytest.mark.parametrize("options", [{}, {"shards": (200,)}], ids=["plain", "sharded"])
def test_a_missing_sparse_chunk(tmp_path, member, options):
    path = store_sparse(tmp_path / "A.zarr", counts(300, 40), chunk=100, **options)
    remove(f"{path}/{member}/c/1")
    with pytest.raises(InputError, match="chunk .*c/1 of .* is missing"):
        ds.low_rank(ds.open_matrix(path, strict=True), 3)


def test_the_flag(rig, path, out):
    remove(f"{store_dense(path, MATRIX, chunks=(100, 30))}/c/2/0")
    outcome = run_here("approximate", path, out, "-k", 3, "--strict", "--scheduler", rig.address)
    assert_one_line(outcome, 1, "chunk .*c/2/0 of .* is missing")
    assert_one_line(run_here("info", out), 1, "check the path")  # nothing is left behind


def test_a_converted_store_needs_no_option(tmp_path):
    np.save(tmp_path / "A.npy", MATRIX)
    assert run_here("convert", tmp_path / "A.npy", tmp_path / "A.zarr")[0] == 0
    remove(f"{tmp_path}/A.zarr/c/0/0")
    with pytest.raises(InputError, match="is missing"):
        ds.low_rank(tmp_path / "A.zarr", 3)


def test_a_result_needs_no_option(out):
    ds.low_rank(MATRIX, 3, out=out)
    remove(f"{out}/Y/c/0/0")
    with pytest.raises(InputError, match="is missing"):
        ds.open_result(out).Y.compute()
    remove(f"{out}/Z/c/0/0")
    with pytest.raises(InputError, match="is missing"):
        ds.open_result(out)
