"""`Matrix`: its steps through every entry point, what it learns, and its errors."""

import json
import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from oracle import dense, true_excess
from steps_in_numpy import normalize_rows, residuals, standardize

import dask_schatten as ds
from dask_schatten._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2 data")

M, N = 300, 60
GENES = [f"g{i}" for i in range(50, 10, -1)]
PICKED = [int(name[1:]) for name in GENES]


def cells(m=M, seed=0):
    rng = np.random.default_rng(seed)
    rates = np.exp(rng.standard_normal((m, 3)) @ np.random.default_rng(9).standard_normal((3, N)) / 2 - 1)
    obs = pd.DataFrame(
        {"qc": np.arange(m) % 5 > 0, "batch": pd.Categorical(np.arange(m) % 3), "depth": rng.random(m)},
        [f"c{i}" for i in range(m)],
    )
    var = pd.DataFrame({"even": np.arange(N) % 2 == 0}, [f"g{i}" for i in range(N)])
    return anndata.AnnData(sp.csr_matrix(rng.poisson(rates).astype(float)), obs, var)


def prepared(A):
    logged = ds.open_matrix(A).normalize_rows(100).log1p()
    return logged.select(columns=GENES).standardize(ddof=1, max_value=3)


def in_numpy(adata, like=None):
    def logged(data):
        return np.log1p(normalize_rows(None, 100)(data.X.toarray()))[:, PICKED]

    return standardize(logged(like or adata), ddof=1, max_value=3)(logged(adata))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrix")
    cells().write_h5ad(folder / "cells.h5ad")
    ds.low_rank(prepared(folder / "cells.h5ad"), 4, center=True, exact_y=True, out=folder / "pca.zarr")
    return folder


@pytest.mark.parametrize("method", ["sketch", "exact", "li-woodruff", "countsketch"])
def test_every_method_factors_the_prepared_matrix(method):
    result = ds.low_rank(prepared(cells()), 4, method=method, eps=0.2)
    assert true_excess(in_numpy(cells()), result) <= result.error_estimate + 1e-12


def test_the_other_entry_points(stored):
    matrix, A = prepared(stored / "cells.h5ad"), in_numpy(cells())
    values = np.linalg.svd(A, compute_uv=False)
    assert ds.schatten_norm(matrix, 1) == pytest.approx(values.sum())
    assert ds.ky_fan_norm(matrix.T, 1, 3) == pytest.approx(values[:3].sum())
    assert_allclose(ds.svd(matrix, 3, eps=1e-9)[1].compute(), values[:3])
    Z = np.linalg.qr(A[:3].T)[0]
    assert_allclose(ds.regress(matrix, Z).compute(), A @ Z, atol=1e-10)
    assert ds.certify(stored / "cells.h5ad", stored / "pca.zarr").upper < 1.01
    assert ds.certify(matrix, (A @ Z, Z)).lower > 1.01


def test_on_worker_processes(stored, client, tmp_path):
    matrix = prepared(stored / "cells.h5ad").regress_out("batch")
    result = ds.submit(matrix, 3, out=tmp_path / "out.zarr", eps=1e-6, client=client).result(120)
    A = residuals(in_numpy(cells()), np.asarray(cells().obs["batch"], str))
    assert true_excess(A, result) < 1e-6
    assert_allclose(matrix.column_stats(client=client).variance, A.var(0, ddof=1))


def test_learning_is_planned_counted_and_remembered():
    matrix = ds.open_matrix(cells()).normalize_rows("median").standardize(max_value=5)
    plan = ds.plan(matrix, 3, method="exact")
    assert (plan.passes, plan.learning_passes, plan.sparse, plan.made_dense) == (4, 2, True, False)
    assert ds.low_rank(matrix, 3, method="exact").passes == 4
    assert ds.plan(matrix.weight(columns="even"), 3, method="exact").passes == 2
    assert ds.low_rank(pickle.loads(pickle.dumps(matrix)), 3, method="exact").passes == 2
    assert "dense, a few megabytes" in repr(ds.plan(matrix.normalize_rows(norm="l2"), 3))


