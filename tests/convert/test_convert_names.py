"""The names of rows and columns, and missing values."""

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import dask_schatten as ds
from dask_schatten._api.commands import Reading
from dask_schatten._api.job import Job
from dask_schatten._api.options import Options
from dask_schatten._cli.approximate import approximate
from dask_schatten._convert import convert
from dask_schatten._passes.session import Session
from dask_schatten._sources.opening import open_source
from dask_schatten._sources.recipe import Recipe
from dask_schatten._sources.saved import arrays
from dask_schatten._storage.location import Location
from dask_schatten._storage.nodes import listing_digest

NAN = np.nan
ROWS, COLUMNS = ["c1", "c2", "c3", "c4", "c5"], ["CD4", "CD8A", "Zoë"]
FRAME = pd.DataFrame(np.arange(15.0).reshape(5, 3) ** 2, ROWS, COLUMNS)


def coordinates(bench):
    labels = open_source(bench.done.path).labels
    return {name: np.asarray(c.array()).tolist() for name, c in labels.coordinates.items()} if labels else {}


def names(path, **recipe):
    labels = open_source(path, None, Recipe(**recipe)).labels
    return [np.asarray(labels.coordinates[d].array()).tolist() for d in (labels.row_dim, *labels.column_dims)]


def cellranger(path, features=None):
    path.mkdir()
    scipy.io.mmwrite(path / "matrix.mtx", sp.coo_array(FRAME.values.T))
    (path / "barcodes.tsv").write_text("\n".join(ROWS))
    features = features or [f"E{i}\t{name}\tGene Expression" for i, name in enumerate(COLUMNS)]
    (path / "features.tsv").write_text("\n".join(features), "utf-8")


def annotated(X):
    return anndata.AnnData(X, FRAME[[]], FRAME.T[[]])


WRITERS = {
    "a.csv": FRAME.to_csv,
    "r.tsv": lambda path: FRAME.to_csv(path, sep="\t", index_label=False),
    "a.parquet": FRAME.to_parquet,
    "a.npz": lambda path: np.savez(path, X=np.asfortranarray(FRAME), row_names=ROWS, columns=COLUMNS),
    "a.h5ad": lambda path: annotated(sp.csc_matrix(FRAME.values)).write_h5ad(path),
    "a.zarr": lambda path: annotated(FRAME.values).write_zarr(path),
    "10x": cellranger,
}


@pytest.mark.parametrize("name", WRITERS)
def test_names_are_kept_and_turned_round(bench, tiny_buffers, monkeypatch, name):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 3 * 64)
    WRITERS[name](source := bench.folder / name)
    assert_array_equal(bench.read(source), FRAME)
    assert names(bench.done.path) == [ROWS, COLUMNS]
    assert names(bench.done.path, sample_dim=1) == [COLUMNS, ROWS]
    assert_array_equal(bench.read(source, transpose=True), FRAME.T)
    assert names(bench.done.path) == [COLUMNS, ROWS]
    assert names(convert(bench.done.path, bench.folder / "back", transpose=True).path) == [ROWS, COLUMNS]


def test_columns_are_chosen_and_matched_by_name(bench, client):
    FRAME.to_csv(source := bench.folder / "a.csv")
    arguments = [str(source), str(bench.folder / "r"), "-k", "2", "--columns", "CD4,Zoë"]
    done = CliRunner().invoke(approximate, [*arguments, "--scheduler", client.scheduler.address])
    assert done.exit_code == 0, done.output
    result = ds.open_result(bench.folder / "r")
    assert_allclose(result.singular_values, np.linalg.svd(FRAME[["CD4", "Zoë"]])[1])
    assert result.to_xarray().row.values.tolist() == ROWS
    FRAME[COLUMNS[::-1]].to_csv(source)
    bench.read(source)
    assert_allclose(result.transform(bench.done.path), FRAME.values @ result.Z)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,2\n3,5\n", {}, {}),
        (",0,1\nx,1,2\ny,3,5\n", {}, {"row": ["x", "y"]}),
        ("Report, final\nname,a,b\n,cm,kg\nx,1,2\ny,3,5\n", {}, {"row": ["x", "y"], "column": ["a", "b"]}),
        ("a,b,\nx,1,2,\ny,3,5,\n", {}, {"row": ["x", "y"], "column": ["a", "b"]}),
        ("name,a,\nx,1,2\ny,3,5\n", {}, {"row": ["x", "y"], "column": ["a", ""]}),
        ("a,\n1,2\n3,5\n", {"skip_rows": 1}, {}),
        ("Title\n2020,2021\n1,2\n3,5\n", {"skip_rows": 2}, {"column": ["2020", "2021"]}),
        ("id,a,b\n07,1,2\n08,3,5\n", {"skip_columns": 1}, {"row": ["07", "08"], "column": ["a", "b"]}),
        (
            "n,a,row,b,kind\nx,1,p,2,u\ny,3,q,5,v\n",
            {},
            {"row": ["x", "y"], "row_1": ["p", "q"], "kind": ["u", "v"], "column": ["a", "b"]},
        ),
    ],
)
def test_which_cells_of_a_table_are_names(bench, text, options, expected):
    assert bench.read(bench.file("a.csv", text), **options).tolist() == [[1, 2], [3, 5]]
    assert coordinates(bench) == expected


