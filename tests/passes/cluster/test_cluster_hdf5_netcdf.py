"""HDF5 and NetCDF files in object storage, which worker processes read where they lie."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import dask_schatten as ds
from dask_schatten._base.errors import MissingPathError
from dask_schatten._sources.opening import open_source

M = np.random.default_rng(0).poisson(2, (40, 12)).astype("i4")


@pytest.mark.parametrize("name", ["NETCDF3_64BIT.nc", "NETCDF4.nc", "counts.h5"])
def test_a_file_on_s3(rig, s3, bucket, tmp_path, name):
    path, url, dims = tmp_path / name, f"{bucket}/{name}", None
    if name.endswith(".nc"):
        dims = "member", "time"
        field = xr.DataArray(M.reshape(4, 10, 12), {"member": range(4), "time": range(10), "x": range(12)})
        field.to_netcdf(path, format=path.stem, unlimited_dims=["member"])
    else:
        with h5py.File(path, "w") as file:
            for member in "data", "indices", "indptr", "shape":
                file[f"matrix/{member}"] = getattr(sp.csc_matrix(M.T), member)
            file["matrix/barcodes"] = [b"c%d" % i for i in range(40)]
    with pytest.raises(MissingPathError):
        ds.open_matrix(url)
    s3.fs.put(str(path), url)
    A = ds.open_matrix(url, sample_dim=dims)
    result = ds.low_rank(A, 2, method="exact", client=rig.client, out=tmp_path / "out")
    np.testing.assert_allclose(result.singular_values, np.linalg.svd(M, compute_uv=False)[:2])
    assert result.to_xarray().Y.dims == (*(dims or ["obs"]), "component")
    before = open_source(A).fingerprint()
    s3.fs.pipe(url, path.read_bytes() + b"\0")
    assert open_source(ds.open_matrix(url, sample_dim=dims)).fingerprint() != before
