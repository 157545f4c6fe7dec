import shutil
from itertools import product

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import dense, standardised
from reading import assert_factorises, read, refusal, sample

import dask_schatten as ds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:anndata", "ignore::UserWarning:zarr")

A, RAW = sample(), sample(n=15, seed=1)
GOOD = np.arange(12) % 3 > 0
CELLS, GENES = [f"cell{i}" for i in range(60)], [f"gene{i}" for i in range(15)]


def cells(form=sp.csr_matrix):
    var = pd.DataFrame({"good": GOOD, "mean": A.mean(axis=0)}, GENES[:12])
    var["unsure"] = pd.array([None, *GOOD[1:]], "boolean")
    adata = anndata.AnnData(form(A), pd.DataFrame(index=CELLS), var, layers={"twice": form(2 * A)})
    adata.raw = anndata.AnnData(form(RAW), var=pd.DataFrame({"good": np.arange(15) > 4}, GENES))
    return adata


def saved(adata, folder, kind):
    if kind == "memory":
        return adata
    if kind in ("zarr", "zip"):
        adata.write_zarr(folder / "a.zarr")
        return (
            folder / "a.zarr"
            if kind == "zarr"
            else shutil.make_archive(folder / "a.zarr", "zip", folder / "a.zarr")
        )
    adata.write_h5ad(folder / "a.h5ad", compression="gzip" if kind == "gzip" else None)
    return anndata.read_h5ad(folder / "a.h5ad", backed="r+") if kind == "backed" else folder / "a.h5ad"


@pytest.mark.parametrize(
    ("form", "kind"),
    [
        *product([np.array, sp.csr_matrix, sp.csc_matrix], ["memory", "zarr", "backed"]),
        (np.array, "zip"),
        (sp.csr_matrix, "gzip"),
        (sp.csc_matrix, "h5ad"),
    ],
)
def test_every_matrix_in_every_container(form, kind, tmp_path):
    X = saved(cells(form), tmp_path, kind)
    result = ds.low_rank(X, 3)
    assert_factorises(result, A)
    dataset = result.to_xarray()
    assert list(dataset["obs"].values) == CELLS and list(dataset["var"].values) == GENES[:12]
    assert ds.open_matrix(X).sparse == (form is not np.array) and ds.open_matrix(X).shipped == (
        kind == "memory"
    )
    assert_array_equal(read(ds.open_matrix(X, layer="twice", columns="good")), 2 * A * GOOD)
    assert_array_equal(read(ds.open_matrix(X, layer="raw", columns="good")), RAW * (np.arange(15) > 4))
    assert_array_equal(read(ds.open_matrix(X, columns=["gene7", "gene2"]).narrowed()), A[:, [2, 7]])


@pytest.mark.parametrize("kind", ["memory", "zarr", "h5ad"])
def test_mistakes_list_the_choices(kind, tmp_path):
    X = saved(cells(), tmp_path, kind)
    assert refusal(ds.open_matrix, X, layer="counts").endswith("twice, raw")
    assert refusal(ds.open_matrix, X, columns="hv").endswith("good, mean, unsure")
    for name in "mean", "unsure":
        assert "True and False" in refusal(ds.open_matrix, X, columns=name)
    assert "sample_dim" in refusal(ds.open_matrix, X, sample_dim="var")


@pytest.mark.parametrize("kind", ["zarr", "zip", "h5ad"])
def test_a_path_inside_keeps_the_labels_and_its_own_identity(kind, tmp_path):
    X, options = saved(cells(), tmp_path, kind), {"out": tmp_path / "out", "resume": True}
    assert_array_equal(read(ds.open_matrix(f"{X}/raw/X", columns="good")), RAW * (np.arange(15) > 4))
    result = ds.low_rank(f"{X}/layers/twice", 2, **options)
    assert_factorises(result, 2 * A)
    assert list(result.to_xarray()["obs"].values) == CELLS
    assert "input has changed" in refusal(ds.low_rank, f"{X}/X", 2, **options)
    assert "check the path" in refusal(ds.low_rank, f"{X}/layers/thrice", 2)