def test_repeated_symbols_and_other_features(bench):
    features = ["E0\tA\tGene Expression", "E1\tA\tGene Expression", "E2\tB\tAntibody Capture"]
    cellranger(bench.folder / "10x", features)
    bench.read(bench.folder / "10x")
    assert coordinates(bench)["var"] == ["A", "A", "B"]
    assert open_source(bench.done.path, None, Recipe(columns="gene_expression")).kept.tolist() == [1, 1, 0]
    assert coordinates(bench)["gene_ids"] == ["E0", "E1", "E2"]
    assert "1 'Antibody Capture'" in bench.done.notes[0]


def test_a_parquet_id_is_kept_and_long_text_is_not(bench):
    table = {"text": ["long", "longer"], "doc_id": ["a", None], "vector": [[1, 2], [3, 5]]}
    pq.write_table(pa.table(table), source := bench.folder / "a.parquet")
    bench.read(source)
    assert (coordinates(bench), bench.done.notes) == ({"row": ["a", ""]}, ("left out the columns 'text'",))
    pd.DataFrame(table, days := pd.date_range("2020", periods=2)).assign(x=1).to_parquet(source)
    bench.read(source)
    assert coordinates(bench)["column"] == ["vector[0]", "vector[1]", "x"]
    assert_array_equal(open_source(bench.done.path).labels.coordinates["row"].variable(), days)


@pytest.mark.parametrize("seed", range(12))
def test_missing_values_are_nan_only_when_asked(bench, tiny_buffers, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, 99, (rng.integers(4, 12), 4)) + 0.25
    gaps = rng.random(values.shape) < rng.uniform(0.1, 0.7)
    gaps[0, -1], gaps[:, 1] = True, False
    frame = pd.DataFrame(np.where(gaps, NAN, values), columns=list("abcd")).rename("r{}".format)
    frame.to_parquet(bench.folder / "a.parquet")
    style = {"sep": ",;\t"[seed % 3], "na_rep": ["", "NA", "#N/A", ""][seed % 4], "index": seed % 2 == 0}
    frame.to_csv(bench.folder / "a.csv", decimal=".,."[seed % 3], **style)
    for source in bench.folder / "a.csv", bench.folder / "a.parquet":
        assert_array_equal(bench.read(source, keep_missing=True), frame)
        assert coordinates(bench)["column"] == list("abcd")
        assert "--keep-missing" in bench.refusal(source)


def test_nulls_in_parquet_integers_and_lists(bench, tiny_buffers):
    table = pa.table({"n": [None, 2, 3], "v": [[1, None], None, [5, 6]], "b": [True, False, None]})
    pq.write_table(table, source := bench.folder / "a.parquet")
    expected = [[NAN, 1, NAN, 1], [2, NAN, NAN, 0], [3, 5, 6, NAN]]
    assert_array_equal(bench.read(source, keep_missing=True), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,inf\n", "non-finite"),
        ("a,b,c\n1,2,\n3,4,5\n6,7\n", "the row has 2 values"),
        (",2020,2021\n7,0.5,1\n9,2,\n", "may be column names"),
    ],
)
def test_damage_is_not_taken_for_missing_values(bench, text, message):
    assert message in bench.refusal(bench.file("a.csv", text), keep_missing=True)


def test_a_job_on_a_converted_file_is_the_one_that_earlier_releases_stored(bench):
    FRAME.to_csv(source := bench.folder / "a.csv")
    reading = Reading(None, **vars(Recipe()), transpose=False, keep_missing=False)
    with reading.as_store(str(source), None, print) as store:
        job = Job(reading.open(store), Options(k=2), Session(None, False))
        assert job.request()["input"] == listing_digest(Location.of(source)) + '{"transpose": false}null'
