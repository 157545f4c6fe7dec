"""NetCDF files by path, judged by xarray's reading of the same file."""

import fsspec
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from reading import refusal

import dask_schatten as ds
from dask_schatten._cli import main
from dask_schatten._sources.formats import netcdf3
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.recipe import Recipe

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
BOTH = ["NETCDF3_CLASSIC", "NETCDF4"]
PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 2.0, "_FillValue": -999}


def ensemble(seed=0, calendar="360_day"):
    values = np.random.default_rng(seed).standard_normal((7, 3, 3, 5))
    values[:, :, 1, 2] = np.nan
    time = xr.date_range("1990", periods=7, freq="MS", calendar=calendar)
    labels = {"time": time, "member": ["r2", "r10", "ré"], "lat": np.float32([9.1, 0, -9.1]), "lon": range(5)}
    field = xr.DataArray(values, labels, name="sst")
    return field.assign_coords(area=(("lon", "lat"), np.arange(15.0).reshape(5, 3)), height=2.0)


def write(field, path, format, **options):
    field.to_netcdf(path, engine="netcdf4", format=format, **options)
    return path


def matrix(field, dims):
    return field.transpose(*dims, ...).values.reshape(np.prod([field.sizes[dim] for dim in dims]), -1)


@pytest.mark.parametrize("format", FORMATS)
def test_any_rows_and_columns_of_any_dimensions(format, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf3, "_SPAN_BYTES", 200)
    monkeypatch.setattr(netcdf3, "_GAP_BYTES", 16)
    rng = np.random.default_rng(FORMATS.index(format))
    for trial in range(6):
        path, dims = tmp_path / f"{trial}.nc", list("abcd"[: rng.integers(2, 5)])
        shape = rng.integers(1, 6, len(dims))
        with netCDF4.Dataset(path, "w", format=format) as file:
            for dim, size in zip(dims, shape, strict=True):
                file.createDimension(dim, None if dim == "a" and trial % 3 else size)
            if trial % 2:  # with one record variable there is no padding
                file.createVariable("a", "i2", "a")[:] = np.arange(shape[0])
            variable = file.createVariable(
                "v", rng.choice(["i1", "i2", "i4", "f4", "f8"]), dims, fill_value=7
            )
            variable[:] = rng.integers(-9, 9, shape)
        rows = rng.permutation(dims)[: rng.integers(1, len(dims))].tolist()
        expected = matrix(xr.load_dataarray(path), rows)
        reader = open_source(path, recipe=Recipe(sample_dim=rows)).array.open()
        (a, b), (c, d) = (np.sort(rng.choice(size + 1, 2, replace=False)) for size in expected.shape)
        np.testing.assert_array_equal(reader.read(0, len(expected)), expected)
        np.testing.assert_array_equal(reader.read(a, b), expected[a:b])
        np.testing.assert_array_equal(
            np.vstack(list(reader.strips(range(0, len(expected), 2), slice(c, d)))), expected[:, c:d]
        )
        reader.close()


@pytest.mark.parametrize("kind", [*BOTH, "url3", "url4", "zarr", "memory", "chunked", "in its file"])
def test_members_and_times_through_a_stored_result(kind, tmp_path):
    format, dims = BOTH[kind not in ("NETCDF3_CLASSIC", "url3")], ("member", "time")
    A = write(ensemble(), tmp_path / "a.nc", format, encoding={"sst": PACKED}, unlimited_dims=["time"])
    field = xr.load_dataarray(A)
    if kind.startswith("url"):
        fsspec.filesystem("memory").put_file(A, A := f"memory://{tmp_path.name}/a.nc")
    elif kind == "zarr":
        field.drop_encoding().chunk(time=3, member=2).to_zarr(A := tmp_path / "a.zarr", zarr_format=2)
    elif kind not in BOTH:
        A = {"memory": field, "chunked": field.chunk(time=3, member=2)}.get(kind)
        A = xr.open_dataarray(tmp_path / "a.nc") if A is None else A
    ds.low_rank(
        ds.open_matrix(A, sample_dim=dims, drop_missing=True), 2, method="exact", out=tmp_path / "out"
    )
    result = ds.open_result(tmp_path / "out")
    values = np.linalg.svd(np.nan_to_num(matrix(field, dims)), compute_uv=False)
    np.testing.assert_allclose(result.singular_values, values[:2])
    modes = result.to_xarray()
    assert modes.Y.dims == (*dims, "component") and modes.Z.dims == ("lat", "lon", "component")
    for name in "member", "time", "lat", "lon", "area":
        assert modes[name].variable.equals(field[name].variable)
    scores = (field * modes.Z).sum(["lat", "lon"]).transpose(*dims, ...).values
    np.testing.assert_allclose(modes.Y, scores, atol=1e-9)
    turned = field.transpose("lon", "time", "lat", "member").sortby("lat").drop_encoding()
    new = write(turned, tmp_path / "b.nc", BOTH[format == BOTH[0]])
    np.testing.assert_allclose(result.transform(new), scores.reshape(21, 2), atol=1e-9)
    np.testing.assert_allclose(result.transform(field.isel(member=1)), scores[1], atol=1e-9)


