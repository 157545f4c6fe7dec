import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_factorises, read, refusal, sample

import dask_schatten as ds

A = sample()
NAMES = list("abcdefghijkl")
kinds = pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: dd.from_pandas(f, npartitions=4, sort=False)], ids=["pandas", "dask"]
)


def frame():
    return pd.DataFrame(A.copy(), pd.Index([f"é{i}" for i in range(60)], name="id"), NAMES)


@kinds
def test_mixed_dtypes(wrap):
    mixed = frame().astype(
        {"a": "Int64", "b": "float32", "c": "uint8", "d": "Float64", "e": "double[pyarrow]"}
    )
    assert_factorises(ds.low_rank(wrap(mixed), 3), A)
    assert ds.low_rank(wrap(frame().astype("float32")), 3).Z.dtype == np.float32
    mixed.iloc[17, 0] = pd.NA
    assert "row 17, column 0" in refusal(ds.low_rank, wrap(mixed), 3)


def test_sparse_columns_stay_sparse():
    X = pd.DataFrame(
        {name: pd.arrays.SparseArray(a, fill_value=0.0) for name, a in zip(NAMES, A.T, strict=True)}
    )
    assert ds.open_matrix(X).nnz == sp.csr_array(A).nnz
    assert_array_equal(read(X), A)


@kinds
def test_a_text_column_is_named_and_can_be_left_out(wrap):
    X = frame()
    X.insert(1, "note", "3")
    assert "'note'" in refusal(ds.low_rank, wrap(X), 3)
    result = ds.low_rank(ds.open_matrix(wrap(X), columns=NAMES), 3)
    assert_factorises(result, np.insert(A, 1, 0, axis=1))
    for B in X, frame():
        assert_allclose(result.transform(wrap(B)), result.Y, atol=1e-9)
    X.iloc[5, 7] = np.nan
    assert "row 5, column 7" in refusal(ds.low_rank, ds.open_matrix(wrap(X), columns=NAMES), 3)


@kinds
@pytest.mark.parametrize("stored", [False, True])
def test_transform_matches_columns_by_name(wrap, stored, tmp_path):
    result = ds.low_rank(wrap(frame()), 3, center=True, out=tmp_path / "out" if stored else None)
    for B in frame()[NAMES[::-1]], frame().assign(extra="text"):
        assert_allclose(result.transform(wrap(B)), result.Y, atol=1e-9)
    assert "column='c'" in refusal(result.transform, wrap(frame().rename(columns={"c": "C"})))
    assert "repeated" in refusal(result.transform, frame()[[*NAMES, "a"]])


def test_a_series_mask_is_matched_by_name():
    mask = pd.Series(np.arange(12) < 4, NAMES)
    assert_array_equal(read(ds.open_matrix(frame(), columns=mask[::-1])), A * mask.to_numpy())


def test_filtered_dask_frame_on_workers(client, tmp_path):
    frame().iloc[:30].to_parquet(tmp_path / "0.parquet")
    frame().iloc[30:].to_parquet(tmp_path / "1.parquet")
    X = dd.concat([dd.read_parquet(tmp_path / "*.parquet"), dd.from_pandas(frame() * 0, npartitions=2)])
    result = ds.low_rank(X[X.a > 20], 3, client=client, out=tmp_path / "out")
    assert_factorises(result, A[A[:, 0] > 20])
    assert list(result.to_xarray().id.values) == list(frame().index[A[:, 0] > 20])


@kinds
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=60, freq="37min"),
        pd.DatetimeIndex([pd.Timestamp("2020-01-01") + pd.Timedelta(i, "ns") for i in range(60)]),
        pd.timedelta_range("1h", periods=60, freq="h"),
        pd.Index(2**62 + np.arange(60)),
        pd.CategoricalIndex(list("xy") * 30),
    ],
    ids=["times", "nanoseconds", "durations", "ids", "categories"],
)
def test_row_labels_survive_a_store(wrap, index, tmp_path):
    ds.low_rank(wrap(pd.DataFrame(A, index)), 2, out=tmp_path / "out")
    assert_array_equal(ds.open_result(tmp_path / "out").to_xarray().row.values, np.asarray(index))


def test_rows_that_move_between_passes_are_refused():
    X = dd.from_pandas(frame(), npartitions=2)
    X = X.map_partitions(lambda part: part.sample(frac=1).reset_index(drop=True))
    assert "persist" in refusal(ds.low_rank, X, 2)
    X = X.persist()
    assert_factorises(ds.low_rank(X, 2), X.compute().to_numpy())


def test_zoned_times_and_columns_with_levels(tmp_path):
    index = pd.date_range("2020", periods=60, tz="Europe/Paris")
    X = pd.DataFrame(A, index, pd.MultiIndex.from_product([list("abc"), range(4)]))
    result = pickle.loads(pickle.dumps(ds.low_rank(X, 2, out=tmp_path / "out")))
    assert_allclose(result.transform(X.iloc[:, ::-1]), result.Y, atol=1e-9)
    assert result.to_xarray().row.values[0] == np.datetime64("2019-12-31T23:00")


def test_awkward_names_stay_names(tmp_path):
    index = pd.MultiIndex.from_arrays([np.arange(60)] * 3, names=["../up", "Y", "y"])
    ds.low_rank(pd.DataFrame(A, index).rename_axis(columns="zarr.json"), 2, out=tmp_path / "out")
    dataset = ds.open_result(tmp_path / "out").to_xarray()
    assert set(dataset.coords) == {"../up", "Y_", "y", "zarr.json", "component"}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@kinds
def test_resume_knows_the_same_frame_from_a_changed_one(wrap, tmp_path):
    options = {"out": tmp_path / "out", "resume": True}
    ds.low_rank(wrap(frame()), 2, **options)
    assert_factorises(ds.low_rank(wrap(frame()), 2, **options), A)
    for other in frame() + 1, frame().rename(columns=str.upper):
        assert "input has changed" in refusal(ds.low_rank, wrap(other), 2, **options)
