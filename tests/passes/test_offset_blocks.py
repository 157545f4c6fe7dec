"""Sparse rows plus a low-rank term give what the same entries give in NumPy, through every consumer."""

import numpy as np
import pytest
import scipy.sparse as sp
from offset_source import offset_source, random_offset

import dask_schatten as ds
from dask_schatten._kernels.blocks import DenseBlock, Rows, SparseBlock
from dask_schatten._kernels.offset import OffsetBlock
from dask_schatten._kernels.reductions import Gram
from dask_schatten._methods import METHODS
from dask_schatten._passes.checksum import Checksum, condensed
from dask_schatten._passes.session import Session

CASES = [
    (1, np.float32, 1, False),
    (2, np.float64, 20, True),
    (3, np.complex128, 3, False),
    (4, np.complex64, 2, True),
]


def standardized(A, center, scale):
    return (A - center * A.mean(axis=0)) / (A.std(axis=0) if scale else 1)


def ratio(A, result, k, p=1):
    error = np.linalg.svdvals(A - np.asarray(result.Y) @ result.Z.conj().T)
    return np.linalg.norm(error, p) / np.linalg.norm(np.linalg.svdvals(A)[k:], p)


@pytest.mark.filterwarnings("ignore:.*does not refine")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("seed", "dtype", "q", "mixed"), CASES)
def test_every_method_finds_what_it_finds_in_the_dense_entries(method, seed, dtype, q, mixed):
    source, A = random_offset(seed, dtype, q, (2500, 60), mixed=mixed, height=600)
    for center, scale in (False, False), (True, False), (seed > 2, True):
        options = {"method": method, "center": center, "scale": scale, "p": 1}
        result, B = ds.low_rank(source, 4, **options), standardized(A, center, scale)
        dense = ds.low_rank(A.astype(dtype), 4, **options)
        assert ratio(B, result, 4) <= max(1.01, ratio(B, dense, 4) + 1e-3)
        np.testing.assert_allclose(result.singular_values, dense.singular_values, rtol=2e-2)
        np.testing.assert_allclose(result.transform(source), B @ result.Z, atol=1e-4 * abs(B).max())


@pytest.mark.parametrize("shape", [(700, 60), (50, 200)])
@pytest.mark.parametrize(("seed", "dtype", "q", "mixed"), CASES)
def test_certificates_norms_and_regression(seed, dtype, q, mixed, shape):
    source, A = random_offset(seed, dtype, q, shape, mixed=mixed)
    slack = 1e-5 if mixed else 1e-10  # the plain blocks of a mixed source are rounded
    center = seed % 2 == 1
    result = ds.low_rank(source, 4, p=1, center=center, scale=center)
    true = ratio((A - result.mean) / result.scale if center else A, result, 4)
    for exact in True, False:
        bounds = ds.certify(source, result, exact=exact)
        assert bounds.lower - slack <= true <= bounds.upper + slack
        assert bounds.upper - bounds.lower < (1e-4 if exact else 1)
    for p in 1, 2, 3:
        assert ds.schatten_norm(source, p) == pytest.approx(np.linalg.norm(np.linalg.svdvals(A), p), rel=1e-6)
    Z = np.linalg.svd(A, full_matrices=False)[2][:2].conj().T.astype(dtype)
    Y, expected = (np.asarray(ds.regress(M, Z, eps=0.5)) for M in (source, A.astype(dtype)))
    np.testing.assert_allclose(Y, expected, atol=1e-4 * abs(expected).max())


def test_rounding_is_relative_to_the_terms_and_not_to_what_is_left_of_them():
    random = np.random.default_rng(0)
    left, right = random.standard_normal((400, 2)), 1e5 * random.standard_normal((2, 30))
    S = sp.csr_array(random.standard_normal((400, 30)) - left @ right)
    source, A = offset_source(S, left, right)
    found = Session(None, False).survey(source)
    assert found.norm == pytest.approx(np.linalg.norm(A), rel=1e-9)
    assert found.raw_norm > np.linalg.norm(S.data)
    result = ds.low_rank(A, 3, p=1)
    bounds = ds.certify(source, result)
    assert bounds.lower <= ratio(A, result, 3) <= bounds.upper