def test_a_stored_result_projects_raw_rows(stored):
    result, new = ds.open_result(stored / "pca.zarr"), cells(20, seed=1)
    wanted = (in_numpy(new, like=cells()) - result.mean) @ result.Z
    shuffled = new[:, np.random.default_rng(0).permutation(N)].copy()
    for given in new, new.X, shuffled, prepared(shuffled), ds.open_matrix(new).normalize_rows(100):
        assert_allclose(result.transform(given), wanted, atol=1e-10)
    assert_allclose(result.transform(new.X[0].toarray()[0]), wanted[0], atol=1e-10)
    assert_allclose(result.transform(in_numpy(new, like=cells()), prepared=True), wanted, atol=1e-10)
    assert_allclose(result.transform(ds.open_matrix(new).select(rows="qc")), wanted[new.obs.qc], atol=1e-10)
    assert list(result.to_xarray()["var"].values) == GENES
    for other in ds.open_matrix(new).log1p(), prepared(new).sqrt(), ds.open_matrix(new).normalize_rows(10):
        with pytest.raises(ds.SchattenError, match="prepared=True"):
            result.transform(other)
    with pytest.raises(ds.SchattenError, match="lacks 1 of A's columns"):
        result.transform(new[:, 1:].copy())


def test_only_a_result_with_steps_has_the_new_format(stored, tmp_path):
    ds.low_rank(stored / "cells.h5ad", 2, out=tmp_path / "plain.zarr")
    marks = (
        json.loads((path / "zarr.json").read_text())
        for path in (tmp_path / "plain.zarr", stored / "pca.zarr")
    )
    assert [mark["attributes"]["dask-schatten"]["format_version"] for mark in marks] == [1, 2]


def test_overwrite_and_resume_know_the_steps(stored, tmp_path):
    def run(matrix, **options):
        return ds.low_rank(matrix, 2, out=tmp_path / "out.zarr", **options)

    raw = ds.open_matrix(stored / "cells.h5ad")
    first = run(raw.standardize().map_blocks(lambda block: block * 2))
    assert_array_equal(run(raw.standardize().map_blocks(lambda block: block * 2), resume=True).Z, first.Z)
    for other in raw.standardize(ddof=1), raw.standardize().map_blocks(lambda block: block * 3):
        with pytest.raises(ds.SchattenError, match="another job"):
            run(other, resume=True)
    with pytest.raises(ds.SchattenError, match="does not hold the function"):
        first.transform(cells(5))
    again = ds.open_matrix(cells()).standardize().map_blocks(lambda block: block * 2)
    assert_allclose(
        first.transform(again), 2 * standardize(dense(cells().X))(dense(cells().X)) @ first.Z, atol=1e-9
    )
    assert run(raw.log1p(), overwrite=True).k == 2


def test_covariates_of_new_rows():
    old, new = cells(), cells(20, seed=1)
    result = ds.low_rank(ds.open_matrix(old).select(rows="qc").regress_out(["batch", "depth"]), 3)

    def design(adata):
        return np.column_stack([pd.get_dummies(adata.obs.batch), adata.obs.depth]).astype(float)

    fit = np.linalg.lstsq(design(old[old.obs.qc]), old[old.obs.qc].X.toarray(), rcond=None)[0]
    wanted = (new.X.toarray() - design(new) @ fit) @ result.Z
    assert_allclose(result.transform(new), wanted, atol=1e-9)
    assert_allclose(
        result.transform(ds.open_matrix(new.X).regress_out(new.obs[["batch", "depth"]])), wanted, atol=1e-9
    )
    with pytest.raises(ds.SchattenError, match="lack the covariates"):
        result.transform(new.X)
    new.obs["batch"] = pd.Categorical([7] * 20)
    with pytest.raises(ds.SchattenError, match="category '7'"):
        result.transform(new)


