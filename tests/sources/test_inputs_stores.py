"""Zarr arrays and groups, and the corners of AnnData's sparse encoding."""

import importlib.util
import json
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_factorises, read, refusal, sample

import dask_schatten as ds
from dask_schatten._sources import base
from dask_schatten._sources.opening import open_source
from dask_schatten._storage.rows import RowReader

A = sample()
CSR = sp.csr_array(A)


def compressed(path, matrix=CSR, attributes=None, chunk=37, options=None, **arrays):
    group = zarr.open_group(path, mode="w")
    group.attrs.update(attributes or {"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    for name in "data", "indices", "indptr":
        values = arrays.get(name, getattr(matrix, name))
        group.create_array(name, data=values, chunks=(chunk,), **(options or {}))
    return path


@pytest.mark.parametrize(
    "options",
    [{}, {"compressors": zarr.codecs.BloscCodec()}, {"shards": (148,)}],
    ids=lambda options: "-".join(options) or "default",
)
def test_chunks_that_ignore_rows(options, tmp_path, monkeypatch):
    monkeypatch.setattr(base, "SPARSE_SLAB_BYTES", 500)
    assert_array_equal(read(compressed(tmp_path / "a", options=options)), A)


def test_a_chunk_shared_by_slabs_is_decoded_once(tmp_path, monkeypatch):
    monkeypatch.setattr(base, "SPARSE_SLAB_BYTES", 500)
    decoded, original = Counter(), RowReader._read

    def counting(self, start, stop, buffer):
        if self.location.member == "data":
            decoded.update(range(start // 37, -(-stop // 37)))
        return original(self, start, stop, buffer)

    monkeypatch.setattr(RowReader, "_read", counting)
    read(compressed(tmp_path / "a", options={"compressors": zarr.codecs.BloscCodec()}))
    assert decoded == dict.fromkeys(range(-(-CSR.nnz // 37)), 1)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_tasks_that_share_chunks(layout, client, small_tasks, tmp_path):
    big = sample(4000, 12)
    big[1000:2500] = 0
    path = compressed(tmp_path / "a", sp.csr_array(big).asformat(layout), chunk=1001)
    assert ds.plan(path, 3, client=client).tasks_per_pass > 1
    assert_factorises(ds.low_rank(path, 3, client=client, out=tmp_path / "out"), big)


@settings(max_examples=12)
@given(
    layout=st.sampled_from(["csr", "csc"]),
    index=st.sampled_from(["u1", "u2", "u4", "u8", "i1", "i8", ">i4"]),
    pointer=st.sampled_from(["u2", "u8", "i4", "i8"]),
    value=st.sampled_from(["i1", "f8", ">f8"]),
    seed=st.integers(0, 99),
)
def test_unsorted_repeated_and_unsigned_indices(tmp_path_factory, layout, index, pointer, value, seed):
    rng, matrix = np.random.default_rng(seed), CSR.asformat(layout)
    major = np.repeat(np.arange(len(matrix.indptr) - 1), 2 * np.diff(matrix.indptr))
    order = np.lexsort((rng.random(len(major)), major))
    data, indices = (np.repeat(x, 2)[order] for x in (matrix.data, matrix.indices))
    arrays = {
        "data": data.astype(value),
        "indices": indices.astype(index),
        "indptr": (2 * matrix.indptr).astype(pointer),
    }
    result = ds.low_rank(compressed(tmp_path_factory.mktemp("a"), matrix, chunk=500, **arrays), 3)
    assert_factorises(result, 2 * A)
    assert_allclose(result.frobenius_norm, np.linalg.norm(2 * A))


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("bad", [60, -1, 2**32 + 1])
def test_indices_out_of_range(layout, bad, tmp_path):
    matrix = CSR.asformat(layout, copy=True)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    matrix.indices[100] = bad
    for X in matrix, compressed(tmp_path / "a", matrix):
        assert "outside 0 to" in refusal(ds.low_rank, X, 2)


@pytest.mark.parametrize(
    "arrays",
    [
        {"indptr": CSR.indptr[:-1]},
        {"indptr": CSR.indptr + 1},
        {"indptr": np.where(np.arange(61) == 9, 0, CSR.indptr).astype("u4")},
        {"indptr": CSR.indptr.clip(max=CSR.nnz - 1)},
        {"data": CSR.data[:-1]},
        {"indices": CSR.indices.astype(float)},
        {"attributes": {"encoding-type": "csr_matrix"}},
    ],
)
def test_inconsistent_arrays(arrays, tmp_path):
    assert "inconsistent" in refusal(ds.low_rank, compressed(tmp_path / "a", **arrays), 2)


def test_former_attributes_and_a_root_with_none(tmp_path):
    root = zarr.open_group(tmp_path / "a", mode="w")
    root.create_group("obs")
    root.create_array("obsm/X_pca", data=A[:, :2])
    assert "has no X" in refusal(ds.low_rank, tmp_path / "a", 2)
    compressed(tmp_path / "a" / "X", attributes={"h5sparse_format": "csr", "h5sparse_shape": A.shape})
    assert_array_equal(read(tmp_path / "a"), A)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shards": (50, 10)},
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "dtype": ">f4"},
    ],
    ids=str,
)
def test_dense_chunked_on_both_axes(options, tmp_path):
    zarr.create_array(tmp_path / "a", shape=A.shape, chunks=(25, 5), **{"dtype": "f8", **options})[...] = A
    assert_array_equal(read(tmp_path / "a"), A)
    assert_array_equal(read(ds.open_matrix(tmp_path / "a", sample_dim=1)), A.T)


def test_csc_costs_more_than_its_transpose(tmp_path, small_tasks):
    path, pool = compressed(tmp_path / "a", CSR.tocsc()), {"workers": 4, "memory_limit": "2GB"}
    transpose = ds.open_matrix(path, sample_dim=1)
    assert_array_equal(read(transpose), A.T)
    assert_array_equal(read(open_source(path).transposed().transposed()), A)
    path = compressed(tmp_path / "b", sp.vstack([CSR] * 50, format="csc"))
    rows = compressed(tmp_path / "c", sp.vstack([CSR] * 50, format="csr"))
    pool["method"] = "exact"
    assert ds.plan(path, 2, **pool).bytes_read > 2 * ds.plan(rows, 2, **pool).bytes_read


def test_arrays_inside_groups(tmp_path):
    root = zarr.open_group(tmp_path / "a", mode="w")
    root.create_array("weights", data=A[0])
    assert "holds no 2-D array" in refusal(ds.low_rank, tmp_path / "a", 2)
    root.create_array("deep/one", data=A)
    for X in tmp_path / "a", root, root["deep/one"]:
        assert_array_equal(read(X), A)
    compressed(tmp_path / "a" / "two", 2 * CSR)
    assert refusal(ds.low_rank, root, 2).endswith("deep/one, two")
    assert_array_equal(read(tmp_path / "a" / "two"), 2 * A)
    assert_array_equal(read(ds.open_matrix(root, layer="deep/one")), A)


def test_strict(tmp_path):
    zarr.create_array(tmp_path / "a", data=A.reshape(60, 3, 4), chunks=(30, 3, 4))
    (tmp_path / "a" / "c" / "1" / "0" / "0").unlink()
    assert not read(ds.open_matrix(tmp_path / "a", sample_dim=0))[30:].any()
    assert "missing" in refusal(read, ds.open_matrix(tmp_path / "a", sample_dim=0, strict=True))


def test_files_name_the_converter(tmp_path):
    np.savez(tmp_path / "a.npz", A)
    np.savetxt(tmp_path / "a.csv", A)
    for path in tmp_path.iterdir():
        assert "dask-schatten convert" in refusal(ds.low_rank, path, 2)


@pytest.mark.filterwarnings("ignore")
def test_an_unknown_codec_is_named(tmp_path):
    zarr.create_array(tmp_path / "a", data=A)
    metadata = json.loads((tmp_path / "a" / "zarr.json").read_text())
    metadata["codecs"][1] = {"name": "unheard-of", "configuration": {}}
    (tmp_path / "a" / "zarr.json").write_text(json.dumps(metadata))
    assert "unheard-of" in refusal(ds.low_rank, tmp_path / "a", 2)


@pytest.mark.filterwarnings("ignore")
def test_public_stores(public_data):
    folder = public_data / "formats" / "zarr"
    paths = sorted(folder.glob("zarr_python_*/*"))
    assert len(paths) >= 19
    for path in paths:
        codec = path.stem.split("_")[1]
        if codec in ("pcodec", "zfpy") and not importlib.util.find_spec(codec):
            message = refusal(ds.plan, path, 2).replace(str(path), "")
            assert codec in message and "install" in message
        else:
            assert_array_equal(read(path), np.arange(100).reshape(10, 10))
    sharded = folder / "zarrs_examples" / "sharded_array_write_read.zarr"
    assert str(sharded / "group") in refusal(ds.low_rank, sharded, 2)  # its root has no metadata
    assert_array_equal(read(sharded / "group"), np.arange(64).reshape(8, 8))
    assert "NaN at row 0, column 0" in refusal(
        ds.low_rank, folder / "zarrs_examples" / "array_write_read.zarr", 2
    )
