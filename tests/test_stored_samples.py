"""Every release opens a sample of every format version. The samples are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import standardised

import dask_schatten as ds
from dask_schatten._output.format import FORMAT_VERSION

SAMPLES = Path(__file__).parent / "stores"
# What version 1 was made from: 8 days of a 2 × 3 grid whose fifth point is missing, centred and scaled, at k=3.
A = np.cos(np.outer(np.arange(1, 9), np.arange(1, 7)) / 3) + np.arange(6)
KEPT = np.arange(6) != 4


@pytest.fixture
def version_1(tmp_path):
    shutil.unpack_archive(SAMPLES / "result-v1.zip", tmp_path / "result")
    return tmp_path / "result"


def test_the_present_version_has_a_sample():
    assert (SAMPLES / f"result-v{FORMAT_VERSION}.zip").is_file()


def test_version_1(version_1):
    result = ds.open_result(version_1)
    U, s, Vh = np.linalg.svd(standardised(A, scale=True) * KEPT, full_matrices=False)
    assert_allclose(result.singular_values, s[:3])
    assert_allclose(result.Y.compute() @ result.Z.T, U[:, :3] * s[:3] @ Vh[:3], atol=1e-10)
    assert_allclose(result.mean, A.mean(axis=0) * KEPT)
    assert_allclose(result.scale, np.where(KEPT, A.std(axis=0), 1))
    assert (result.p, result.eps, result.seed, result.method, result.converged) == (
        np.inf,
        0.01,
        7,
        "exact",
        True,
    )
    assert result.truncate(2).converged
    assert_allclose(result.transform(np.where(KEPT, A, np.nan)), result.Y, atol=1e-10)

    dataset = result.to_xarray()
    assert dataset.Z.dims == ("lat", "station", "component")
    assert_array_equal(dataset.time, np.datetime64("2020-01-01") + np.arange(8))
    assert list(dataset.station.values) == ["Å", "b", "c"]
    assert dataset.Z.sel(lat=20.0, station="b").isnull().all()


def test_version_1_with_plain_zarr(version_1):
    group = zarr.open_group(version_1, mode="r")
    mark = group.attrs["dask-schatten"]
    assert (mark["format_version"], mark["complete"], mark["shape"], mark["p"]) == (1, True, [8, 6], "inf")
    assert_allclose(group["Y"][:], (A - group["mean"][:]) / group["scale"][:] @ group["Z"][:], atol=1e-10)
    assert_array_equal(group["kept"][:], KEPT)
    assert group["labels"].attrs["column_shape"] == [2, 3]