@pytest.mark.parametrize("level", [1, 0.37])
def test_a_large_mean_costs_no_digits_and_a_constant_column_stays_constant(level):
    random = np.random.default_rng(1)
    S = random.standard_normal((600, 20)) * (random.random((600, 20)) < 0.4)
    S[:, 0], right = 0.3, np.zeros((1, 20))
    right[0, :4] = -0.3 / level, 0.1, 1e6, 0
    S[:, 1] = 0
    source, A = offset_source(sp.csr_array(S.astype(np.float32)), np.full((600, 1), level), right)
    result = ds.low_rank(source, 3, center=True, scale=True, eps=1e-4)
    assert result.Z.dtype == np.float32 and (result.scale[:2] == 1).all()
    assert ratio(standardized(A, True, False) / result.scale, result, 3) < 1 + 1e-4


@pytest.mark.parametrize(
    ("term", "place"), [(0, "row 170, column 7"), (1, "row 170, column 0"), (2, "row 0, column 7")]
)
def test_nan_in_any_term_is_reported_by_its_place(term, place):
    parts = [np.eye(300, 20), np.ones((300, 2)), np.ones((2, 20))]
    parts[term][[(170, 7), (170, 1), (1, 7)][term]] = np.nan
    with pytest.raises(ValueError, match=f"NaN at {place}"):
        ds.low_rank(offset_source(sp.csr_array(parts[0]), *parts[1:])[0], 2, center=True)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_checksum_is_that_of_the_entries(dtype):
    source, A = random_offset(1, dtype, 3)
    block = OffsetBlock(SparseBlock.of(9, source.inner.array), source.step.left, source.step.right)
    sums = [Checksum().zeros(60, dtype) for _ in range(2)]
    Checksum().add(block, sums[0])
    Checksum().add(DenseBlock(9, A), sums[1])
    np.testing.assert_allclose(*map(condensed, sums), atol=1e-13)


def test_a_matrix_of_low_rank_is_known_as_one(tmp_path):
    random = np.random.default_rng(2)
    S = sp.csr_array(np.outer(random.random(500) < 0.3, random.random(40) < 0.3).astype(np.float32))
    source, A = offset_source(S, random.standard_normal((500, 2)), random.standard_normal((2, 40)))
    result = ds.low_rank(source, 5, out=tmp_path / "out.zarr")
    np.testing.assert_allclose(np.asarray(result.Y) @ result.Z.T, A, atol=1e-4)
    assert ds.certify(source, result).at_rounding


def test_the_plan_counts_gathered_rows_as_dense():
    S = sp.random_array((200_000, 3000), density=1e-4, format="csr", rng=0)
    source = offset_source(S[:10], np.ones((10, 1)), np.ones((1, 3000)))[0]
    source = type(source)(ds.open_matrix(S), source.step)
    plain, offset = (ds.plan(A, 5, method="li-woodruff", workers=1, memory_limit="8GB") for A in (S, source))
    assert offset.worker_memory - plain.worker_memory > offset.sizes["gathered_rows"] * 3000 * 8


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_gram_matrix_of_unsorted_rows_has_double_precision(dtype):
    source, A = random_offset(2, dtype, 2, (4000, 300))
    order = np.random.default_rng(0).permutation(300)
    S, rows = source.inner.array[:, order], Rows(0, 12000, 300, np.dtype(dtype))
    assert not S.has_sorted_indices and S.nnz > 2**17
    sparse, A, B = SparseBlock.of(0, S), A[:, order], S.toarray().astype(A.dtype)
    blocks = [sparse, DenseBlock(0, B), OffsetBlock(sparse, source.step.left, source.step.right[:, order])]
    expected = A.conj().T @ A + 2 * B.conj().T @ B
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()).real)
    assert (abs(Gram().fold(iter(blocks), rows)[0]["gram"] - expected) < 1e-13 * sizes).all()
