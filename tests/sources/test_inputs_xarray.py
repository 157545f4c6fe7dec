import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from oracle import standardised
from reading import assert_factorises, read, refusal, sample

import dask_schatten as ds
from dask_schatten._cli import main
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.saved import arrays

A = sample()
SEA = np.arange(12) % 5 != 1
PACKED = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -999}


def ocean():
    """Time is the middle dimension."""
    coords = {
        "time": pd.date_range("2001-01-01", periods=60),
        "season": ("time", np.array(["wet", "dry"] * 30, object)),
        "lat": ("lat", [-10.0, 0, 10], {"units": "degrees_north"}),
        "lon": [0, 90, 180, 270],
        "area": (("lat", "lon"), np.arange(12.0).reshape(3, 4)),
        "sea": (("lon", "lat"), SEA.reshape(3, 4).T),
    }
    values = np.where(SEA, A, np.nan).reshape(60, 3, 4)
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name="sst").transpose("lat", "time", "lon")


def store(folder, version=3, encoding=PACKED):
    path = folder / "ocean.zarr"
    ocean().to_zarr(
        path, zarr_format=version, consolidated=False, encoding={"sst": {"chunks": (2, 25, 3), **encoding}}
    )
    return path


FORMS = {
    "numpy": lambda folder: ocean(),
    "dask": lambda folder: ocean().chunk(time=25, lat=2),
    "dataset": lambda folder: ocean().to_dataset(),
    "v2": lambda folder: store(folder, 2),
    "v3": store,
    "variable": lambda folder: store(folder) / "sst",
    "lazy": lambda folder: xr.open_zarr(store(folder), chunks=None, consolidated=False).sst,
    "opened": lambda folder: xr.open_zarr(store(folder), consolidated=False).sst,
    "undecoded": lambda folder: (
        xr.open_zarr(store(folder), consolidated=False, decode_cf=True, mask_and_scale=False).sst
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_land_is_dropped_and_restored(form, tmp_path):
    X = FORMS[form](tmp_path)
    assert "lat, time, lon" in refusal(ds.low_rank, X, 3)
    assert "NaN at row 0, column 1" in refusal(ds.low_rank, ds.open_matrix(X, sample_dim="time"), 3)
    matrix = ds.open_matrix(X, sample_dim="time", drop_missing=True)
    for result in (
        ds.low_rank(matrix, 3, center=True),
        ds.low_rank(matrix, 3, center=True, out=tmp_path / "out"),
    ):
        assert_factorises(result, standardised(A) * SEA)
        dataset = result.to_xarray()
        assert dataset.Y.dims == ("time", "component") and dataset.Z.dims == ("lat", "lon", "component")
        xr.testing.assert_allclose(dataset["mean"], ocean().mean("time"))
        assert_array_equal(dataset.Z.values.reshape(12, 3), np.where(SEA[:, None], result.Z, np.nan))
        assert dataset.lat.attrs["units"] == "degrees_north"
        assert dataset.sel(time="2001-01-02").season.values == "dry"
        assert_allclose(result.transform(X), result.Y, atol=1e-9)


def test_a_lazy_array_is_not_loaded(tmp_path):
    X = FORMS["lazy"](tmp_path)
    assert ds.open_matrix(X, sample_dim="time").graph_backed and not X.variable._in_memory


def test_transform_follows_labels():
    result = ds.low_rank(ds.open_matrix(ocean(), sample_dim="time", drop_missing=True), 3)
    turned = ocean().transpose("lon", "lat", "time").isel(lat=slice(None, None, -1), lon=[2, 3, 0, 1])
    for B in turned, turned.fillna(5), turned.rename(time="step"):
        assert_allclose(result.transform(B), result.Y, atol=1e-9)
    assert "lon=270" in refusal(result.transform, ocean().isel(lon=[0, 1, 2]))
    assert "rename" in refusal(result.transform, ds.open_matrix(ocean().rename(lat="y"), sample_dim="time"))
    assert "'area'" in refusal(result.transform, ocean().isel(lat=[2, 1, 0]).drop_vars("lat"))


def test_times_as_columns_match_across_encodings(tmp_path):
    X = ocean().fillna(0).isel(lat=0, drop=True)
    X.to_zarr(tmp_path / "a.zarr", consolidated=False)
    result = ds.low_rank(ds.open_matrix(tmp_path / "a.zarr", sample_dim="lon"), 2)
    assert_allclose(result.transform(X[::-1]), result.Y, atol=1e-9)


@pytest.mark.parametrize("form", ["numpy", "v2", "v3"])
def test_masks_on_the_grid(form, tmp_path):
    X = FORMS[form](tmp_path)
    for mask in "sea", ocean().sea.T[::-1], SEA.reshape(3, 4):
        assert_array_equal(read(ds.open_matrix(X, sample_dim="time", columns=mask)), A * SEA)


def test_several_variables(tmp_path):
    dataset = xr.Dataset(
        {"u": (("t", "x"), A), "v": (("t", "x"), 2 * A), "t_bounds": (("t", "two"), A[:, :2])}
    )
    dataset["t"] = "t", np.arange(60), {"bounds": "t_bounds"}
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for X in dataset, tmp_path / "a.zarr":
        assert refusal(ds.low_rank, X, 2).endswith(": u, v")
        assert "no matrix 'w'" in refusal(ds.open_matrix, X, layer="w")
        result = ds.low_rank(ds.open_matrix(X, layer="v"), 2)
        assert_factorises(result, 2 * A)
        assert_allclose(result.transform(X), result.Y, atol=1e-9)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -9.0}, {"dtype": "f4", "_FillValue": 1e20}, {"missing_value": -9.0}]
)
def test_fill_values_as_xarray_writes_them(version, encoding, tmp_path):
    matrix = ds.open_matrix(store(tmp_path, version, encoding) / "sst", sample_dim=1, drop_missing=True)
    assert_array_equal(read(matrix), A * SEA)


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_bare_array_is_decoded(in_memory, tmp_path):
    def bare(values, **attributes):
        path = {} if in_memory else tmp_path / "a"
        array = zarr.create_array(path, data=values, chunks=(25, 5), attributes=attributes, overwrite=True)
        return array if in_memory else path

    assert_array_equal(read(bare(A.astype("i2"), scale_factor=0.25)), A / 4)
    assert_array_equal(read(bare(A.astype("f4"), add_offset=[1e9])), A + 1e9)
    assert_array_equal(read(bare((2 * A).astype("u1").view("i1"), _Unsigned="true")), 2 * A)
    row, column = np.argwhere(A == 24)[0]
    for attributes in {"_FillValue": 24}, {"missing_value": [-1, 24]}, {"missing_value": "24"}:
        assert f"row {row}, column {column}" in refusal(ds.low_rank, bare(A, **attributes), 2)
    assert "not a number" in refusal(ds.low_rank, bare(A, scale_factor="half"), 2)


