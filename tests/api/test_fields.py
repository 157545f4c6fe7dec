"""Each field's job, from raw files, against that field's own tool: variances, components, and held-out rows."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose

import dask_schatten as ds

K = 5


def agree(name, result, divisor, held_out, variances, components, scores, tolerance):
    """Up to each component's sign, and relative to the largest value of each kind."""
    components = components / np.linalg.norm(components, axis=0)
    signs = np.sign((result.Z * components).sum(axis=0))
    gaps = [
        np.abs(result.singular_values.astype(float) ** 2 / divisor / variances - 1).max(),
        np.abs(result.Z * signs - components).max() / np.abs(components).max(),
        np.abs(np.asarray(result.transform(held_out)) * signs - scores).max() / np.abs(scores).max(),
    ]
    print(
        f"\n{name}, {result.shape}: variances, components and scores differ by",
        *(f"{gap:.0e}" for gap in gaps),
    )
    assert max(gaps) < tolerance


def factored(matrix, folder, **options):
    ds.low_rank(
        matrix, K, p=2, eps=1e-12 if matrix.dtype == float else 1e-4, out=folder / "out.zarr", **options
    )
    return ds.open_result(folder / "out.zarr")


@pytest.fixture(params=["simulated", "public"])
def data(request):
    """The folder of public data, or None to simulate."""
    return request.getfixturevalue("public_data") if request.param == "public" else None


def simulated_counts(m, n):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.standard_normal((m, 6)) @ (rng.standard_normal((6, n)) * rng.random((6, 1))) / 2 - 1)
    return sp.csr_matrix(rng.poisson(rates).astype(np.float32))


def test_single_cell_against_scanpy(data, tmp_path):
    import scanpy as sc

    raw = sc.read_10x_mtx(data / "singlecell/10x_v3_mtx") if data else sc.AnnData(simulated_counts(400, 300))
    raw[:100].copy().write_h5ad(tmp_path / "new.h5ad")
    raw[100:250].copy().write_h5ad(tmp_path / "sample1.h5ad")
    raw[250:, ::-1].copy().write_h5ad(tmp_path / "sample2.h5ad")

    sc.pp.normalize_total(raw, target_sum=1e4)
    sc.pp.log1p(raw)
    theirs, new = raw[100:].copy(), raw[:100]
    sc.pp.highly_variable_genes(theirs, n_top_genes=100, subset=True)
    sc.pp.scale(theirs, max_value=10)
    sc.pp.pca(theirs, K, dtype="float64")
    # scanpy's `ingest` would centre the new cells on their own mean, so they are projected with its stored values.
    scaled = (new[:, theirs.var_names].X.toarray() - theirs.var["mean"].values) / theirs.var["std"].values
    scores = (scaled.clip(-10, 10) - theirs.X.mean(axis=0)) @ theirs.varm["PCs"]

    cells = ds.open_matrix(tmp_path / "sample*.h5ad").normalize_rows(1e4).log1p()
    matrix = cells.select(columns=theirs.var_names).standardize(ddof=1, max_value=10)
    result = factored(matrix, tmp_path, center=True, method="exact")
    wanted = theirs.uns["pca"]["variance"], theirs.varm["PCs"], scores
    agree("scanpy", result, theirs.n_obs - 1, tmp_path / "new.h5ad", *wanted, 1e-3)


