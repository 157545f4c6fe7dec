import numpy as np
import pytest
import scipy.sparse as sp
from matrices import counts, power_law, store_dense, store_sparse
from oracle import assert_same_factors, dense, standardised, true_excess

import dask_schatten as ds

METHODS = ["sketch", "exact"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("center, scale", [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("kind", ["dense", "sparse", "complex", "complex sparse"])
def test_implicit_equals_explicit_at_no_extra_pass(method, center, scale, kind, small_tasks):
    A = counts(600, 150).toarray()
    A[:, 3], A[:, 4], A[:, 5] = 0, 0.1, A[:, 5] + 1000
    A = A + 1j * A[::-1] if "complex" in kind else A
    options = {"method": method, "eps": 0.1}
    result = ds.low_rank(sp.csr_array(A) if "sparse" in kind else A, 5, center=center, scale=scale, **options)
    explicit = ds.low_rank(standardised(A, center, scale), 5, **options)
    assert_same_factors(result, explicit, 1e-7)
    assert result.passes == explicit.passes == 2
    assert result.frobenius_norm == pytest.approx(explicit.frobenius_norm)
    if scale:
        assert result.scale[3] == result.scale[4] == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype, offset", [(np.float32, 1e4), (np.float64, 1e11)])
@pytest.mark.parametrize("store", [store_dense, lambda path, A: store_sparse(path, sp.csr_array(A))])
def test_a_mean_that_dwarfs_the_spread(method, dtype, offset, store, tmp_path, client, small_tasks):
    A = (power_law(900, 150) * 300 + offset).astype(dtype)
    path = store(tmp_path / "A.zarr", A)
    result = ds.low_rank(path, 5, center=True, method=method, client=client, out=tmp_path / "out.zarr")
    reference = ds.low_rank(standardised(A), 5, method=method)
    np.testing.assert_allclose(result.Z, reference.Z, atol=1e-4)
    assert true_excess(standardised(A), result) <= 0.01
    np.testing.assert_allclose(result.transform(A[:50]), standardised(A)[:50] @ result.Z, atol=1e-3)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_first_rows_that_mislead_about_the_mean(layout):
    A = power_law(2000, 120) + 50
    A[:256] -= 50
    for M in A, A[::-1].copy():
        assert true_excess(standardised(M), ds.low_rank(layout(M), 4, center=True, method="sketch")) <= 0.01


@pytest.mark.parametrize("method", METHODS)
def test_all_columns_constant(method):
    result = ds.low_rank(np.full((500, 80), 0.1), 2, center=True, scale=True, method=method)
    assert result.converged and not result.singular_values.any() and not result.Y.compute().any()


def test_transform_uses_the_fitted_mean_and_scale(tmp_path):
    A, B = counts(seed=0), counts(m=70, seed=1)
    result = ds.low_rank(A, 4, center=True, scale=True, eps=0.1)
    expected = (dense(B) - dense(A).mean(axis=0)) / dense(A).std(axis=0) @ result.Z
    np.testing.assert_allclose(result.transform(B), expected, atol=1e-10)
    np.testing.assert_allclose(
        result.transform(store_sparse(tmp_path / "B", B)).compute(), expected, atol=1e-10
    )
    with pytest.raises(ValueError, match="5 columns but A had 300"):
        result.transform(np.ones((2, 5)))
    with pytest.raises(ValueError, match="NaN at row 0, column 0"):
        result.transform(np.full((2, 300), np.nan))
