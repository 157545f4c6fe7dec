"""`Matrix` where its steps meet labels, stacks, genotypes and the commands."""

import click
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dask_schatten as ds
from dask_schatten._api.commands import steps
from dask_schatten._api.commands.inputs import Reading

X = np.random.default_rng(0).poisson(2, (48, 6)).astype(float)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_that_the_covariates_explain_is_not_scaled_up(kind, dtype):
    season = np.repeat(list("abc"), 16)
    ice = np.column_stack([X, season == "a", 0.7 * (season != "b")]).astype(dtype)
    for parts in 1, 3:
        stack = ds.concat([kind(part) for part in np.split(ice, parts)])
        variance = stack.regress_out(season).standardize(ddof=1).column_stats().variance
        np.testing.assert_allclose(variance, [1] * 6 + [0, 0], atol=1e-5)


def monthly(calendar):
    time = xr.date_range("2001", periods=48, freq="MS", calendar=calendar)
    return xr.DataArray(X, {"time": time}, ("time", "station"))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_the_months_of_xarray_are_categories(calendar):
    field = monthly(calendar)
    anomalies = X - np.tile(X.reshape(4, 12, 6).mean(axis=0), (4, 1))
    result = ds.low_rank(ds.open_matrix(field).regress_out(field.time.dt.month), 2)
    np.testing.assert_allclose(result.transform(field[5:9]), anomalies[5:9] @ result.Z, atol=1e-10)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_rows_are_selected_by_their_times(calendar):
    field = monthly(calendar)
    chosen = ds.open_matrix(field).select(rows=field.time.sel(time=slice("2002", "2003")))
    np.testing.assert_array_equal(chosen.to_dask(), X[12:36])
    with pytest.raises(ValueError, match="there is no row at 2001-01-01"):
        ds.open_matrix(field[1:]).select(rows=field.time[:2])


def test_a_series_is_not_matched_by_position_to_a_sorted_table():
    table, weights = pd.DataFrame(X).sort_values(0), pd.Series(np.arange(48.0))
    with pytest.raises(ValueError, match="in another order"):
        ds.open_matrix(table).weight(rows=weights)
    weighted = ds.open_matrix(table).weight(rows=weights.reindex(table.index))
    np.testing.assert_array_equal(weighted.to_dask(), table.mul(weights, axis=0).loc[table.index])


def cohort(path, counts, alleles="AG", samples=None):
    m, n = counts.shape
    properties = {
        "allele_1": [alleles[0]] * n,
        "allele_2": [alleles[1]] * n,
        "iid": samples or list(map(str, range(m))),
    }
    pytest.importorskip("bed_reader").to_bed(path, counts, properties)
    return ds.open_matrix(path)


def test_swapped_alleles_are_not_turned_round_after_a_step(tmp_path):
    G = X % 3
    first, second = cohort(tmp_path / "a.bed", G), cohort(tmp_path / "b.bed", 2 - G, "GA")
    np.testing.assert_array_equal(ds.concat([first, second.fill_missing()]).to_dask(), np.vstack([G, G]))
    second.binarize().to_zarr(tmp_path / "carriers.zarr")
    for carriers in second.binarize(), tmp_path / "carriers.zarr":
        with pytest.raises(ValueError, match="cannot be turned round after binarize"):
            ds.concat([first.binarize(), carriers])


def certified(path, result, *texts):
    """As the command does it, without starting a cluster."""
    flags = {"layer": None, "columns": None, "sample_dim": None, "drop_missing": False, "strict": False}
    reading = Reading(None, step=texts, **flags)
    with reading.as_store(str(path), None, print, like=result) as store:
        return ds.certify(reading.open(store, like=result), result)


def test_certify_converts_a_table_with_the_gaps_that_the_result_fills(tmp_path):
    table = pd.DataFrame(np.where(X == 1, np.nan, X), columns=list("abcdef"))
    table.to_csv(tmp_path / "gaps.csv", index=False)
    assert certified(tmp_path / "gaps.csv", ds.low_rank(ds.open_matrix(table).fill_missing(), 2)).upper < 1.01


def test_one_more_part_is_projected_without_a_stack_around_it():
    parts = [ds.open_matrix(part).log1p() for part in np.split(X, 3)]
    result = ds.low_rank(ds.concat(parts[:2]).standardize(), 2)
    old, new = np.log1p(X[:32]), np.log1p(X[32:])
    np.testing.assert_allclose(result.transform(parts[2]), (new - old.mean(0)) / old.std(0) @ result.Z)


