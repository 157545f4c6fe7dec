"""Arrays in memory, Dask arrays, and choosing columns."""

import subprocess
import sys
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import dense, standardised
from reading import assert_factorises, read, refusal, sample

import dask_schatten as ds
from dask_schatten._sources.base import ReadBudget

A = sample()


def cuts(total):
    """Chunk sizes, some of them zero."""
    return st.lists(st.integers(0, total), max_size=4).map(
        lambda x: tuple(np.diff([0, *sorted(x), total]).tolist())
    )


@given(cuts(60), cuts(12), st.sampled_from([np.asarray, sp.csr_matrix, sp.csc_array, sp.coo_array]))
def test_dask_array_with_any_chunks(rows, columns, block):
    X = da.from_array(A, chunks=(rows, columns)).map_blocks(block, meta=block(np.empty((0, 0))))
    assert_array_equal(read(X), A)


@pytest.mark.parametrize(
    ("kind", "layout"), [(sparse.COO, "coo"), (sparse.GCXS, "csr"), (sparse.GCXS, "csc")]
)
def test_pydata_sparse(kind, layout):
    def block(X):
        return kind.from_scipy_sparse(sp.coo_matrix(X).asformat(layout))

    assert_array_equal(read(block(A)), A)
    X = da.from_array(A, chunks=(25, 7)).map_blocks(block, meta=sparse.zeros((0, 0)))
    assert_array_equal(read(X), A)


@pytest.mark.parametrize("block", [np.asarray, sp.csr_matrix])
def test_unknown_chunks(block):
    X = da.from_array(A, chunks=(7, 12))
    X = X[X[:, 0] > 20].map_blocks(block, meta=block(np.empty((0, 0))))
    result = ds.low_rank(X, 3)
    assert_factorises(result, A[A[:, 0] > 20])
    assert result.passes == ds.plan(X, 3).passes == 3 and np.isnan(X.shape[0])


def test_unknown_chunks_are_counted_on_the_given_client(client):
    X = client.persist(da.from_array(A, chunks=(20, 12)))
    result = ds.low_rank(X[X[:, 0] > 20], 3, client=client)
    assert_allclose(client.compute(result.Y).result(), A[A[:, 0] > 20] @ result.Z, atol=1e-9)
    assert dask.config.get("scheduler", None) is None


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i2", ">c16", "f2", "u1"])
def test_byte_orders_and_dtypes(dtype):
    X = A.astype(dtype)
    for form in X, np.asfortranarray(X), da.from_array(X, chunks=(25, 5)):
        assert_array_equal(read(form), A)


@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda X: da.from_array(X, chunks=(2, 7, 3))], ids=["numpy", "dask"]
)
def test_more_dimensions(wrap):
    cube = wrap(A.reshape(60, 3, 4).transpose(1, 0, 2))
    assert "sample_dim" in refusal(ds.low_rank, cube, 2)
    result = ds.low_rank(ds.open_matrix(cube, sample_dim=1), 3)
    assert_factorises(result, A)
    assert_allclose(result.transform(cube[:, :3]), A[:3] @ result.Z, atol=1e-9)
    assert_allclose(result.transform(A), A @ result.Z, atol=1e-9)


@pytest.mark.parametrize(
    "wrap", [lambda X: X, lambda X: da.from_array(X, chunks=(25, 5))], ids=["numpy", "dask"]
)
def test_masked_arrays(wrap):
    X = np.ma.array(A.astype(int), mask=np.zeros(A.shape, bool))
    assert_array_equal(read(wrap(X)), A)
    X[:, 4] = np.ma.masked
    assert "masked value at row 0, column 4" in refusal(ds.low_rank, wrap(X), 2)
    result = ds.low_rank(ds.open_matrix(wrap(X), drop_missing=True), 3)
    assert_factorises(result, A * (np.arange(12) != 4))
    assert_allclose(result.transform(wrap(X)), A @ result.Z, atol=1e-9)
    X[31, 7] = np.ma.masked
    assert "row 31, column 7" in refusal(ds.low_rank, ds.open_matrix(wrap(X), drop_missing=True), 2)
    assert "row 31, column 7" in refusal(lambda: np.asarray(result.transform(wrap(X))))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_only_columns_missing_throughout_are_dropped(form):
    X = A.copy()
    X[:, [2, 9]] = np.nan
    assert_array_equal(read(ds.open_matrix(form(X), drop_missing=True)), np.nan_to_num(X))
    X[40, 9] = 0
    message = refusal(ds.low_rank, ds.open_matrix(form(X), drop_missing=True), 2)
    assert "column 9 is missing in row 0 but not in row 40" in message
    X[0] = np.nan
    assert "row 0" in refusal(ds.open_matrix, form(X), drop_missing=True)


