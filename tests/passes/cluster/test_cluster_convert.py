"""Matrix stores that are written to an object store."""

import json
import uuid

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import dask_schatten as ds
from dask_schatten._base.errors import InputError, OutputExistsError, StorageError
from dask_schatten._cli.convert import convert
from dask_schatten._convert.writer import write_csr, write_dense

M = np.arange(36.0).reshape(12, 3) ** 2


@pytest.fixture
def empty(s3):
    s3.fs.mkdir(name := f"bucket-{uuid.uuid4().hex}")
    return f"s3://{name}"


def test_only_our_matrix_is_replaced_and_only_by_a_whole_one(s3, empty):
    write_csr(url := f"{empty}/a", [sp.csr_array(M)])
    before = s3.fs.cat(s3.fs.find(url))
    with pytest.raises(OutputExistsError, match="--overwrite"):
        write_dense(url, [M])
    with pytest.raises(InputError, match="a row block"):
        write_dense(url, [M, M.T], overwrite=True, chunk_rows=4)
    assert s3.fs.cat(s3.fs.find(empty)) == before

    def blocks():
        yield M
        s3.fs.pipe(f"{url}/notes.txt", b"mine")

    with pytest.raises(OutputExistsError, match="besides our matrix"):
        write_dense(url, blocks(), overwrite=True)
    for theirs in f"{url}/notes.txt", f"{url}/data":
        with pytest.raises(OutputExistsError, match="never overwritten"):
            write_dense(theirs, [M], overwrite=True)
    with pytest.raises(InputError, match="folder in a bucket"):
        write_dense(empty, [M], overwrite=True)
    assert s3.fs.cat(s3.fs.find(empty)) == before | {f"{url[5:]}/notes.txt": b"mine"}


def test_an_interrupted_copy_does_not_open_and_can_be_written_again(s3, empty):
    write_csr(url := f"{empty}/a", [sp.csr_array(M)])
    s3.fail("PUT .*/a/c/1/0")
    with pytest.raises(StorageError, match="run again .the whole matrix is at") as caught:
        write_dense(url, [M], overwrite=True, chunk_rows=4)
    s3.heal()
    assert_array_equal(zarr.open_array(str(caught.value).split()[-1][:-1], mode="r")[:], M)
    assert isinstance(zarr.open(url, mode="r"), zarr.Group)
    with pytest.raises(InputError, match="unfinished"):
        ds.open_matrix(url)
    write_dense(url, [-M], overwrite=True)
    assert_array_equal(zarr.open_array(url, mode="r")[:], -M)
    assert len(s3.fs.find(url)) == 2


def test_workers_carry_the_names_from_a_bucket_to_the_result(rig, s3, empty, tmp_path):
    frame = pd.DataFrame(M, [f"r{i}" for i in range(12)], list("abc"))
    frame.to_csv(tmp_path / "a.csv")
    arguments = [str(tmp_path / "a.csv"), f"{empty}/a", "--storage-options", json.dumps(s3.options)]
    s3.take_requests()
    assert CliRunner().invoke(convert, arguments).exit_code == 0
    assert {request[0] for request in s3.take_requests()} == {s3.options["key"]}
    result = ds.low_rank(ds.open_matrix(f"{empty}/a", columns=["a", "c"]), 2, out=tmp_path / "r")
    np.testing.assert_allclose(result.singular_values, np.linalg.svd(M[:, ::2])[1])
    assert_array_equal(result.to_xarray().row, frame.index)
