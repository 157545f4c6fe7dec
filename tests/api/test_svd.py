import inspect

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_sparse, with_spectrum
from numpy.testing import assert_allclose, assert_array_equal
from oracle import singular_values

import dask_schatten as ds


def checked(factors, tolerance=1e-12):
    assert all(isinstance(factor, da.Array) for factor in factors)
    u, s, vh = values = [factor.compute() for factor in factors]
    assert [(v.shape, v.dtype) for v in values] == [(f.shape, f.dtype) for f in factors]
    assert_allclose(u.conj().T @ u, np.eye(len(s)), atol=tolerance)
    assert_allclose(vh @ vh.conj().T, np.eye(len(s)), atol=tolerance)
    assert (np.diff(s) <= 0).all()
    return u, s, vh


def test_the_arguments_are_those_of_svd_compressed():
    ours, theirs = (inspect.signature(f).parameters.values() for f in (ds.svd, da.linalg.svd_compressed))
    assert [(p.name, p.default) for p in ours][:-1] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("wide", [False, True])
def test_the_factors_are_dasks_with_their_signs_and_chunks(dtype, wide):
    A = with_spectrum([9, 7, 5, 3] + [0] * 36, 130, dtype=dtype)
    a = da.from_array(A.T if wide else A, (30, 25))
    arguments = (a, 4, "QR", 2, 10, 7, False, True)
    for ours, theirs in zip(ds.svd(*arguments), da.linalg.svd_compressed(*arguments), strict=True):
        assert (ours.shape, ours.dtype, ours.chunks) == (theirs.shape, theirs.dtype, theirs.chunks)
        assert_allclose(ours, theirs, atol=1e-4 if dtype == np.float32 else 1e-10)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 8), st.integers(1, 12), st.data())
def test_any_rank_gives_orthonormal_factors(m, n, rank, k, data):
    random, imaginary = np.random.default_rng(m), data.draw(st.sampled_from([0, 1j]))
    left, right = (random.standard_normal((2, size, rank)) for size in (m, n))
    A = (left[0] + imaginary * left[1]) @ (right[0] + imaginary * right[1]).T
    method = data.draw(st.sampled_from(["exact", "sketch"]))
    u, s, vh = checked(ds.svd(da.from_array(A, (data.draw(st.integers(2, 30)), -1)), k, method=method), 1e-10)
    exact = singular_values(A)
    assert len(s) == min(k, m, n)
    assert_allclose(s, exact[:k], rtol=0.02, atol=1e-10)
    assert np.linalg.norm(A - (u * s) @ vh, "nuc") <= 1.01 * exact[k:].sum() + 1e-9


@pytest.mark.parametrize(("dtype", "last", "tolerance"), [(np.float64, -12, 1e-13), (np.float32, -4, 1e-6)])
def test_u_is_orthonormal_however_fast_the_spectrum_falls(dtype, last, tolerance):
    values = np.logspace(0, last, 8)
    A = with_spectrum([*values, *[0] * 22], 200, dtype=dtype)
    assert_allclose(checked(ds.svd(A, 10), tolerance)[1][:8], values, rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"exact_y": True}, {"p": np.inf, "eps": 0.001}])
def test_the_product_is_that_of_low_rank(options, tmp_path):
    path = store_sparse(tmp_path / "A", counts())
    u, s, vh = checked(ds.svd(path, 6, coerce_signs=False, method="sketch", **options))
    result = ds.low_rank(path, 6, method="sketch", **options)
    assert_allclose((u * s) @ vh, result.Y.compute() @ result.Z.T, atol=1e-9)
    assert_array_equal(vh.argmax(axis=1), abs(vh).argmax(axis=1))


def test_power_iterations_ask_for_more_accuracy():
    A = with_spectrum(np.arange(1, 301) ** -0.3, 600)
    exact = singular_values(A)[:8]
    rough, fine = (
        abs(ds.svd(A, 8, n_power_iter=q, method="sketch")[1] - exact).max().compute() for q in (0, 4)
    )
    theirs = (
        abs(da.linalg.svd_compressed(da.from_array(A), 8, n_power_iter=4, seed=0)[1] - exact).max().compute()
    )
    assert fine < min(rough, theirs)


@pytest.mark.parametrize(
    "make", [int, np.random.RandomState, np.random.default_rng, da.random.RandomState, da.random.default_rng]
)
def test_every_kind_of_seed(make):
    A = power_law(600, 100)
    first, again, other = (ds.svd(A, 3, seed=make(seed), method="sketch")[2].compute() for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_unknown_chunks():
    a = da.from_array(power_law(90, 12), (10, 5))
    a = a[da.arange(90, chunks=10) > 34]
    assert_allclose(checked(ds.svd(a, 3))[1], singular_values(a)[:3])


def test_on_a_cluster_with_rank_below_k(client, small_tasks):
    A = with_spectrum([3, 2, 1] + [0] * 37, 900)
    u, s, vh = client.gather(client.compute(ds.svd(da.from_array(A, (200, 40)), 8, client=client)))
    assert_allclose(u.T @ u, np.eye(8), atol=1e-12)
    assert_allclose((u * s) @ vh, A, atol=1e-12)
    assert_array_equal(s[3:], 0)


@pytest.mark.parametrize(
    "bad", [{"k": 0}, {"iterator": "qr"}, {"n_power_iter": -1}, {"seed": "x"}, {"seed": -1}]
)
def test_bad_arguments(bad):
    with pytest.raises(ds.SchattenError, match=f"^{next(iter(bad))} is"):
        ds.svd(np.eye(3), **{"k": 1, **bad})