def test_resume_notices_a_rewritten_h5ad(tmp_path):
    options = {"out": tmp_path / "out", "resume": True}
    ds.low_rank(saved(cells(np.array), tmp_path, "h5ad"), 2, **options)
    changed = saved(cells(lambda X: X + 1), tmp_path, "h5ad")
    assert "input has changed" in refusal(ds.low_rank, changed, 2, **options)


def test_slices(tmp_path):
    assert_array_equal(read(cells()[10:40, GOOD]), A[10:40][:, GOOD])
    assert_array_equal(read(ds.open_matrix(cells()[10:40], layer="raw")), RAW[10:40])
    assert "to_memory" in refusal(ds.low_rank, saved(cells(), tmp_path, "backed")[10:40], 2)


def test_transform_uses_the_same_layer_and_gene_names():
    result = ds.low_rank(ds.open_matrix(cells(), layer="twice", columns="good"), 3, center=True)
    for B in cells(), cells()[:, ::-1], cells()[:, GOOD]:
        assert_allclose(result.transform(B), result.Y, atol=1e-9)
    assert "var='gene11'" in refusal(result.transform, cells()[:, :11])
    assert "no layer 'twice'" in refusal(result.transform, anndata.AnnData(A))


@pytest.mark.parametrize(
    ("form", "kind"), [(sp.csr_matrix, "backed"), (sp.csc_matrix, "zip"), (np.array, "gzip")]
)
def test_on_workers(form, kind, client, small_tasks, tmp_path):
    big = sample(3000, 12)
    adata = anndata.AnnData(form(big), var=pd.DataFrame({"good": GOOD}, GENES[:12]))
    matrix = ds.open_matrix(saved(adata, tmp_path, kind), columns="good")
    assert ds.plan(matrix, 3, client=client).tasks_per_pass > 1
    result = ds.low_rank(matrix, 3, center=True, client=client, out=tmp_path / "out")
    assert_factorises(result, standardised(big) * GOOD)
    assert list(result.to_xarray()["obs"].values) == list(adata.obs_names)


def test_h5ad_at_a_url(tmp_path):
    import fsspec

    url = f"memory://{tmp_path.name}/a.h5ad"
    assert "does not exist" in refusal(ds.low_rank, url, 2)
    fsspec.filesystem("memory").pipe(url, saved(cells(), tmp_path, "gzip").read_bytes())
    assert_array_equal(read(ds.open_matrix(url, columns="good")), A * GOOD)


def test_oldest_h5ad_layout(tmp_path):
    matrix = sp.csr_matrix(A)
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["obs"] = np.array([(name,) for name in CELLS], [("index", "S9")])
        file["X"] = 3 * A
        for name in "var", "raw.var":
            file[name] = np.array(list(zip(GENES, GOOD, strict=False)), [("index", "S9"), ("good", bool)])
        group = file.create_group("raw.X")
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
        group.attrs.update(h5sparse_format=np.bytes_("csr"), h5sparse_shape=A.shape)
    result = ds.low_rank(ds.open_matrix(tmp_path / "a.h5ad", layer="raw", columns="good"), 2)
    assert_factorises(result, A * GOOD)
    assert list(result.to_xarray()["obs"].values) == CELLS


def test_damaged_h5ad(tmp_path):
    path = saved(cells(np.array), tmp_path, "gzip")
    with h5py.File(path, "r+") as file:
        file["X"].id.write_direct_chunk((0, 0), b"not deflated")
        file.create_dataset("odd", (4, 4), "f4", compression=32123, allow_unknown_filter=True)
    assert "cannot be read" in refusal(ds.low_rank, path, 2)
    assert "needs the codec" in refusal(ds.low_rank, path / "odd", 2)
    path.write_bytes(path.read_bytes()[:2000])
    assert "intact" in refusal(ds.low_rank, path, 2)