def test_steps_before_a_transpose_or_a_stack_are_not_skipped():
    A = cells().X.toarray()
    result = ds.low_rank(
        ds.concat([ds.open_matrix(A[:100]).log1p(), ds.open_matrix(A[100:]).log1p()]).sqrt(), 2
    )
    with pytest.raises(ds.SchattenError, match="had the steps log1p"):
        result.transform(A)
    assert_allclose(
        result.transform(ds.concat([ds.open_matrix(A).log1p()] * 2))[:M], np.log1p(A) ** 0.5 @ result.Z
    )
    with pytest.raises(ds.SchattenError, match="prepared=True"):
        ds.low_rank(ds.open_matrix(A).standardize().T, 2).transform(A.T)


def test_estimators_and_anndata_pca():
    A, new = in_numpy(cells()), cells(10, seed=2)
    variances = np.linalg.svd(A - A.mean(0), compute_uv=False)[:3] ** 2 / (M - 1)
    pca = ds.SchattenPCA(3, eps=1e-9)
    scores = pca.fit_transform(prepared(cells()))
    assert_allclose(pca.explained_variance_, variances)
    assert_allclose(scores, (A - A.mean(0)) @ pca.components_.T, atol=1e-9)
    wanted = (in_numpy(new, like=cells()) - A.mean(0)) @ pca.components_.T
    assert_allclose(pickle.loads(pickle.dumps(pca)).transform(new.X), wanted, atol=1e-9)

    adata = cells()
    ds.anndata_pca(prepared(adata), 3, eps=1e-9)
    assert_allclose(adata.uns["pca"]["variance"], variances)
    assert_allclose(abs(adata.varm["PCs"][PICKED]), abs(pca.components_.T), atol=1e-6)
    ds.anndata_pca(prepared(adata), 3, mask_var="even")
    assert_array_equal(np.flatnonzero(adata.varm["PCs"][:, 0]), range(12, 51, 2))


@pytest.mark.parametrize("kind", [np.asarray, np.ma.masked_invalid, sp.csr_array])
def test_statistics(kind, small_tasks):
    A = cells().X.toarray()
    A[:, 3] += 1e9
    A[5:9, 7] = A[:, 8] = np.nan
    for axis, found in enumerate(
        (ds.open_matrix(kind(A)).column_stats(), ds.open_matrix(kind(A)).row_stats())
    ):
        frame = pd.DataFrame(A.T if axis else A)
        assert_array_equal(found.missing, frame.isna().sum())
        assert_array_equal(found["nonzero"], (frame.fillna(0) != 0).sum())
        assert_array_equal(found.sum, frame.sum())
        assert_allclose([found.mean, found.variance], [frame.mean(), frame.var()], rtol=1e-7)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_single_precision_keeps_the_digits_of_large_offsets(kind):
    A = cells().X.toarray().astype(np.float32)
    A[:, :3] += np.float32(1e6)
    A[:, 4] = 0.1
    batch, wide = np.array(["a", "b"])[np.arange(M) % 2], A.astype(float)
    scores = ds.open_matrix(kind(A)).standardize(max_value=4)
    assert_allclose(scores.to_dask().compute(), standardize(wide, max_value=4)(wide), atol=1e-5)
    left = ds.open_matrix(kind(A)).regress_out(batch).standardize()
    wanted = residuals(wide, batch) * (np.arange(N) != 4)
    assert_allclose(left.to_dask().compute(), standardize(wanted)(wanted), atol=1e-4)
    assert true_excess(standardize(wanted)(wanted), ds.low_rank(left, 3, method="sketch", eps=1e-3)) < 1e-3