def test_several_dimensions_of_a_plain_array():
    A = np.random.default_rng(0).standard_normal((4, 3, 5))
    result = ds.low_rank(ds.open_matrix(A, sample_dim=(2, 0)), 2)
    np.testing.assert_allclose(result.transform(A), A.transpose(2, 0, 1).reshape(20, 3) @ result.Z)
    assert result.to_xarray().dim_0.values.tolist() == [0, 1, 2, 3] * 5
    assert "repeats a dimension" in refusal(ds.open_matrix, A, sample_dim=(0, -3))
    assert "every dimension" in refusal(ds.open_matrix, A, sample_dim=(0, 1, 2))


def test_rows_with_the_same_labels_stay_rows():
    field = ensemble().fillna(0).assign_coords(member=["a", "a", "b"])
    modes = ds.low_rank(ds.open_matrix(field, sample_dim=("member", "time")), 2).to_xarray()
    assert modes.Y.dims == ("sample", "component") and modes.time.dims == ("sample",)


@pytest.mark.parametrize("format", BOTH)
def test_choosing_the_variable(format, tmp_path):
    field = ensemble(calendar="standard").isel(member=0, drop=True).fillna(0)
    dataset = field.to_dataset().assign(u=-field, time_bnds=(("time", "side"), np.zeros((7, 2))))
    dataset.time.attrs["bounds"], dataset.time.encoding["units"] = "time_bnds", "hours since 1900-01-01"
    one, two = write(dataset.drop_vars("u"), tmp_path / "1", format), write(dataset, tmp_path / "2", format)
    result = ds.low_rank(ds.open_matrix(one, sample_dim="time"), 2)
    assert result.to_xarray().time.variable.equals(field.time.variable)
    np.testing.assert_allclose(result.transform(two), result.Y)
    np.testing.assert_allclose(result.transform(ds.open_matrix(two, layer="u", sample_dim=0)), -result.Y)
    assert "one of these: sst, u" in refusal(ds.open_matrix, two, sample_dim="time")
    assert "which of time, lat, lon" in refusal(ds.open_matrix, one)


def test_groups_and_a_variable_that_ends_early(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("x", 3)
        time = file.createVariable("time", "i4", "time")
        time[:], time.units = np.arange(6), "months since 1960-01-01"
        file.createGroup("ocean").createVariable("x", "f8", ("time", "x"))[:4] = np.eye(4, 3)
    with pytest.warns(UserWarning, match="written only to"):
        modes = ds.low_rank(ds.open_matrix(path, layer="ocean/x"), 2).to_xarray()
    assert modes.time.values.tolist() == [0, 1, 2, 3] and modes.Z.dims == ("x", "component")


def test_a_result_without_names_still_takes_the_file(tmp_path):
    path = write(ensemble().fillna(0), tmp_path / "a.nc", "NETCDF4")
    with h5py.File(path) as file:
        result = ds.low_rank(ds.open_matrix(file["sst"], sample_dim=0), 2)
    np.testing.assert_allclose(result.transform(path), result.Y)


@pytest.mark.parametrize("format", BOTH)
def test_a_truncated_file_is_refused(format, tmp_path):
    whole = write(ensemble(), path := tmp_path / "a.nc", format).read_bytes()
    for size in 9, 100, len(whole) - 9:
        path.write_bytes(whole[:size])
        assert any(word in refusal(ds.open_matrix, path, sample_dim=0) for word in ("damaged", "truncated"))


@pytest.mark.parametrize("format", BOTH)
def test_the_commands_read_it_in_place(format, tmp_path):
    path = str(write(ensemble(), tmp_path / "a.nc", format))
    flags = ["--layer", "sst", "--sample-dim", "member,time", "--drop-missing"]
    done = CliRunner().invoke(main, ["plan", path, "-k", "2", *flags])
    assert done.exit_code == 0 and "21 × 15" in done.output, done.output