@pytest.mark.parametrize("kind", ["memory", "backed", "dask"])
def test_anndata_pca(kind, tmp_path):
    adata = cells()
    adata.var["highly_variable"] = GOOD
    if kind == "dask":
        adata.X = da.from_array(adata.X, chunks=(25, 12), asarray=False)
    else:
        adata = saved(adata, tmp_path, kind)
    assert "n_comps" in refusal(ds.anndata_pca, adata, 50) and not adata.obsm
    ds.anndata_pca(adata, 3)
    centred = standardised(A) * GOOD
    s = np.linalg.svd(centred, compute_uv=False)
    assert_allclose(adata.obsm["X_pca"], centred @ adata.varm["PCs"], atol=1e-4)
    assert_allclose(adata.uns["pca"]["variance"], s[:3] ** 2 / 59)
    assert_allclose(adata.uns["pca"]["variance_ratio"], s[:3] ** 2 / (s**2).sum())
    ds.anndata_pca(adata, 2, mask_var=None, layer="twice", key_added="all")
    assert adata.varm["all"].all() and adata.uns["all"]["params"]["layer"] == "twice"
    assert "other genes" in refusal(ds.anndata_pca, adata, 2, layer="raw")
    if kind == "memory":
        adata.write_h5ad(tmp_path / "again.h5ad")
        assert_array_equal(anndata.read_h5ad(tmp_path / "again.h5ad").varm["PCs"], adata.varm["PCs"])


def pbmc(public_data):
    path = public_data / "singlecell" / "10x_pbmc68k_reduced.zarr.zip"
    with zarr.storage.ZipStore(path, mode="r") as store:
        group = zarr.open_group(store, mode="r", use_consolidated=False)
        parts = {name: anndata.io.read_elem(group[name]) for name in ("X", "obs", "var", "layers")}
    return path, anndata.AnnData(**parts)


@pytest.mark.parametrize(
    "options",
    [{}, {"mask_var": None}, {"layer": "counts", "mask_var": None}, {"zero_center": False}],
    ids=str,
)
def test_pca_agrees_with_scanpy(public_data, options):
    scanpy = pytest.importorskip("scanpy")
    ours, theirs = pbmc(public_data)[1], pbmc(public_data)[1]
    theirs.layers["counts"] = theirs.layers["counts"].astype(np.float64)
    ds.anndata_pca(ours, method="sketch" if options else "auto", **options)
    scanpy.pp.pca(theirs, 50, svd_solver="arpack", **options)
    assert ours.uns["pca"]["params"] == theirs.uns["pca"]["params"]
    for name in "variance", "variance_ratio":
        assert_allclose(ours.uns["pca"][name], theirs.uns["pca"][name], rtol=1e-3)
    assert ours.obsm["X_pca"].dtype == theirs.obsm["X_pca"].dtype
    for a, b in (ours.varm["PCs"], theirs.varm["PCs"]), (ours.obsm["X_pca"], theirs.obsm["X_pca"]):
        cosines = (a * b).sum(axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
        assert cosines.min() > 1 - 1e-3  # with the same signs


def test_pbmc_store(public_data):
    path, adata = pbmc(public_data)
    assert_array_equal(read(path), adata.X)
    counts = ds.open_matrix(path, layer="counts", columns="highly_variable")
    assert_array_equal(read(counts), dense(adata.layers["counts"]) * adata.var["highly_variable"].to_numpy())
    assert list(ds.low_rank(path, 2).to_xarray()["obs"].values) == list(adata.obs_names)
    assert "dask-schatten convert" in refusal(ds.low_rank, public_data / "singlecell" / "10x_v3_mtx", 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["adata.h5ad", "adata.zarr.zip"])
def test_archived_versions(public_data, name):
    folder = public_data / "formats" / "anndata"
    assert "has no X" in refusal(ds.low_rank, folder / "v0.11.4" / name, 2)
    for version in "v0.7.0", "v0.7.8":
        path, expected = folder / version / name, anndata.read_h5ad(folder / version / "adata.h5ad")
        for layer, matrix in {None: expected.X, "raw": expected.raw.X, **expected.layers}.items():
            assert_array_equal(read(ds.open_matrix(path, layer=layer)), dense(matrix))
        assert list(ds.low_rank(path, 2).to_xarray()["var"].values) == list(expected.var_names)
