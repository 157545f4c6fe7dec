"""What is read is what was given, or the error says why not."""

import array
import collections
import os
import pickle
import shutil
from functools import partial
from unittest import mock

import anndata
import dask.array as da
import h5py
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from anndata.experimental import AnnCollection
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_factorises, read, refusal, sample
from zarr.buffer import cpu

import dask_schatten as ds
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.selection import named_entries

A = sample()
SEA = np.arange(12) != 3
MASKED = np.ma.array(np.where(SEA, A, -999), mask=np.broadcast_to(~SEA, A.shape))
NAMES = list("fbdacelkjihg")


class Holder:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


def netcdf(path, values, dtype="f8", fill=None, format="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        dims = ("time", "y", "x")[: values.ndim]
        for dim, size in zip(dims, values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("v", dtype, dims, fill_value=fill)
        variable.setncatts(attributes)
        variable[:] = values
    return path


def named(function, X, *arguments):
    source = open_source(X)

    def run():
        with named_entries(source):
            function(source, *arguments)

    return refusal(run)


def plain_meta(values, chunks):
    array = da.from_array(values, chunks, asarray=False)
    return array.map_blocks(lambda block: block, meta=np.empty((0,) * values.ndim))


@pytest.mark.parametrize(
    "form",
    [list, Holder, lambda M: [list(row) for row in M], lambda M: plain_meta(M, (25, 5))],
    ids=["rows", "holder", "cells", "dask"],
)
def test_masks_of_array_likes(form):
    assert "row 0, column 3" in refusal(ds.low_rank, form(MASKED), 2)
    assert_array_equal(read(ds.open_matrix(form(MASKED), drop_missing=True)), A * SEA)
    Z = np.ma.masked_greater(A[:12, :2], 0)
    assert "masked" in refusal(ds.regress, A, form(Z))
    assert "masked" in refusal(ds.certify, A, (A[:, :2], form(Z)))
    assert "masked" in refusal(ds.certify, A, (form(MASKED[:, 2:4]), Z.data))


def test_masked_chunks_of_more_dimensions():
    cube = plain_meta(MASKED.reshape(60, 3, 4), (25, 2, 3))
    assert "row 0, column 3" in refusal(ds.low_rank, ds.open_matrix(cube, sample_dim=0), 2)
    assert_array_equal(read(ds.open_matrix(cube, sample_dim=0, drop_missing=True)), A * SEA)


@pytest.mark.parametrize("mask", [True, False])
@pytest.mark.parametrize("scale", [True, False])
def test_netcdf_variables_are_decoded_once(mask, scale, tmp_path):
    path = netcdf(tmp_path / "a.nc", MASKED, "i2", -999, "NETCDF3_CLASSIC", scale_factor=0.5, add_offset=3.0)
    with netCDF4.Dataset(path) as file, scipy.io.netcdf_file(path, mmap=False, maskandscale=mask) as other:
        file.set_auto_mask(mask)
        file.set_auto_scale(scale)
        for variable in file["v"], other.variables["v"]:
            assert_array_equal(read(ds.open_matrix(variable, drop_missing=True)), A * SEA)
            assert "row 0, column 3" in refusal(ds.low_rank, variable, 2)
        assert (file["v"].mask, file["v"].scale) == (mask, scale)


def test_a_netcdf_variable_is_read_late_and_on_any_axis(client, small_tasks, tmp_path):
    with netCDF4.Dataset(netcdf(tmp_path / "a.nc", MASKED.reshape(60, 3, 4).transpose(1, 0, 2))) as file:
        matrix = ds.open_matrix(file["v"], sample_dim="y", drop_missing=True)
        assert_factorises(ds.low_rank(matrix, 2, client=client), A * SEA)
    assert "closed" in refusal(read, matrix)


def test_a_netcdf_matrix_on_workers(client, tmp_path):
    with netCDF4.Dataset(netcdf(tmp_path / "a.nc", A)) as file:
        result = ds.low_rank(file["v"], 2, client=client)
        assert_factorises(result, A)
        assert open_source(file["v"]).fingerprint() == open_source(A).fingerprint()
        assert_array_equal(read(ds.open_matrix(file["v"], sample_dim=1)), A.T)


def test_objects_are_read_or_refused_at_once():
    rows = [array.array("d", row) for row in A]
    for X in A.tolist(), tuple(A), memoryview(A), rows, collections.deque(A), Holder(A), A.view(np.matrix):
        assert_array_equal(read(X), A)
    collection, endless = AnnCollection([anndata.AnnData(A)]), []
    endless.append(endless)
    for X in collection, [collection], endless, [[1, 2], [3]]:
        assert "cannot read a matrix" in refusal(ds.low_rank, X, 1)
        assert "cannot read numbers" in refusal(ds.regress, A, X)
        assert "cannot read numbers" in refusal(ds.certify, A, (A[:, :2], X))
        assert "give a mask" in refusal(ds.open_matrix, A, columns=X)


@pytest.mark.parametrize(
    ("meant", "stored", "word"),
    [("i1", "u1", word) for word in ("false", "False", False)] + [("u2", ">i2", "TRUE"), ("u1", "i1", True)],
)
def test_unsigned(meant, stored, word, tmp_path):
    values = np.where(SEA, -A.astype(int) - 2, -1).astype(meant)
    for fill in values[0, 3], values[0, 3].astype(stored):
        attributes = {"_Unsigned": word, "_FillValue": int(fill)}
        zarr.create_array(tmp_path / "a", data=values.astype(stored), attributes=attributes, overwrite=True)
        assert_array_equal(read(ds.open_matrix(tmp_path / "a", drop_missing=True)), values * SEA)


def test_unsigned_in_netcdf(tmp_path):
    path = netcdf(tmp_path / "a.nc", (-A).astype("i2").view("u2") & 0xFFFC, "u2", _Unsigned="false")
    with netCDF4.Dataset(path) as file:
        for X in file["v"], f"{path}":
            assert_array_equal(read(X), (-A).astype("i2") & -4)


def write(adata, path):
    with anndata.settings.override(allow_write_nullable_strings=True):
        (adata.write_zarr if path.suffix == ".zarr" else adata.write_h5ad)(
            path, convert_strings_to_categoricals=False
        )
    return h5py.File(path, "r+") if path.suffix == ".h5ad" else zarr.open_group(path, use_consolidated=False)


@pytest.mark.parametrize("name", ["a.zarr", "a.h5ad"])
@pytest.mark.parametrize("encoding", ["category", "string", "former"])
def test_encoded_names_and_masks(name, encoding, tmp_path):
    adata, cells = anndata.AnnData(A), [None, *(f"c{i}" for i in range(59))]
    kind = "category" if encoding == "former" else encoding
    adata.obs.index, adata.var.index = pd.Index(cells, dtype=kind), pd.Index(NAMES, dtype=kind)
    adata.var["sea"], adata.var["unsure"] = pd.Categorical(SEA), pd.Categorical([None, *SEA[1:]])
    root = write(adata, tmp_path / name)
    for key in ("obs/_index", "var/_index", "var/sea") if encoding == "former" else ():
        codes, categories = (anndata.io.read_elem(root[f"{key}/{part}"]) for part in ("codes", "categories"))
        del root[key]
        anndata.io.write_elem(root, key, codes)
        table, column = key.split("/")
        anndata.io.write_elem(root[table].require_group("__categories"), column, categories)
        root[key].attrs["categories"] = f"__categories/{column}"
    getattr(root, "close", int)()
    result = ds.low_rank(ds.open_matrix(tmp_path / name, columns="sea"), 2, out=tmp_path / "out")
    assert_factorises(result, A * SEA)
    assert list(result.to_xarray()["obs"].values) == list(map(str, adata.obs_names))
    assert_allclose(result.transform(pd.DataFrame(A, columns=NAMES).iloc[:, ::-1]), result.Y, atol=1e-9)
    assert "True and False" in refusal(ds.open_matrix, tmp_path / name, columns="unsure")


def test_names_that_cannot_be_read_give_a_warning(tmp_path):
    del write(anndata.AnnData(A), tmp_path / "a.zarr")["var/_index"]
    with pytest.warns(UserWarning, match="var are left out"):
        assert_array_equal(read(tmp_path / "a.zarr"), A)


@pytest.mark.parametrize("kind", ["h5ad", "zip"])
def test_an_open_file_is_followed(kind, tmp_path, monkeypatch):
    objects = []
    for folder, factor in ("a", 1), ("b", 2):
        (tmp_path / folder).mkdir()
        monkeypatch.chdir(tmp_path / folder)
        if kind == "h5ad":
            anndata.AnnData(factor * A).write_h5ad("x.h5ad")
            objects.append(anndata.read_h5ad("x.h5ad", backed="r"))
        else:
            zarr.create_array("x", data=factor * A)
            shutil.make_archive("x", "zip", "x")
            objects.append(zarr.open_array(zarr.storage.ZipStore("x.zip"), mode="r"))
    assert_array_equal(read(objects[0]), A)
    os.replace(tmp_path / f"a/x.{kind}", f"x.{kind}")
    assert_array_equal(read(objects[0]), A)
    assert "replaced or removed" in refusal(read, objects[1])


def test_a_relative_zarr_folder_after_chdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = zarr.create_array("x", data=A)
    assert_array_equal(read(stored), A)
    zarr.create_array("b/x", data=A[:30])
    for folder in "b", "x":
        monkeypatch.chdir(folder)
        assert "absolute path" in refusal(read, stored)


@pytest.mark.parametrize("member", ["Y", "Z"])
def test_a_lost_chunk_of_ours_by_any_route(member, tmp_path):
    out = tmp_path / "r.zarr"
    result = ds.low_rank(A, 2, out=out)
    factors = {"Y": result.Y.compute(), "Z": result.Z}
    (out / member / "c/0/0").unlink()
    archive = shutil.make_archive(out, "zip", out)
    files = {str(p.relative_to(out)): p.read_bytes() for p in out.rglob("*") if p.is_file()}
    memory = {key: cpu.Buffer.from_bytes(raw) for key, raw in files.items()}
    wrapped = zarr.storage.WrapperStore(zarr.storage.LocalStore(out, read_only=True))
    objects = [zarr.open_array(store, path=member, mode="r") for store in (out, memory, wrapped)]
    for X in out / member, f"{archive}/{member}", *objects:
        assert "is missing" in refusal(ds.low_rank, X, 1)
        assert "is missing" in refusal(ds.certify, A, tuple((factors | {member: X}).values()))


def test_pickle_is_never_decoded(tmp_path):
    options = {"compressors": numcodecs.Pickle(), "zarr_format": 2}
    names = zarr.create_array({}, shape=(12,), dtype=str, **options)
    numbers = zarr.create_array({}, shape=(12, 2), dtype="f8", **options)
    zarr.create_array(tmp_path / "n", shape=(12, 2), dtype="f8", **options)
    root = write(anndata.AnnData(A), tmp_path / "a.zarr")
    del root["var/_index"]
    root["var"].create_array("_index", shape=(12,), dtype=str, compressors=numcodecs.Pickle())[:] = NAMES
    with mock.patch.object(numcodecs.Pickle, "decode", side_effect=AssertionError):
        for X in numbers, [numbers], tmp_path / "n", tmp_path / "a.zarr":
            assert "could run code" in refusal(ds.low_rank, X, 1)
        assert "could run code" in refusal(ds.open_matrix, A, columns=names)
        assert "could run code" in refusal(ds.regress, A, numbers)
        assert "could run code" in refusal(ds.certify, A, (A[:, :2], tmp_path / "n"))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("row", [0, 59])
@pytest.mark.parametrize("options", [{}, {"center": True, "method": "sketch"}, {"scale": True}])
def test_an_unwritten_record(dtype, row, options):
    M = A.astype(dtype)
    M[row, 5:] = netCDF4.default_fillvals[dtype]
    for X in M, ds.open_matrix(M, columns=[1, 5, 7]):
        message = refusal(ds.low_rank, X, 2, **options)
        assert "NetCDF" in message and f"row {row}, column 5" in message


def test_a_fill_value_of_zero(tmp_path):
    attributes = {"_ARRAY_DIMENSIONS": ["t", "x"]}
    zarr.create_group(tmp_path / "a", zarr_format=2).create_array(
        "v", data=A.astype("i4"), attributes=attributes
    )
    for X in tmp_path / "a", xr.open_zarr(tmp_path / "a", consolidated=False):
        assert "fill value is 0" in named(ds.low_rank, X, 2)


def field():
    coordinates = {"time": pd.date_range("2001", periods=60), "lat": [-5, 0, 5], "lon": [0.5, 1.5, 2.5, 3.5]}
    return xr.DataArray(A.reshape(60, 3, 4).copy(), coordinates, name="v")


def test_a_nan_is_named_by_its_labels(tmp_path):
    result, gappy = ds.low_rank(ds.open_matrix(field(), sample_dim="time"), 2), field()
    gappy[32, 1, 2] = np.nan
    gappy.to_zarr(tmp_path / "a.zarr", consolidated=False)
    wanted = "row 32, column 6 (time=2001-02-02, lat=0, lon=2.5); "
    assert wanted in refusal(result.transform, gappy)
    for X in gappy, tmp_path / "a.zarr":
        assert wanted in named(ds.low_rank, ds.open_matrix(X, sample_dim="time"), 2)
    with pytest.raises(ds.SchattenError) as caught:
        read(gappy.values.reshape(60, 12))
    assert pickle.loads(pickle.dumps(caught.value)).place == (32, 6)


def test_labels_of_a_wide_matrix_and_from_workers(client):
    table = pd.DataFrame(A[:4].copy(), list("wxyz"), NAMES)
    table.iloc[2, 9] = np.nan
    for function in ds.low_rank, ds.schatten_norm:
        for X in table, ds.open_matrix(table, columns=range(3, 12)):
            message = named(partial(function, client=client), X, 1)
            assert "row 2, column 9 (row='y', column='i'); " in message


def test_transform_of_one_sample():
    maps, table = field(), pd.DataFrame(A, columns=NAMES)
    one = maps[7]
    for X, singles in [
        (maps.to_dataset(), [one, one.T[::-1], one.chunk(), one.to_dataset(), one.values, A[7]]),
        (table, [table.iloc[7, ::-1], A[7]]),
        (A, [A[7], A[7].tolist(), da.from_array(A[7]), table.iloc[7], xr.DataArray(A[7])]),
    ]:
        result = ds.low_rank(ds.open_matrix(X, sample_dim=0), 2, center=True)
        for B in singles:
            assert_allclose(result.transform(B), result.Y[7].compute(), atol=1e-9, strict=True)
    assert "11 columns" in refusal(result.transform, A[7, :11])


def test_absurd_shapes_are_opened_or_refused_at_once(tmp_path):
    root = write(anndata.AnnData(A, var={"sea": SEA}), tmp_path / "a.zarr")
    root["var/sea"].resize((10**15,))
    assert "unlike the matrix" in refusal(ds.open_matrix, tmp_path / "a.zarr", columns="sea")
    for store in tmp_path / "tall", {}:
        tall = zarr.create_array(store, shape=(10**17, 12), chunks=(1000, 12), dtype="f4")
        assert "declared shape" in refusal(ds.low_rank(A, 2).transform, tall)
    zarr.create_array(tmp_path / "wide", shape=(5, 2 * 10**9), chunks=(5, 1000), dtype="f4")
    with mock.patch("psutil.virtual_memory", return_value=mock.Mock(total=2**33)):
        assert "declared shape" in refusal(ds.open_matrix, tmp_path / "wide", columns=[1])
