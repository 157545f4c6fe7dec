import gzip
import importlib.util
import io
import sys
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from dask_schatten._base.errors import MissingExtraError
from dask_schatten._convert import convert, recognises
from dask_schatten._convert.writer import write_dense

pytestmark = pytest.mark.usefixtures("tiny_buffers")

A = np.random.default_rng(0).integers(0, 3, (11, 6)) * 50.0


def npy_bytes(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("saved", "stored"), [(">f4", "f4"), ("f2", "f4"), ("g", "f8"), ("i2", "i2"), ("?", "u1"), ("c8", "c8")]
)
def test_npy_of_any_type_and_order(bench, order, saved, stored):
    B = A.astype(saved, order=order)
    assert_array_equal(bench.read(bench.file("a.npy", npy_bytes(B))), B.astype(stored), strict=True)
    assert_array_equal(bench.read(bench.file("a.npy.gz", gzip.compress(npy_bytes(B))), transpose=True), B.T)


def test_rows_over_the_limit_can_be_transposed(bench, monkeypatch):
    for module in ("formats.npy", "tiles"):
        monkeypatch.setattr(f"dask_schatten._convert.{module}.MAX_DENSE_COLUMNS", 8)
    path = bench.file("a.npy", npy_bytes(A.T.copy()))
    assert "--transpose" in bench.refusal(path)
    assert_array_equal(bench.read(path, transpose=True), A)


def huge_header():
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        buffer, {"descr": "<f8", "fortran_order": False, "shape": (10**9,) * 2}
    )
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy_bytes(np.array([[{}]])), "pickled"),
        (npy_bytes(np.array([["a"]])), "not numbers"),
        (npy_bytes(np.ones(3)), "2-D"),
        (npy_bytes(np.ones((0, 3))), "empty"),
        (npy_bytes(A)[:-8], "too short"),
        (npy_bytes(A) * 2, "goes on after"),
        (huge_header(), "too short"),
        (gzip.compress(huge_header(), mtime=0), "beyond the limits"),
        (b"not an array", "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_npy(bench, content, message):
    assert message in bench.refusal(bench.file("a.npy", content))


def test_dense_npz(bench):
    path = bench.folder / "a.npz"
    np.savez_compressed(path, A)
    assert_array_equal(bench.read(path), A)
    np.savez(path, X=A, y=A[:, 0])
    assert "'X', 'y'" in bench.refusal(path)
    assert recognises(path / "X")
    assert_array_equal(bench.read(path / "X"), A)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.coo_matrix])
def test_sparse_npz(bench, layout):
    path = bench.folder / "a.npz"
    sp.save_npz(path, layout(A.astype(np.int8)))
    assert_array_equal(bench.read(path), A.astype(np.int8), strict=True)
    assert_array_equal(bench.read(path, transpose=True), A.T)


def test_duplicates_that_outgrow_their_type_widen_it(bench):
    sp.save_npz(bench.folder / "a.npz", sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0]))))
    assert bench.read(bench.folder / "a.npz").tolist() == [[200]]


@pytest.mark.parametrize(
    "change",
    [
        {"indices": [0, 2]},
        {"indices": [0, -1]},
        {"indices": [0]},
        {"indices": [0.0, 1.0]},
        {"indptr": [1, 1, 2]},
        {"indptr": [0, 2, 1]},
        {"indptr": [0, 1, 1]},
        {"indptr": [0, 1, 3]},
        {"indptr": [0, 2]},
    ],
)
def test_inconsistent_csr(bench, change):
    arrays = {"format": b"csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(bench.folder / "a.npz", **arrays | change)
    assert "inconsistent" in bench.refusal(bench.folder / "a.npz")


def test_parquet_leaves_out_the_index_and_labels(bench):
    frame = pd.DataFrame(A.astype(np.float32), index=np.arange(11) ** 2).add_prefix("c").assign(kind="x")
    frame.to_parquet(bench.folder / "a.parquet", row_group_size=4)
    assert_array_equal(bench.read(bench.folder / "a.parquet"), A.astype(np.float32), strict=True)
    assert "'kind'" in bench.done.notes[0]
    assert_array_equal(bench.read(bench.folder / "a.parquet", skip_columns=2, transpose=True), A[:, 2:].T)


def test_parquet_folder_of_lists_and_decimals(bench):
    for row in range(11):
        table = pa.table({"vector": [A[row].tolist()], "price": [Decimal("0.3")]})
        pq.write_table(table, bench.folder / f"part.{row}.parquet")
    assert_array_equal(bench.read(bench.folder), np.c_[A, [0.3] * 11])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1.0] * 8 + [None]}, "column 'a' has no value in row 8"),
        ({"a": [[1.0], [1.0, 2.0]]}, "different lengths"),
        ({"a": [2**53 + 1], "b": [0.5]}, "--dtype"),
        ({"a": ["1"]}, "no numeric column"),
    ],
)
def test_bad_parquet(bench, columns, message):
    pq.write_table(pa.table(columns), bench.folder / "a.parquet")
    assert message in bench.refusal(bench.folder / "a.parquet")