def test_stores_can_be_transposed(tmp_path):
    path = tmp_path / "a.zarr"
    ocean().fillna(0).to_zarr(path, consolidated=False, encoding={"sst": PACKED})
    source = open_source(ds.open_matrix(path, sample_dim="time"))
    assert_array_equal(read(source.transposed()), (A * SEA).T)
    rows = source.array.open()
    assert_array_equal(next(rows.strips(range(0, len(A), len(A)), slice(5, 9))), (A * SEA)[:, 5:9])


def test_workers_read_and_write_labels(client, small_tasks, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 256)
    matrix = ds.open_matrix(store(tmp_path), sample_dim="time", drop_missing=True)
    assert_factorises(ds.low_rank(matrix, 3, client=client, out=tmp_path / "out"), A * SEA)
    labels = xr.open_zarr(tmp_path / "out", group="labels")
    xr.testing.assert_equal(labels.time.reset_coords(drop=True), ocean().time.reset_coords(drop=True))
    assert_array_equal(labels.season, ocean().season)
    assert_array_equal(xr.open_zarr(tmp_path / "out").kept, SEA)
    ds.low_rank(A, 2, out=tmp_path / "out", overwrite=True)
    assert not (tmp_path / "out" / "labels").exists()


def test_long_row_labels_stay_lazy(tmp_path, monkeypatch):
    from dask_schatten._results import to_xarray
    from dask_schatten._sources.formats import tree

    monkeypatch.setattr(to_xarray, "_INDEXED_ROWS", 20)
    monkeypatch.setattr(tree, "BLOCK_ROWS", 10)
    path = tmp_path / "a.zarr"
    X = xr.DataArray(A, {"id": [f"r{i}" for i in range(60)]}, ("id", "x"), name="v")
    X.assign_coords(id=X.id.astype(object)).to_zarr(path, consolidated=False, encoding={"id": {"chunks": 10}})
    reads, read_rows = [], tree._label_rows
    monkeypatch.setattr(
        tree, "_label_rows", lambda *args: reads.append(args[3] - args[2]) or read_rows(*args)
    )
    assert ds.low_rank(path, 2).to_xarray().id.chunks and not reads
    dataset = ds.low_rank(path, 2, out=tmp_path / "out").to_xarray()
    assert reads == [10] * 6 and dataset.id.chunks
    assert_array_equal(dataset.id, X.id)


def test_command(client, tmp_path):
    def run(*arguments):
        command = ["approximate", str(path), str(tmp_path / "out"), "-k", "2", *arguments]
        return CliRunner().invoke(main, [*command, "--scheduler", client.scheduler.address])

    path = store(tmp_path)
    assert "--sample-dim" in run().output
    assert "no column 12" in run("--sample-dim", "1", "--columns", "0:13").output
    assert "0:100" in run("--columns", "1::2").output
    assert run("--sample-dim", "time", "--drop-missing", "--layer", "sst", "--columns", "0:9").exit_code == 0
    assert_factorises(ds.open_result(tmp_path / "out"), A * SEA * (np.arange(12) < 9))


@pytest.mark.parametrize(("columns", "kept"), [("0:3,7", [0, 1, 2, 7]), ("5,2", [2, 5])])
def test_command_chooses_columns_of_a_converted_file(columns, kept, tmp_path):
    import click

    from dask_schatten._cli import flags

    @click.command()
    @flags.store_or_file
    def probe(reading):
        with reading.as_store(str(tmp_path / "a.npy"), None, print) as store:
            matrix = reading.open(store)
            assert_array_equal(read(matrix.narrowed()), A[:, kept])
            click.echo(matrix.origin)

    np.save(tmp_path / "a.npy", A)
    first, second = (
        CliRunner().invoke(probe, ["--columns", columns], catch_exceptions=False) for _ in range(2)
    )
    assert first.exit_code == 0 and first.output == second.output != "None\n"
