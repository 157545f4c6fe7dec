"""Directions that the sketch shows badly must not pass for absent."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import norm, product, singular_values

import dask_schatten as ds


def spectrum(A):
    return np.sqrt(np.linalg.eigvalsh(A.T @ A if len(A) >= A.shape[1] else A @ A.T)[::-1].clip(0))


@pytest.mark.parametrize("shape", [(3000, 300), (300, 4000)])
@pytest.mark.parametrize("rows", [1, None])
def test_one_component_near_the_edge_of_the_noise(shape, rows):
    random = np.random.default_rng(7)
    noise = random.standard_normal(shape) / max(shape) ** 0.5
    u, v = (random.standard_normal(size) for size in shape)
    u[rows:] *= rows is None
    for seed, size in enumerate(np.arange(1.3, 2.7, 0.1)):
        A = noise + size * np.outer(u / np.linalg.norm(u), v / np.linalg.norm(v))
        p, eps = [(2, 1e-3), (8, 1e-4), (40, 1e-2)][seed % 3]
        result = ds.low_rank(A, 1, p=p, eps=eps, seed=seed, method="sketch")
        truth = norm(spectrum(A - product(result)), p) / norm(spectrum(A)[1:], p) - 1
        assert truth <= result.error_estimate + 1e-9, size


@pytest.mark.parametrize("rotated, k, seeds", [(False, 1, 25), (True, 1, 8), (False, 6, 3)])
def test_orthogonal_rows(rotated, k, seeds):
    random = np.random.default_rng(0)
    values = random.uniform(0.5, 1, 600)
    values[7 : 7 + k] = 1.3
    A = sp.diags_array(values).tocsr()
    A = A @ np.linalg.qr(random.standard_normal(A.shape))[0] if rotated else A
    for seed in range(seeds):
        result = ds.low_rank(A, k, p=np.inf, seed=seed, method="sketch")
        assert result.singular_values[-1] > 1.1, seed
    assert singular_values(A - product(result))[0] <= 1.01 * np.sort(values)[-k - 1]
