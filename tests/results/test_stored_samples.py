"""Every release opens a sample of every format version. The samples are never written again."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_same_factors, product, singular_values, standardised, true_excess
from stores import freeze

import dask_schatten as ds
from dask_schatten._results.store.format import FORMAT_VERSION, WITH_STEPS

SAMPLES = Path(__file__).parents[1] / "stores"
# What version 1 was made from: 8 days of a 2 × 3 grid whose fifth point is missing, centred and scaled, at k=3.
A = np.cos(np.outer(np.arange(1, 9), np.arange(1, 7)) / 3) + np.arange(6)
KEPT = np.arange(6) != 4


@pytest.fixture
def released(tmp_path):
    """What release 0.2.1 wrote; see stores/freeze.py."""
    shutil.unpack_archive(SAMPLES / "release-0.2.1.zip", tmp_path)
    return tmp_path


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.fixture
def version_1(tmp_path):
    shutil.unpack_archive(SAMPLES / "result-v1.zip", tmp_path / "result")
    return tmp_path / "result"


def test_the_present_versions_have_samples():
    assert all((SAMPLES / f"result-v{version}.zip").is_file() for version in (FORMAT_VERSION, WITH_STEPS))


def test_version_2(tmp_path):
    shutil.unpack_archive(SAMPLES / "result-v2.zip", tmp_path)
    result = ds.open_result(tmp_path)
    assert_allclose(result.transform(freeze.with_steps()), result.Y.compute(), atol=1e-10)
    assert ds.certify(freeze.table(), result).upper < 1 + 1e-5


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


@pytest.mark.parametrize("method", freeze.METHODS)
def test_a_result_of_each_method(method, released):
    result, centred = ds.open_result(released / f"{method}.zarr"), standardised(freeze.matrix())
    assert (result.method, result.k, result.seed, result.converged) == (method, 4, 3, True)
    assert_allclose(singular_values(product(result))[:4], result.singular_values)
    for k in 4, 2:
        assert true_excess(centred, result.truncate(k)) <= result.truncate(k).error_estimate + 1e-12
    assert_allclose(result.transform(freeze.matrix()), centred @ result.Z, atol=1e-8)
    found = ds.certify(freeze.matrix(), result)
    assert found.lower <= 1 + true_excess(centred, result) + 1e-12 <= found.upper + 2e-12 < found.lower + 1e-3


def test_a_result_with_a_loss(released):
    result = ds.open_result(released / "huber.zarr")
    assert result.loss == ds.Huber(50.0) and result.mean is None
    assert true_excess(standardised(freeze.matrix(), False, True), result) <= result.error_estimate


@pytest.mark.parametrize("stored", [True, False])
def test_a_labelled_result(stored, released):
    result = ds.open_result(released / "labelled.zarr") if stored else unpickled(released, "result-field")
    modes, field = result.to_xarray(), freeze.field()
    assert_array_equal(modes.time, field.time)
    assert modes.Z.dims == ("lat", "lon", "component") and modes.Z.sel(lat=2, lon="d").isnull().all()
    assert_allclose(result.transform(field[:, ::-1].transpose("lon", "time", "lat")), modes.Y, atol=1e-2)


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_a_matrix_store(name, released):
    assert_allclose(product(ds.low_rank(released / f"{name}.zarr", 40)), freeze.matrix(), atol=1e-8)


def test_an_unfinished_work_folder_is_resumed(released):
    stages = set()
    result = ds.low_rank(
        freeze.matrix(),
        **freeze.JOB,
        out=released / "unfinished.zarr",
        resume=True,
        progress=lambda stage, done, total: stages.add(stage),
    )
    assert "pass 1: sketch" not in stages and not (released / "unfinished.zarr.partial").exists()
    assert_same_factors(result, ds.low_rank(freeze.matrix(), **freeze.JOB), 1e-6)


def test_pickled_estimators(released):
    A, table, field = freeze.matrix(), freeze.table(), freeze.field()
    pca, svd, eofs = (unpickled(released, name) for name in ("pca", "svd", "pca-field"))
    assert type(pca) is type(eofs) is ds.SchattenPCA and type(svd) is ds.SchattenSVD
    assert_allclose(pca.singular_values_, singular_values(standardised(A))[:4], rtol=1e-4)
    whitened = standardised(A) @ pca.components_.T / np.sqrt(pca.explained_variance_)
    assert_allclose(pca.transform(table), whitened, atol=1e-9)
    assert_allclose(svd.transform(A), A @ svd.components_.T, atol=1e-8)
    assert_allclose(eofs.transform(field).std(axis=0, ddof=1) ** 2, eofs.explained_variance_, rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(pca)).fit(table).transform(table), whitened, atol=1e-2)


def test_pickled_results(released):
    A, result, named = freeze.matrix(), unpickled(released, "result"), unpickled(released, "result-table")
    assert type(result) is ds.Result and named.loss == ds.Tukey(900.0)
    assert true_excess(standardised(A, scale=True), result) <= result.error_estimate
    assert true_excess(A, named.truncate(2)) <= named.truncate(2).error_estimate + 1e-12
    assert_allclose(named.transform(freeze.table().iloc[:, ::-1]), A @ named.Z, atol=1e-8)
    assert list(named.to_xarray().row.values[:2]) == ["cell0", "cell1"]
    assert unpickled(released, "certificate").upper == pytest.approx(1)
    assert unpickled(released, "norm") == pytest.approx(singular_values(A).sum())
    assert unpickled(released, "plan").shape == A.shape


def test_pickled_matrices_and_functions():
    matrices, public = unpickled(SAMPLES, "release-0.2.1-opened")
    assert all(value is getattr(ds, name) for name, value in public.items())
    A = freeze.matrix()[:12, :6] * (np.arange(6) != 2)
    for matrix in matrices:
        result = ds.low_rank(matrix, 2)
        assert_allclose(result.singular_values, singular_values(A)[:2])
        assert_allclose(result.transform(matrix), A @ result.Z)
        assert ds.certify(matrix, result).upper == pytest.approx(1)
