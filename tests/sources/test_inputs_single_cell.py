"""Cell Ranger's .h5 and loom by path, judged by scanpy and NumPy."""

import fsspec
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from reading import read, refusal

import dask_schatten as ds
from dask_schatten._sources.concat import concatenated
from dask_schatten._sources.opening import _open, open_source
from dask_schatten._sources.recipe import Recipe
from dask_schatten._sources.request import Request

pytestmark = pytest.mark.filterwarnings("ignore:Variable names are not unique")

COUNTS = np.random.default_rng(0).poisson(1.5, (30, 8)).astype("i4")
NAMES, IDS = np.array(list("ABCADEAF"), "S"), np.array([b"ENSG%d" % i for i in range(8)])
CELLS = np.array([b"c%d-1" % i for i in range(30)])


def ten_x(path, order=slice(None), group="matrix", types=(b"Gene Expression",) * 8):
    stored = sp.csc_matrix(COUNTS[:, order].T)
    members = {name: getattr(stored, name) for name in ("data", "indices", "indptr", "shape")}
    if group == "matrix":
        features = {"name": NAMES, "id": IDS, "feature_type": np.array(types)}
        members |= {f"features/{name}": values[order] for name, values in features.items()}
    else:
        members |= {"gene_names": NAMES[order], "genes": IDS[order]}
    with h5py.File(path, "a") as file:
        for name, values in (members | {"barcodes": CELLS}).items():
            file.create_dataset(f"{group}/{name}", data=values, compression="gzip", shuffle=True)
    return path


