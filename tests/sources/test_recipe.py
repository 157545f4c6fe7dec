"""Recipes, and opening an input as an earlier matrix was read."""

import json
import pickle

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_array_equal
from reading import read, refusal, sample

from dask_schatten._sources.formats import compressed
from dask_schatten._sources.opening import open_like, open_source
from dask_schatten._sources.recipe import Recipe
from dask_schatten._sources.request import Earlier

A = sample()


def earlier(X, rows=None, **options):
    source = open_source(X, recipe=Recipe(**options))
    return Earlier(source.recipe, source.labels, source.shape[1], source.kept, rows)


def test_a_settled_recipe_is_plain_data_that_reads_the_same_matrix(tmp_path):
    zarr.open_group(tmp_path / "g").create_array("only", data=A.T)
    source = open_source(
        tmp_path / "g", recipe=Recipe(columns=[range(2), range(5, 6)], sample_dim=np.int8(-1))
    )
    stored = json.loads(json.dumps(source.recipe.to_json()))
    assert stored == {"layer": "only", "sample_dim": 1, "drop_missing": False, "strict": False}
    assert Recipe.from_json(stored).to_json() == stored
    again = open_source(tmp_path / "g", recipe=pickle.loads(pickle.dumps(source.recipe)))
    assert_array_equal(read(again.narrowed()), A[:, [0, 1, 5]])
    assert "no column 9999999998" in refusal(open_source, A, recipe=Recipe(columns=[range(9999999999)]))


def test_the_earlier_layer_and_columns_are_the_defaults():
    adata = anndata.AnnData(A, layers={"twice": 2 * A})
    before = earlier(adata, 60, layer="twice", columns=[1, 4])
    for X, recipe, expected in (
        (adata, None, 2 * A[:, [1, 4]]),
        (A, None, A[:, [1, 4]]),
        (adata, Recipe(layer="X"), A[:, [1, 4]]),
        (adata, Recipe(columns=[2]), 2 * A * (np.arange(12) == 2)),
    ):
        assert_array_equal(read(open_like(X, before, recipe=recipe)[0]), expected)


@pytest.mark.parametrize("rows", [None, 60])
def test_columns_are_matched_by_name(rows):
    table = pd.DataFrame(A).add_prefix("c")
    source, used = open_like(table.iloc[:, ::-1], earlier(table, rows, columns=[1, 4, 7]))
    assert used.tolist() == ([7, 4, 1] if rows else [1, 4, 7])
    assert_array_equal(read(source), A[:, used])
    if rows:
        assert_array_equal(read(source.transposed()), A[:, used].T)


def test_an_unnamed_sample_dimension_is_used_where_it_fits():
    for rows in None, 60:
        for X in A, A.T:
            assert_array_equal(read(open_like(X, earlier(A.T, rows, sample_dim=1))[0]), A)
    square = A[:12]
    assert_array_equal(read(open_like(square, earlier(square, None, sample_dim=1))[0]), square)
    assert_array_equal(read(open_like(square, earlier(square, 12, sample_dim=1))[0]), square.T)


def test_most_entries_covers_the_longest_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(compressed, "_ROWS_PER_SCAN", 7)
    X = sp.csr_array(A)
    anndata.io.write_elem(zarr.open_group(tmp_path / "g"), "m", X)
    longest = np.sort(np.diff(X.indptr))[-5:].sum()
    assert open_source(X).most_entries(5) == open_source(tmp_path / "g").most_entries(5) == longest
    assert open_source(A).most_entries(5) == open_source(da.from_array(A)).most_entries(5) == 60
    assert open_source(X, recipe=Recipe(columns=[0])).narrowed().most_entries(5) == 5
