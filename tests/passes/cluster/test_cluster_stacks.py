"""Stacks on real workers."""

import dask.array as da
import fsspec
import numpy as np
import scipy.sparse as sp
from matrices import power_law, store_dense
from oracle import assert_same_factors

import dask_schatten as ds
from dask_schatten._sources.concat import concatenated
from dask_schatten._sources.opening import open_source

A = power_law(240, 40)


def test_a_glob_in_object_storage_is_submitted(rig, bucket):
    for number, part in zip((1, 2, 10), np.split(A, 3), strict=True):
        with fsspec.open(f"{bucket}/shards/{number}.npy", "wb") as file:
            np.save(file, part)
    np.testing.assert_array_equal(open_source(f"{bucket}/shards").shape, A.shape)
    job = ds.submit(f"{bucket}/shards/*.npy", 3, out=f"{bucket}/out.zarr", client=rig.client)
    assert_same_factors(job.result(), ds.low_rank(A, 3))


def test_parts_in_memory_in_a_store_and_in_a_graph(rig, tmp_path):
    (a, b), (c, d) = (np.hsplit(half, 2) for half in np.split(A, 2))
    store_dense(str(tmp_path / "b.zarr"), b, chunks=(50, 20))
    rows = [a, tmp_path / "b.zarr"], [da.from_array(c, 33), sp.csr_array(d)]
    stack = concatenated([concatenated(list(map(open_source, row)), 1, "exact") for row in rows], 0, "exact")
    result = ds.low_rank(stack, 3, method="exact", center=True, scale=True, client=rig.client)
    assert_same_factors(result, ds.low_rank(A, 3, method="exact", center=True, scale=True))
    ds.certify(stack, result, client=rig.client)