def test_a_file_of_numbers_names_samples_that_are_numbered(tmp_path):
    (tmp_path / "keep.txt").write_text("1\n2\n5\n")
    calls = [steps.parse(f"select=@{tmp_path}/keep.txt:columns=@{tmp_path}/keep.txt")]
    samples = cohort(tmp_path / "a.bed", X % 3, samples=[str(i + 1) for i in range(48)])
    chosen = ds.Matrix(steps.applied(samples._source, calls))
    np.testing.assert_array_equal(chosen.to_dask(), (X % 3)[np.ix_([0, 1, 4], [1, 2, 5])])


def test_the_command_certifies_a_transpose(tmp_path):
    np.save(path := tmp_path / "X.npy", X)
    result = ds.low_rank(ds.open_matrix(path).standardize().T.clip(0), 2)
    assert certified(path, result, "standardize", "T").upper < 1.01
    with pytest.raises(click.UsageError, match="give --step for standardize"):
        certified(path, result)


def test_numbers_held_as_objects_are_not_categories():
    table = pd.DataFrame({"depth": X.sum(axis=1), "batch": list("ab") * 24})
    design = np.column_stack([np.ones(48), table.depth, table.batch == "a"])
    found = ds.open_matrix(X).regress_out(table.to_numpy()).to_dask()
    np.testing.assert_allclose(found, X - design @ np.linalg.lstsq(design, X, rcond=None)[0], atol=1e-10)


def test_a_batch_is_one_category_as_an_integer_and_as_a_float():
    anndata, batch = pytest.importorskip("anndata"), np.arange(24) % 2
    kinds, parts = (pd.Categorical(batch), pd.Categorical(batch.astype(float))), np.split(X, 2)
    stack = ds.concat(
        [anndata.AnnData(part, {"batch": kind}) for part, kind in zip(parts, kinds, strict=True)]
    )
    means = np.tile(X.reshape(24, 2, 6).mean(axis=0), (24, 1))
    np.testing.assert_allclose(stack.regress_out("batch").to_dask(), X - means, atol=1e-10)


def test_a_trend_is_removed_from_rows_in_another_calendar():
    trend = 100 * np.arange(48)[:, None]
    result = ds.low_rank(ds.open_matrix(monthly("360_day") + trend).regress_out("time"), 6)
    assert np.abs(result.transform(monthly("standard") + trend)).max() < 40  # a month is 100 in each column


def test_times_that_cannot_be_decoded():
    time = ("time", np.arange(48), {"units": "months since 2000-01-01"})
    field = ds.open_matrix(xr.DataArray(X, {"time": time}, ("time", "station")))
    np.testing.assert_array_equal(field.row_labels["time"], np.arange(48))
    for name in "time", "time.month":
        with pytest.raises(ValueError, match="cannot decode; give a value for each row"):
            field.regress_out(name)


def test_fit_transform_needs_no_replay():
    stack = ds.concat([ds.open_matrix(part, columns=[0, 2, 3]).standardize() for part in np.split(X, 2)])
    pca = ds.SchattenPCA(2)
    scores = pca.fit_transform(stack)
    np.testing.assert_allclose(scores, stack.to_dask() @ pca.components_.T, atol=1e-10)


def test_a_gene_whose_symbol_repeats_is_still_itself_after_select():
    symbols, ids = ["A", "TBCE", "B", "TBCE", "C", "D"], [f"ENS{j}" for j in range(6)]
    genes = xr.DataArray(X, {"var": symbols, "gene_ids": ("var", ids)}, ("obs", "var"))
    weights = pd.Series([1, 2, 3], ["A", "TBCE", "TBCE-1"])
    weighted = ds.open_matrix(genes).select(columns=["ENS3", "ENS0"]).weight(columns=weights)
    np.testing.assert_array_equal(weighted.to_dask(), X[:, [3, 0]] * [3, 1])


def test_new_covariates_are_matched_by_their_headings():
    table = pd.DataFrame({"depth": X.sum(axis=1), "age": np.arange(48)})
    result = ds.low_rank(ds.open_matrix(X).regress_out(table), 2, exact_y=True)
    again = ds.open_matrix(X).regress_out(table[["age", "depth"]])
    np.testing.assert_allclose(result.transform(again), result.Y, atol=1e-10)
