import numpy as np
import pytest

import dask_schatten as ds
from dask_schatten._kernels import eigen

N, COUNT = 1000, 20
RANKS = np.arange(1.0, N + 1)
# Each with whether Lanczos should do.
SPECTRA = {
    "power": (1 / RANKS, True),
    "tiny": (1e-60 / RANKS, True),
    "repeated": (1 / np.maximum(RANKS, 6), False),
    "low rank": ((RANKS < 9) / RANKS, False),
    "crowded": (1 - (RANKS / N) ** 3, False),
    "identity": (np.ones(N), False),
    "zero": (np.zeros(N), False),
}


@pytest.fixture(scope="module")
def axes():
    return np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]


@pytest.fixture
def direct_calls(monkeypatch):
    calls, direct = [], eigen._direct
    monkeypatch.setattr(eigen, "_direct", lambda *given: calls.append(1) or direct(*given))
    return calls


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_values_are_the_leading_ones(axes, direct_calls, name, dtype):
    spectrum, iterative = SPECTRA[name]
    G, rounding = axes * spectrum @ axes.T, 200 * np.finfo(dtype).eps * spectrum[0]
    values, V, distance = eigen.leading_eigenpairs(G, COUNT, np.dtype(dtype))
    assert bool(direct_calls) != iterative
    np.testing.assert_allclose(values, spectrum[:COUNT], rtol=0, atol=rounding)
    np.testing.assert_allclose(V.T @ V, np.eye(COUNT), atol=1e-12)
    assert np.linalg.norm(G @ V - V * values) <= distance + 1e-14 * spectrum[0]
    assert distance <= rounding


@pytest.mark.parametrize("skipped", [0, 7, COUNT - 1])
def test_a_skipped_vector_is_noticed(axes, monkeypatch, skipped):
    spectrum = 1 / RANKS**0.01
    monkeypatch.setattr(eigen, "_iterated", lambda *_: np.delete(axes[:, : COUNT + 1], skipped, axis=1))
    values = eigen.leading_eigenpairs(axes * spectrum @ axes.T, COUNT, np.dtype(np.float32))[0]
    np.testing.assert_allclose(values, spectrum[:COUNT], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_exact_method_meets_its_estimate(direct_calls, dtype):
    A = (np.random.default_rng(1).standard_normal((1200, N)) / RANKS**0.3).astype(dtype)
    result = ds.low_rank(A, 10, p=2, method="exact")
    exact = np.linalg.svd(A.astype(float), compute_uv=False)
    error = np.linalg.norm(A - result.Y.compute().astype(float) @ result.Z.astype(float).T)
    assert not direct_calls
    assert error / np.linalg.norm(exact[10:]) - 1 <= result.error_estimate < 1e-6
    np.testing.assert_allclose(result.singular_values, exact[:10], rtol=1e-5)