@pytest.mark.parametrize("method", ["exact", "sketch"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda X: da.from_array(X, chunks=(25, 5))])
def test_chosen_columns(form, method):
    mask, X = np.arange(12) % 3 > 0, A + 1e4 * (np.arange(12) == 4)
    result = ds.low_rank(ds.open_matrix(form(X), columns=mask), 3, center=True, scale=True, method=method)
    expected = standardised(X, scale=True) * mask
    assert_factorises(result, expected)
    assert result.shape == A.shape and not result.Z[~mask].any()
    for B in form(X), ds.open_matrix(form(X), columns=mask), np.where(mask, X, np.nan):
        assert_allclose(result.transform(B), expected @ result.Z, atol=1e-9)
    assert "column 1 is needed" in refusal(result.transform, ds.open_matrix(X, columns=[2, 4]))
    assert_array_equal(result.truncate(2).to_xarray().Z.isnull(), np.tile(~mask, (2, 1)).T)


@given(st.sets(st.integers(0, 11), min_size=1), st.sampled_from([np.asarray, sp.csr_array]))
def test_a_selection_reads_as_the_matrix_with_zeros(columns, form):
    matrix = ds.open_matrix(form(A), columns=list(columns))
    assert_array_equal(read(matrix), A * np.isin(np.arange(12), list(columns)))
    assert_array_equal(read(matrix.narrowed()), A[:, sorted(columns)])


@given(
    st.sets(st.integers(0, 11), min_size=1),
    st.sampled_from([np.asarray, sp.csr_array, lambda X: da.from_array(X, chunks=(25, 5))]),
    st.sampled_from([1, 1000, 2**20]),
)
def test_a_selection_can_be_transposed(columns, form, size):
    mask, budget = np.isin(np.arange(12), list(columns)), ReadBudget(size, size, 0, 1)
    matrix = ds.open_matrix(form(np.where(mask, A, np.nan)), drop_missing=True)
    for source, expected in (matrix.transposed(), (A * mask).T), (matrix.narrowed().transposed(), A.T[mask]):
        assert_array_equal(read(source), expected)
        if source.shipped:
            bounds = source.cuts(budget, None).bounds.tolist()
            for start, stop in [*pairwise(bounds), *pairwise(range(len(expected) + 1))]:
                blocks = source.opener(budget)(*source.inputs(start, stop)).blocks(start, stop, False)
                assert_array_equal(
                    np.vstack([dense(block.matrix()) for block in blocks]), expected[start:stop]
                )
            assert (bounds[0], bounds[-1]) == (0, len(expected))


def test_a_transposed_selection_still_checks_what_it_drops():
    X = A.copy()
    X[:40, 11] = np.nan
    assert "column 11 is missing in row 0 but not in row 40" in refusal(
        read, ds.open_matrix(X, drop_missing=True).transposed()
    )


@pytest.mark.parametrize("shape", [(60, 12), (12, 60)])
def test_certify_and_norms_take_a_selection(shape):
    X, mask = sample(*shape), np.arange(shape[1]) % 3 > 0
    matrix = ds.open_matrix(np.where(mask, X, np.nan), drop_missing=True)
    certificate = ds.certify(matrix, ds.low_rank(matrix, 3, center=True))
    assert certificate.lower <= 1 + 1e-9 and 1 <= certificate.upper < 1.01
    assert_allclose(ds.schatten_norm(matrix, 1), np.linalg.norm(X * mask, "nuc"))


def test_z_stays_out_of_dropped_columns_beyond_the_rank():
    result = ds.low_rank(ds.open_matrix(np.ones((20, 8)), columns=[3, 5, 6, 7]), 4)
    assert not result.Z[[0, 1, 2, 4]].any()
    assert_allclose(result.Z.T @ result.Z, np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": [12]}, "no column 12"),
        ({"columns": []}, "selects nothing"),
        ({"columns": [True, False]}, "each of the 12 columns"),
        ({"columns": [0, 1] * 6}, "repeats"),
        ({"columns": [0.5]}, "a mask, indices or names"),
        ({"columns": slice("a")}, "a slice of positions"),
        ({"columns": ["a"]}, "no names"),
        ({"columns": "good"}, "no annotation 'good'"),
        ({"layer": "counts"}, "no layer 'counts'"),
        ({"layer": 3}, "give its name"),
        ({"sample_dim": "time"}, "no dimension 'time'"),
        ({"sample_dim": [0.5]}, "one dimension"),
        ({"drop_missing": "no"}, "True or False"),
    ],
)
def test_bad_options(options, words):
    assert words in refusal(ds.open_matrix, A, **options)


def test_optional_libraries_are_not_needed(tmp_path):
    import xarray as xr

    xr.DataArray(A, {"x": np.arange(12)}, ("t", "x"), name="v").to_zarr(
        tmp_path / "a.zarr", consolidated=False
    )
    (tmp_path / "a.h5ad").touch()
    script = """
import sys
sys.modules.update(dict.fromkeys(["anndata", "xarray", "pandas", "h5py"]))
import dask_schatten as ds
result = ds.low_rank("a.zarr", 2, out="out.zarr")
print(result.transform("a.zarr").compute().shape)
for attempt in result.to_xarray, lambda: ds.low_rank("a.h5ad", 2):
    try:
        attempt()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    shape, first, second = done.stdout.splitlines()
    assert shape == "(60, 2)" and "dask-schatten[xarray]" in first and "dask-schatten[anndata]" in second