def test_climate_against_eofs(tmp_path):
    """Its sample has one map for each winter. They are dated as months here, and given a seasonal cycle."""
    from eofs.examples import example_data_path
    from eofs.xarray import Eof

    sst = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc"))["sst"]
    sst["time"] = pd.date_range("2000", periods=sst.sizes["time"], freq="MS")
    sst = (sst + 285 + np.sin(sst["time.month"] / 2) * sst.latitude / 10).rename("sst")
    old, new = sst[:42], sst[42:]
    for year, part in old.groupby("time.year"):
        part.to_netcdf(tmp_path / f"sst_{year}.nc", format="NETCDF4" if year % 2 else "NETCDF3_64BIT")
    new.to_netcdf(tmp_path / "new.nc")

    weights, normal = np.cos(np.deg2rad(sst.latitude.astype(float))) ** 0.5, old.groupby("time.month").mean()
    old, new = ((part.groupby("time.month") - normal).drop_vars("month") for part in (old, new))
    theirs = Eof(old, weights=weights.values[:, None])
    maps = theirs.eofs(neofs=K)

    field = ds.open_matrix(tmp_path / "sst_*.nc", sample_dim="time", drop_missing=True)
    result = factored(field.regress_out("time.month").weight(columns=weights), tmp_path)
    components = maps.fillna(0).values.reshape(K, -1).T
    wanted = theirs.eigenvalues(K).values, components, theirs.projectField(new, K).values
    agree("eofs", result, 41, tmp_path / "new.nc", *wanted, 1e-4)
    assert_allclose(result.to_xarray().Z[..., 0].isnull(), maps[0].isnull())


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_genetics_against_plink2(public_data, tmp_path):
    def plink(*words):
        subprocess.run(["plink2", *map(str, words)], cwd=tmp_path, check=True, capture_output=True)

    everyone = public_data / "genotypes/hapmap3_chr1"
    (tmp_path / "held").write_text("".join(everyone.with_suffix(".fam").read_text().splitlines(True)[::10]))
    plink("--bfile", everyone, "--remove", "held", "--make-bed", "--out", "old")
    # Its own commoner allele becomes each variant's reference, which swaps some.
    plink("--bfile", everyone, "--keep", "held", "--nonfounders", "--maj-ref", "--make-bed", "--out", "new")
    plink(
        "--bfile",
        "old",
        "--nonfounders",
        "--freq",
        "--pca",
        K,
        "meanimpute",
        "biallelic-var-wts",
        "--out",
        "pca",
    )
    variances, weights = (
        np.loadtxt(tmp_path / "pca.eigenval"),
        pd.read_csv(tmp_path / "pca.eigenvec.var", sep="\t"),
    )
    modifiers = "header-read", "no-mean-imputation", "variance-standardize", "cols=scoresums"
    score = "--score", "pca.eigenvec.var", 2, 3, *modifiers, "--score-col-nums", f"5-{4 + K}"
    plink("--bfile", "new", "--read-freq", "pca.afreq", *score, "--out", "new")

    matrix = ds.open_matrix(tmp_path / "old.bed").standardize_genotypes()
    result = factored(matrix, tmp_path, method="exact")
    loadings = weights.iloc[:, -K:].values
    scores = pd.read_csv(tmp_path / "new.sscore", sep="\t").iloc[:, -K:].values / np.linalg.norm(
        loadings, axis=0
    )
    turned = np.where(weights["MAJ"] == matrix.column_labels["counted_allele"], 1, -1)[:, None]
    agree("plink2", result, matrix.shape[1], tmp_path / "new.bed", variances, loadings * turned, scores, 1e-3)


def test_text_against_scikit_learn(data, tmp_path):
    from sklearn.decomposition import TruncatedSVD
    from sklearn.feature_extraction.text import TfidfTransformer

    from dask_schatten._convert import convert

    if data:
        with gzip.open(data / "bagofwords/docword.kos.txt.gz") as file:
            row, column, count = np.loadtxt(file, int, skiprows=3).T
    words = sp.csr_matrix((count, (row - 1, column - 1))) if data else simulated_counts(400, 300).astype(int)
    old, new = words[100:], words[:100]
    sp.save_npz(tmp_path / "old.npz", old)
    convert(tmp_path / "old.npz", tmp_path / "old.zarr")

    common = np.asarray((old > 0).sum(axis=0))[0] >= 15
    tfidf = TfidfTransformer().fit(old[:, common])
    theirs = TruncatedSVD(K, algorithm="arpack", random_state=0).fit(tfidf.transform(old[:, common]))

    corpus = ds.open_matrix(tmp_path / "old.zarr")
    result = factored(corpus.select(columns=corpus.column_stats().nonzero >= 15).tfidf(), tmp_path)
    wanted = (
        theirs.singular_values_**2,
        theirs.components_.T,
        theirs.transform(tfidf.transform(new[:, common])),
    )
    agree("scikit-learn", result, 1, new, *wanted, 1e-4)