def test_a_grid_keeps_its_labels():
    rng = np.random.default_rng(0)
    grid = {
        "time": pd.date_range("2000", periods=24, freq="MS"),
        "lat": [-30.0, 0, 60],
        "lon": [0, 90, 180, 270],
    }
    field = xr.DataArray(rng.standard_normal((24, 3, 4)), grid).where(lambda x: (x.lat != 0) | (x.lon != 90))
    matrix = ds.open_matrix(field, sample_dim="time", drop_missing=True).weight(columns=field.lat[::-1] + 40)
    wanted = (field * (field.lat + 40)).fillna(0)
    assert_allclose(matrix.to_dask().compute(), wanted.values.reshape(24, -1))
    north = matrix.select(rows=slice(2, None), columns=field.lat >= 0)
    assert_array_equal(north.row_labels["time"], grid["time"][2:])
    result = ds.low_rank(north, 2, exact_y=True)
    Z = result.to_xarray().Z
    assert Z.shape == (2, 4, 2) and Z.isnull().sum() == 2
    assert_allclose(result.transform(field)[2:], result.Y.compute(), atol=1e-10)
    points = matrix.select(columns=[11, 0]).weight(columns=field.lat)
    assert_array_equal(points.column_labels["lon"], [270, 0])
    assert_allclose(points.to_dask().compute(), wanted.values.reshape(24, -1)[:, [11, 0]] * [60, -30])


def test_to_zarr(stored, tmp_path):
    logged = ds.open_matrix(stored / "cells.h5ad").select(rows="qc", columns=GENES).log1p()
    for name, matrix in ("sparse", logged), ("dense", logged.standardize()):
        matrix.to_zarr(tmp_path / name)
        again = ds.open_matrix(tmp_path / name)
        assert name in repr(again).rpartition(": ")[2]
        assert_allclose(dense(again.to_dask().compute()), dense(matrix.to_dask().compute()))
        assert list(again.column_labels["var"]) == GENES and again.row_labels["obs"][0] == "c1"
    with pytest.raises(ds.SchattenError, match="holds the input"):
        again.sqrt().to_zarr(tmp_path / "dense", overwrite=True)


def test_the_views_list_the_steps_as_text():
    adata = cells()
    adata.obs["<b>"] = adata.obs.depth
    matrix = ds.open_matrix(adata).log1p().regress_out("<b>")
    assert repr(matrix).endswith("sparse plus low rank float64 → log1p() → regress_out('<b>')>")
    assert "&lt;b&gt;" in matrix._repr_html_() and "<b>" not in matrix._repr_html_()


