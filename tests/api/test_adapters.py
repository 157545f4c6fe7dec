"""What scanpy's and scikit-learn's users expect of arguments, labels and dtypes."""

from dataclasses import replace

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_schatten as ds
from dask_schatten._api import estimators

X = np.random.default_rng(0).standard_normal((60, 6))


@pytest.mark.parametrize(
    ("shape", "genes", "count"),
    [((40, 100), 100, 39), ((60, 70), 70, 50), ((60, 70), 50, 49), ((9, 4), 1, 1)],
)
def test_the_default_count_is_scanpys(shape, genes, count):
    adata = anndata.AnnData(np.random.default_rng(0).standard_normal(shape))
    adata.var["highly_variable"] = np.arange(shape[1]) < genes
    assert ds.anndata_pca(adata).k == ds.anndata_pca(adata, None).k == count
    assert adata.obsm["X_pca"].shape == (shape[0], count)


def test_copy_and_random_state(tmp_path):
    adata = anndata.AnnData(X)
    copy = ds.anndata_pca(adata, 2, copy=True)
    assert copy.obsm["X_pca"].shape == (60, 2) and not (adata.obsm or adata.varm or adata.uns)
    assert ds.anndata_pca(adata, 2, random_state=7).seed == ds.anndata_pca(adata, 2, seed=7).seed == 7
    for state in None, np.random.RandomState(0):
        assert np.allclose(ds.anndata_pca(adata, 2, random_state=state).Z, copy.varm["PCs"])
    with pytest.raises(ds.SchattenError, match="both given"):
        ds.anndata_pca(adata, 2, seed=1, random_state=2)
    adata.write_h5ad(tmp_path / "a.h5ad")
    with pytest.raises(ds.SchattenError, match="backed"):
        ds.anndata_pca(anndata.read_h5ad(tmp_path / "a.h5ad", backed="r"), copy=True)


def test_pandas_output_keeps_the_row_labels(tmp_path):
    times, names = pd.date_range("2020", periods=60, name="time"), pd.Index([f"c{i}" for i in range(60)])
    zoned, field = times.tz_localize("CET"), xr.DataArray(X, {"time": times}, ("time", "x"), name="v")
    adata = anndata.AnnData(X, pd.DataFrame(index=names))
    adata.write_h5ad(tmp_path / "a.h5ad")
    field.to_zarr(tmp_path / "v.zarr", consolidated=False)
    for given, index in [
        (dd.from_pandas(pd.DataFrame(X, zoned), npartitions=3), zoned),
        (dd.from_pandas(pd.DataFrame(X, names), npartitions=3, sort=False), names),
        (adata, names),
        (tmp_path / "a.h5ad", names),
        (field, times),
        (tmp_path / "v.zarr", times),
        (da.from_array(X, 20), range(60)),
    ]:
        pca = ds.SchattenPCA(2).set_output(transform="pandas")
        for scores in pca.fit_transform(given), pca.transform(given):
            assert list(scores.index) == list(index)
            assert list(scores.columns) == ["schattenpca0", "schattenpca1"]
            assert np.allclose(scores, ds.SchattenPCA(2).fit_transform(X))


@pytest.mark.parametrize("estimator", [ds.SchattenSVD(2), ds.SchattenPCA(2, whiten=True)])
def test_outputs_have_the_dtype_of_the_input_not_of_the_factors(estimator, monkeypatch):
    def in_double(*arguments, **options):
        result = ds.low_rank(*arguments, **options)
        return replace(result, Y=result.Y.astype("f8"), Z=result.Z.astype("f8"))

    monkeypatch.setattr(estimators, "low_rank", in_double)
    for given in X.astype("f4"), da.from_array(X.astype("f4"), 20):
        scores = estimator.fit_transform(given)
        outputs = scores, estimator.transform(given), estimator.inverse_transform(scores)
        assert all(x.dtype == np.asarray(x).dtype == "f4" for x in (*outputs, estimator.components_))


def test_only_plain_data_goes_to_scikit_learns_validation(tmp_path):
    netCDF4 = pytest.importorskip("netCDF4")
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 2)
        ours = file.createVariable("v", "f4", ("x", "x")), object(), list(np.ma.masked_less(X, 0))
        assert all(map(estimators._read_by_us, ours))
    assert not any(map(estimators._read_by_us, (X, X.tolist(), pd.DataFrame(X))))