def test_parquet_without_pyarrow_names_the_extra(bench, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(MissingExtraError, match=r"dask-schatten\[tables\]"):
        convert(bench.file("a.parquet", b"PAR1\x15"), bench.folder / "out")


@pytest.mark.parametrize(
    "layout", [{"chunks": (11, 1)}, {"chunks": (2, 2), "shards": (4, 4)}, {"zarr_format": 2}]
)
def test_zarr_array_is_cut_into_rows(bench, layout):
    path = bench.folder / "a.zarr"
    zarr.create_array(path, data=A, **layout)
    assert not recognises(path)
    assert_array_equal(bench.read(path), A)
    assert zarr.open_array(bench.done.path).chunks == A.shape
    assert_array_equal(bench.read(path, transpose=True), A.T)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.zarr", "a.h5ad"])
def test_anndata_csc_becomes_csr(bench, name):
    path = bench.folder / name
    data = anndata.AnnData(sp.csc_matrix(A), layers={"a": sp.csr_matrix(2 * A), "b": 3 * A})
    (data.write_zarr if name.endswith("zarr") else data.write_h5ad)(path)
    assert not recognises(path)
    for factor, inner in enumerate(["", "layers/a", "layers/b"], 1):
        assert_array_equal(bench.read(path / inner), factor * A)
    assert "the matrices 'a', 'b'" in bench.refusal(path / "layers")
    assert "check the path" in bench.refusal(path / "layers" / "c")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{"dtype": "i2", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -1}, {"_FillValue": -9.0}],
)
def test_packed_xarray_values_are_decoded(bench, zarr_format, encoding):
    B = np.where(A == 50, np.nan, A)
    path = bench.folder / "a.zarr"
    data = xr.Dataset({"v": (("t", "x"), B)})
    data.to_zarr(path, encoding={"v": encoding}, zarr_format=zarr_format, consolidated=False)
    assert_array_equal(bench.read(path), B)


def test_lost_or_corrupt_chunk_of_our_own_store(bench):
    write_dense(bench.folder / "a", [A], chunk_rows=4)
    chunk = bench.folder / "a" / "c" / "1" / "0"
    chunk.write_bytes(chunk.read_bytes()[:-1] + b"?")
    assert "cannot be read" in bench.refusal(bench.folder / "a")
    chunk.unlink()
    assert "is missing" in bench.refusal(bench.folder / "a")


@pytest.mark.filterwarnings("ignore")
def test_public_stores(bench, public_data, monkeypatch):
    monkeypatch.undo()
    for path in (public_data / "formats" / "zarr").glob("zarr_python_*/*"):
        codec = path.stem.split("_")[1]
        if codec in ("pcodec", "zfpy") and not importlib.util.find_spec(codec):
            message = bench.refusal(path)
            assert codec in message.replace(str(path), "") and "install the package" in message
        else:
            assert_array_equal(bench.read(path), np.arange(100).reshape(10, 10))
    old = public_data / "formats" / "anndata" / "v0.7.0"
    expected = anndata.read_h5ad(old / "adata.h5ad").X.toarray()
    assert not recognises(old / "adata.zarr.zip")
    assert_array_equal(bench.read(old / "adata.zarr.zip" / "X"), expected)