BAD = {
    "rows selects nothing": lambda A: A.select(rows=np.zeros(M, bool)),
    "no column named 'none'": lambda A: A.select(columns=["none"]),
    "no row named 'c'": lambda A: A.select(rows=["c2", "c"]),
    "obs has no column 'none'": lambda A: A.select(rows="none"),
    "each of the 60 columns": lambda A: A.weight(columns=np.ones(N + 1)),
    "weight of row 0 is nan": lambda A: A.weight(rows=np.full(M, np.nan)),
    "each of the 300 rows": lambda A: A.regress_out(np.ones(7)),
    "missing in row 0": lambda A: A.regress_out([None, *"a" * (M - 1)]),
    "total is 'mean'": lambda A: A.normalize_rows("mean"),
    "norm is 'l3'": lambda A: A.tfidf(norm="l3"),
    "min at most max": lambda A: A.clip(2, 1),
    "max_value is -1": lambda A: A.standardize(max_value=-1),
    "same shape": lambda A: A.map_blocks(lambda block: block[:, :2]).column_stats(),
    "allele counts": lambda A: ds.low_rank(A.standardize_genotypes(), 2),
    "needs real numbers": lambda A: ds.open_matrix(np.ones((3, 3), complex)).log1p(),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(ds.SchattenError, match=message):
        BAD[message](ds.open_matrix(cells()))


@pytest.mark.parametrize("later", ["binarize", "fill_missing", "standardize"])
def test_a_nan_names_its_step_file_row_and_column(later, tmp_path):
    for i in 1, 2:
        adata = cells(seed=i)
        adata.X = sp.csr_matrix(adata.X + sp.csr_matrix(([-99.0 * (i == 2)], ([6], [20])), shape=(M, N)))
        adata.write_h5ad(tmp_path / f"{i}.h5ad")
    files = ds.concat([tmp_path / "1.h5ad", tmp_path / "2.h5ad"])
    matrix = getattr(files.select(rows="qc").log1p().select(columns=GENES), later)()
    with pytest.raises(
        ds.SchattenError,
        match=r"step 2, log1p\(\), turns -9\d into NaN at row 306, column 20 .*'g20'.*2.h5ad",
    ):
        ds.low_rank(matrix, 2)


@pytest.mark.parametrize("value", [np.nan, np.inf, 9.969209968386869e36])
def test_steps_do_not_hide_what_is_no_datum(value):
    A = cells().X.toarray()
    A[4, 0] = value
    with pytest.raises(ds.SchattenError, match=r"the matrix has .* at row 4, column 0"):
        ds.low_rank(ds.open_matrix(A).normalize_rows().binarize().select(columns=slice(1, None)), 2)


def test_the_commands(stored, tmp_path):
    def run(*words, code=0):
        done = CliRunner().invoke(main, list(map(str, words)))
        assert done.exit_code == code, done.output
        return done.output

    (tmp_path / "genes.txt").write_text("\n".join(GENES))
    texts = (
        "normalize_rows=100",
        "log1p",
        f"select:columns=@{tmp_path}/genes.txt",
        "standardize:ddof=1:max_value=3",
    )
    steps, path = [word for text in texts for word in ("--step", text)], stored / "cells.h5ad"
    run("approximate", path, tmp_path / "out", "-k", 4, "--center", "--workers", 1, *steps)
    assert_allclose(ds.open_result(tmp_path / "out").Z, ds.open_result(stored / "pca.zarr").Z, atol=1e-8)
    assert "select(40 columns)" in run("info", tmp_path / "out")
    assert json.loads(run("plan", path, "-k", 4, "--json", *steps))["learning_passes"] == 1
    assert json.loads(run("info", path, "--json", "--step", "select=0:9,20:21:columns=even"))["shape"] == [
        10,
        30,
    ]
    assert "is not a step" in run("info", path, "--step", "to_zarr=x", code=1)
    assert "its arguments are: min, max" in run("info", path, "--step", "clip:most=2", code=1)


def test_certify_falls_back_on_X_when_the_layer_is_gone():
    adata = cells()
    adata.layers["counts"] = adata.X.copy()
    result = ds.low_rank(ds.open_matrix(adata, layer="counts"), 2)
    with pytest.warns(UserWarning, match="no layer 'counts'"):
        assert ds.certify(cells(), result).upper < 1.01


def test_rows_come_in_the_order_given(stored, tmp_path):
    names, A = ["c7", "c250", "c1", "c30", "c9"], cells().X.toarray()
    matrix = ds.open_matrix(stored / "cells.h5ad").select(rows=names).regress_out("depth")
    wanted = residuals(A[[7, 250, 1, 30, 9]], cells().obs.depth[names].values)
    result = ds.low_rank(matrix, 2, exact_y=True, out=tmp_path / "out.zarr")
    assert list(result.to_xarray().obs.values) == names
    assert_allclose(result.Y.compute(), wanted @ result.Z, atol=1e-10)
    assert ds.certify(stored / "cells.h5ad", result).upper < 1.01


def test_a_transpose_that_comes_first_is_replayed():
    A = cells().X.toarray()
    result = ds.low_rank(ds.open_matrix(A.T).T.log1p(), 2)
    for given, rows in (A[:5], 5), (A[:5].T, 5), (A[:N].T, N), (ds.open_matrix(A[:5].T).T, 5):
        assert_allclose(result.transform(given), np.log1p(A[:rows]) @ result.Z)
    assert ds.certify(A.T, result).upper < 1.01


def test_copies_keep_missing_values_but_not_those_that_a_step_makes(tmp_path):
    A = np.ma.masked_equal([[1.0, 9], [-5, 3]], 9)
    ds.open_matrix(A).clip(0).to_zarr(tmp_path / "A")
    assert_array_equal(ds.open_matrix(tmp_path / "A").to_dask().compute(), [[1, np.nan], [0, 3]])
    with pytest.raises(ds.SchattenError, match="turns -5 into NaN"):
        ds.open_matrix(A).sqrt().to_dask().compute()
