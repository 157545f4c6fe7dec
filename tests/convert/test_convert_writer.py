import anndata
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from dask_schatten._base.errors import InputError, OutputExistsError, StorageError
from dask_schatten._convert.writer import write_csr, write_dense, write_matrix
from dask_schatten._sources.labels import Coordinate, Labels
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.saved import arrays

MARK = {"kind": "matrix", "format_version": 1}


def assert_stored_as_documented(array):
    assert array.metadata.zarr_format == 3
    assert array.shards is None
    (codec,) = array.compressors
    assert codec.to_dict()["name"] == "zstd"
    assert codec.checksum
    assert array.nchunks_initialized == array.nchunks


@pytest.mark.parametrize("rows", [1, 4, 8, 23])
def test_dense_blocks_are_stacked_and_zero_chunks_are_written(tmp_path, rows):
    A = np.arange(rows * 3, dtype=">f4").reshape(rows, 3)
    A[4:] = 0
    done = write_dense(tmp_path / "a", [A[:3], A[3:3], A[3:]], chunk_rows=4)
    array = zarr.open_array(done.path, mode="r")
    np.testing.assert_array_equal(array[:], A)
    assert (done.shape, done.dtype, array.chunks) == (A.shape, np.float32, (min(rows, 4), 3))
    assert array.attrs["dask-schatten"] == MARK
    assert_stored_as_documented(array)


def test_default_dense_chunks_hold_16_to_32_mib(tmp_path):
    write_dense(tmp_path / "a", [np.zeros((3000, 1000))])
    assert 2**24 <= np.prod(zarr.open_array(tmp_path / "a").chunks) * 8 < 2**25


def test_csr_is_canonical_and_anndata_reads_it(tmp_path):
    messy = sp.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3, 3]), shape=(2, 4))
    done = write_csr(tmp_path / "a", [sp.csr_array((5, 4)), messy, messy], chunk_entries=3)
    group = zarr.open_group(done.path, mode="r")
    assert group["indices"][:].tolist() == [0, 2, 0, 2]
    assert (group["indices"].dtype, group["indptr"].dtype, done.nnz) == (np.int32, np.int64, 4)
    assert anndata.io.read_elem(group).toarray()[5:].tolist() == [[2, 0, 4, 0], [0] * 4] * 2
    assert messy.indices.tolist() == [2, 0, 2]
    assert group.attrs["dask-schatten"] == MARK
    for _, array in group.arrays():
        assert_stored_as_documented(array)


@pytest.mark.parametrize("second", [np.ones((1, 3)), np.ones((1, 2), np.float32), np.ones(2)])
def test_failure_keeps_the_old_store_and_leaves_nothing(tmp_path, second):
    write_dense(tmp_path / "a", [np.eye(2)])
    for target in (tmp_path / "a", tmp_path / "new" / "folder" / "b"):
        with pytest.raises(InputError, match="a row block has"):
            write_dense(target, [np.ones((9, 2)), second], overwrite=True, chunk_rows=2)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a")[:], np.eye(2))


def test_overwrite_replaces_only_our_matrix_stores(tmp_path):
    write_dense(tmp_path / "a", [np.eye(2)])
    with pytest.raises(OutputExistsError, match="--overwrite"):
        write_dense(tmp_path / "a", [np.eye(3)])
    write_csr(tmp_path / "a", [sp.eye_array(3)], overwrite=True)
    assert zarr.open_group(tmp_path / "a").attrs["shape"] == [3, 3]

    zarr.create_array(tmp_path / "theirs", data=np.eye(2))
    zarr.create_group(tmp_path / "result", attributes={"dask-schatten": {"kind": "result"}})
    (tmp_path / "file").write_text("keep")
    for name in ("theirs", "result", "file", "."):
        with pytest.raises(OutputExistsError, match="never overwritten"):
            write_dense(tmp_path / name, [np.eye(2)], overwrite=True)


def test_unwritable_target_and_empty_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match="cannot write"):
        write_dense(tmp_path / "file" / "a", [np.eye(2)])
    for write in (write_dense, write_csr):
        with pytest.raises(InputError, match="empty"):
            write(tmp_path / "a", [])


def grid_labels():
    coordinates = {
        "time": Coordinate(("time",), da.arange(9, chunks=4), {"units": "days since 2000-01-01"}),
        "run/name": Coordinate.of(("time",), list("abcdefghé")),
        "lat": Coordinate(("y", "x"), np.arange(6.0).reshape(2, 3)),
    }
    return Labels("time", ("y", "x"), (2, 3), coordinates, "sst")


@pytest.mark.parametrize("sparse", [False, True])
def test_any_labels_are_stored_and_other_readers_pass_them_by(tmp_path, monkeypatch, sparse):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 128)
    A, labels, path = np.arange(54).reshape(9, 6) % 4, grid_labels(), tmp_path / "a"
    for _ in range(2):
        write_matrix(path, [A[:2], sp.csr_array(A[2:])], A.shape, np.float32, sparse, labels, overwrite=True)
    node = zarr.open(path, mode="r")
    stored = anndata.io.read_elem(node).toarray() if sparse else node[:]
    np.testing.assert_array_equal(stored, A.astype(np.float32), strict=True)
    found = open_source(path).labels
    assert (found.row_dim, found.column_dims, found.column_shape) == ("time", ("y", "x"), (2, 3))
    for name, given in labels.coordinates.items():
        assert (found.coordinates[name].dims, found.coordinates[name].attrs) == (given.dims, given.attrs)
        np.testing.assert_array_equal(found.coordinates[name].array(), given.array())

    with pytest.raises(InputError, match="give every row once"):
        write_matrix(path, [A[:2]], A.shape, np.float32, sparse, labels, overwrite=True)
    for name in "labels/notes.txt", "labels/lat/c/1":
        (path / name).write_text("mine")
        with pytest.raises(OutputExistsError, match=name):
            write_dense(path, [A], overwrite=True)
        (path / name).unlink()
    (path / "labels/lat/c/0/0").unlink()
    with pytest.raises(InputError, match="is missing"):
        open_source(path)