def loom(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("matrix", data=COUNTS.T, chunks=(3, 7), compression="gzip")
        file["layers/spliced"] = 2 * COUNTS.T
        file["row_attrs/Gene"], file["row_attrs/Accession"] = NAMES, IDS
        file["row_attrs/chosen"] = np.arange(8) < 5
        file["col_attrs/CellID"], file["col_attrs/umap"] = CELLS, np.zeros((30, 2))
        file["col_attrs/donor"] = [b"Zo&#235;"] * 30
    return path


def opened(path):
    return _open(path, Request(Recipe(), _open))


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("kind", ["matrix", "GRCh38", "loom"])
def test_cells_are_rows_with_labels(kind, remote, tmp_path):
    path = loom(tmp_path / "a.loom") if kind == "loom" else ten_x(tmp_path / "a.h5", group=kind)
    if remote:
        fsspec.filesystem("memory").put_file(path, path := f"memory://{tmp_path.name}/{path.name}")
    ds.low_rank(path, 3, method="exact", out=tmp_path / "out")
    result = ds.open_result(tmp_path / "out")
    np.testing.assert_allclose(result.singular_values, np.linalg.svd(COUNTS, compute_uv=False)[:3])
    labelled = result.to_xarray()
    for name, values in ("obs", CELLS), ("var", NAMES), ("gene_ids", IDS):
        assert labelled[name].values.tolist() == values.astype(str).tolist()
    order = np.random.default_rng(remote).permutation(8)
    np.testing.assert_allclose(result.transform(ten_x(tmp_path / "b.h5", order)), COUNTS @ result.Z)
    assert "lacks 1 of" in refusal(result.transform, ten_x(tmp_path / "c.h5", [0, 1, 2, 4, 5, 6, 7]))


def test_genes_line_up_with_scanpys(tmp_path):
    import scanpy as sc

    cells = sc.read_10x_h5(path := ten_x(tmp_path / "a.h5"))
    result = ds.low_rank(path, 2)
    np.testing.assert_allclose(result.transform(cells), result.Y, rtol=1e-4)
    cells.var_names_make_unique()
    np.testing.assert_allclose(result.transform(cells[:, ::-1].copy()), result.Y, rtol=1e-4)
    some = ds.low_rank(cells[:, [6, 1, 0]].copy(), 2)
    np.testing.assert_allclose(some.transform(path), COUNTS[:, [6, 1, 0]] @ some.Z, rtol=1e-4)
    with pytest.warns(UserWarning, match="named 'A'.* means the first"):
        ds.low_rank(cells[:, :3].copy(), 2).transform(path)
    chosen = ds.low_rank(ds.open_matrix(path, columns=["A-2", "ENSG3", "B"]), 2)
    assert np.flatnonzero(chosen.Z.any(axis=1)).tolist() == [1, 3, 6]


@pytest.mark.filterwarnings("ignore:only the")
@pytest.mark.parametrize("join", ["exact", "inner", "outer"])
def test_files_are_stacked_by_the_ids(join, tmp_path):
    ours, theirs = (range(8), [6, 7, 3, 2, 1, 0, 4, 5]) if join == "exact" else ([0, 1, 3, 4], [6, 3, 1, 2])
    paths = [ten_x(tmp_path / "a.h5", list(ours)), ten_x(tmp_path / "b.h5", theirs, "GRCh38")]
    stack = concatenated([open_source(path) for path in paths], 0, join)
    genes = [IDS.tolist().index(name.encode()) for name in stack.labels.coordinates["gene_ids"].array()]
    assert set(genes) == (set(ours) & set(theirs) if join == "inner" else {*ours, *theirs})
    assert stack.labels.coordinates["var"].array().tolist() == NAMES[genes].astype(str).tolist()
    expected = np.vstack([COUNTS[:, genes] * np.isin(genes, own) for own in (ours, theirs)])
    np.testing.assert_array_equal(read(stack), expected)


def test_other_features_are_noted(tmp_path):
    path = ten_x(tmp_path / "a.h5", types=[b"Gene Expression"] * 6 + [b"Antibody Capture"] * 2)
    with pytest.warns(UserWarning, match=r"not all gene expression \(2 Antibody Capture\)"):
        assert opened(path).annotation("feature_types")[-1] == "Antibody Capture"
    result = ds.low_rank(ds.open_matrix(path, columns="gene_expression"), 2)
    assert result.Z.any(axis=1).tolist() == [True] * 6 + [False] * 2


def test_genomes_and_damage(tmp_path):
    path = ten_x(ten_x(tmp_path / "a.h5", group="hg19"), slice(3), "mm10")
    assert "several genomes; give layer= (--layer) one of these: hg19, mm10" in refusal(ds.open_matrix, path)
    assert ds.open_matrix(path, layer="mm10").shape == (30, 3)
    with h5py.File(path, "a") as file:
        file["mm10/shape"][1] = 31
        del file["hg19/data"]
    assert "indptr has 31 entries, not 32" in refusal(ds.open_matrix, path, layer="mm10")
    assert "lacks one of data" in refusal(ds.open_matrix, path, layer="hg19")


def test_layers_and_attributes_of_a_loom(tmp_path):
    path = loom(tmp_path / "a.loom")
    result = ds.low_rank(ds.open_matrix(path, layer="spliced", columns="chosen"), 2)
    assert not result.Z[5:].any()
    np.testing.assert_allclose(result.transform(path), 2 * COUNTS @ result.Z)
    assert opened(path).row_annotation("donor")[0] == "Zoë"
    assert "one of these: CellID, donor" in refusal(opened(path).row_annotation, "umap")
    assert "one of these: matrix, spliced" in refusal(ds.open_matrix, path, layer="other")
    assert [ds.open_matrix(path, sample_dim=dim).shape[0] for dim in (0, 1, "var", "obs")] == [8, 30, 8, 30]


def test_a_plain_file_of_several_matrices_names_a_remedy_that_works(tmp_path):
    with h5py.File(path := tmp_path / "plain.h5", "w") as file:
        file["one"], file["group/other"] = COUNTS, COUNTS[:5]
    with pytest.raises(ds.SchattenError, match="as layer=.*group/other"):
        ds.open_matrix(path)
    assert ds.open_matrix(path, layer="group/other").shape == (5, 8)
