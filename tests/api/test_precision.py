"""Singular values that are tiny beside the largest are found, unless they are the rounding of the data."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import store_dense
from numpy.testing import assert_allclose
from oracle import assert_same_factors, dense, product, singular_values, standardised, true_excess

import dask_schatten as ds

METHODS = ["sketch", "exact"]


def signal(m=700, n=120, seed=0):
    return np.random.default_rng(seed).standard_normal((m, n)) / np.arange(1, n + 1) ** 0.5


def with_large(kind, size, dtype=np.float32, seed=0):
    A, random = signal(seed=seed), np.random.default_rng(seed + 1)
    if kind in ("column", "cross"):
        A[:, 7] = size * random.random(len(A))
    if kind in ("row", "cross"):
        A[300] = size * random.random(A.shape[1])
    if kind == "entry":
        A[300, 7] = 100 * size
    if kind == "times":
        A[:, :3] = 1.7e9 + size * random.random((len(A), 3))
    return (A + size / 10 * (kind == "offset")).astype(dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("kind", ["column", "row", "entry", "cross", "times", "offset"])
@pytest.mark.parametrize("size", [1e5, 4e6])
def test_float32_with_large_values(size, kind, center, method):
    A = with_large(kind, size)
    framed = standardised(A, center)
    result = ds.low_rank(A, 8, p=2, eps=1e-3, center=center, method=method)
    assert true_excess(framed, result) <= result.error_estimate + 1e-9 <= 1e-3
    assert_allclose(result.singular_values, singular_values(framed)[:8], rtol=0.02)


@given(
    st.sampled_from(["column", "row", "entry", "cross"]),
    st.floats(2, 11),
    st.sampled_from([1, 2, np.inf]),
    st.sampled_from([np.asarray, sp.csr_array, np.transpose]),
    st.integers(0, 99),
)
def test_any_size_of_large_values(kind, digits, p, form, seed):
    A = form(with_large(kind, 10**digits, seed=seed))
    result = ds.low_rank(A, 5, p=p, seed=seed, method="sketch")
    assert true_excess(A, result) <= result.error_estimate <= 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size, dtype", [(2e6, np.float32), (2e9, np.float64)])
def test_factors_are_widened_only_if_rounding_them_would_break_eps(size, dtype, method, tmp_path, client):
    A = with_large("column", size)
    stored = ds.low_rank(
        store_dense(tmp_path / "A", A),
        8,
        p=2,
        center=True,
        method=method,
        client=client,
        out=tmp_path / "out",
    )
    held = ds.low_rank(A, 8, p=2, center=True, method=method)
    for result in stored, held:
        assert {x.dtype for x in (result.Y, result.Y.compute(), result.Z)} == {np.dtype(dtype)}
        assert true_excess(standardised(A), result.truncate(4)) <= result.truncate(4).error_estimate
    assert_same_factors(stored, held, 1e-5)


@pytest.mark.parametrize("method", ["li-woodruff", "countsketch"])
def test_the_papers_methods_go_on_in_double_precision_too(method):
    A = with_large("column", 1e8)
    result = ds.low_rank(A, 8, p=2, eps=0.5, method=method)
    assert result.singular_values.all() and true_excess(A, result) <= result.error_estimate


def test_complex_values():
    A = with_large("column", 1e8) + 1j * signal(seed=5).astype(np.float32)
    assert true_excess(A, ds.low_rank(A, 8, method="sketch")) <= 0.01


def test_every_component_of_a_narrow_table():
    A = with_large("times", 3e7)[:, :10]
    pca = ds.SchattenPCA().fit(A)
    assert pca.components_.dtype == np.float32
    assert_allclose(pca.singular_values_, singular_values(standardised(A)), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "A, options",
    [
        (with_large("column", 1e18, np.float64), {}),
        (with_large("row", 1e18, np.float64), {}),
        (with_large("column", 1e8), {"max_passes": 2}),
    ],
)
def test_what_cannot_be_resolved_is_not_claimed(A, options, method, tmp_path):
    with pytest.warns(ds.ConvergenceWarning, match="like sizes"):
        result = ds.low_rank(A, 8, method=method, out=tmp_path / "out", **options)
    assert result.error_estimate == result.truncate(3).error_estimate == np.inf and not result.converged


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("center", [False, True])
def test_a_low_rank_is_still_at_rounding(center, dtype, method):
    random = np.random.default_rng(0)
    left, right = (random.standard_normal((size, 4)).astype(dtype) for size in (700, 120))
    A = (left * random.lognormal(size=(700, 1)).astype(dtype)) @ (right * dtype(0.9) ** np.c_[:120]).astype(
        dtype
    ).T
    result = ds.low_rank(A, 8, method=method, center=center, max_passes=2)
    assert (result.error_estimate, result.Z.dtype) == (0, dtype) and not result.singular_values[4:].any()
    assert_allclose(product(result), standardised(A, center), atol=1e3 * np.finfo(dtype).eps)
    assert ds.certify(A, result).at_rounding


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", ["column", "row", "offset"])
@pytest.mark.parametrize("rank", [3, 120])
def test_certify_sees_what_factors_leave_out(rank, kind, exact):
    A = with_large(kind, 4e6)
    A[:, rank : A.shape[1] - 1] = A[:, [-1]] if kind == "offset" else 0
    U, s, Vh = np.linalg.svd(dense(A), full_matrices=False)
    Y, Z = U[:, :8] * s[:8] * (np.arange(8) == 0), Vh[:8].T
    with warnings.catch_warnings(action="ignore"):
        truth = np.linalg.norm(A - Y @ Z.T) / np.linalg.norm(s[8:])
    found = ds.certify(A, (Y, Z), p=2, exact=exact)
    assert not found.at_rounding and found.upper >= min(truth, 1e3) * (1 - 1e-6)
