"""`regress`, against least squares."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from matrices import counts, store_sparse
from oracle import dense, norm, singular_values

import dask_schatten as ds
from dask_schatten._methods.paper.last_pass import embed_columns

A = counts(80, 900) + sp.random_array((80, 3), density=0.5, rng=0) @ counts(3, 900, density=0.5) * 20


def skewed(dtype=float):
    """The leading right singular vectors, mixed so that they are far from orthonormal."""
    mix = np.array([[1, 2, 0], [0, 1e-3, 5], [1, 0, 40]]) * ([1, 1j, 2 - 1j] if dtype is complex else 1)
    return np.linalg.svd(dense(A), full_matrices=False)[2][:3].T @ mix


def excess(Y, Z, p=2):
    error, best = (dense(A) - fit @ Z.conj().T for fit in (Y.compute(), A @ np.linalg.pinv(Z.conj().T)))
    return norm(singular_values(error), p) / norm(singular_values(best), p) - 1


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize("dtype", [float, complex])
def test_it_is_sketched_and_within_eps(p, dtype):
    Z = skewed(dtype)
    assert all(1e-6 < excess(ds.regress(A, Z, p=p, eps=0.1, seed=seed), Z, p) <= 0.1 for seed in range(3))


def test_a_small_eps_gives_least_squares():
    Z = skewed()
    np.testing.assert_allclose(ds.regress(A, Z, eps=1e-4).compute(), A @ np.linalg.pinv(Z.T), atol=1e-8)


def test_dependent_zero_and_short_columns_are_handled():
    Z = skewed()
    wanted = ds.regress(A, Z, p=2, eps=0.1).compute() @ Z.T
    for other in (np.hstack([Z, Z[:, :1] - Z[:, 1:2], 0 * Z]), Z * [1, 1e-20, 1e20]):
        np.testing.assert_allclose(ds.regress(A, other, p=2, eps=0.1).compute() @ other.T, wanted, atol=1e-7)
    assert not ds.regress(A, 0 * Z, eps=0.5).compute().any()


def test_R_never_merges_two_directions_of_Z():
    Z = np.eye(900, 6)
    for seed in range(30):
        R, P = embed_columns(Z, 40, seed)
        np.testing.assert_allclose(P, np.linalg.pinv(Z.T @ R), atol=1e-12)
        np.testing.assert_allclose(Z.T @ R @ P, np.eye(6), atol=1e-12)


def test_any_input_and_cluster_give_the_same_Y(client, tmp_path, monkeypatch):
    Z = skewed()
    wanted = ds.regress(A, Z, eps=0.1).compute()
    monkeypatch.setattr("dask_schatten._passes.lazy._TASK_BYTES", 2**16)
    for source in (
        store_sparse(tmp_path / "A.zarr", sp.csr_array(A)),
        da.from_array(dense(A), chunks=(7, 500)),
    ):
        Y = ds.regress(source, Z, eps=0.1)
        assert Y.numblocks[0] > 1
        np.testing.assert_allclose(client.compute(Y).result(), wanted, atol=1e-8)
    single = ds.regress(A.astype(np.float32), Z, eps=0.1)
    assert single.dtype == single.compute().dtype == np.float32
    np.testing.assert_allclose(single.compute(), wanted, atol=1e-5 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("Z", "options", "message"),
    [
        (np.ones((3, 900)), {}, "900 × k"),
        (np.ones(900), {}, "900 × k"),
        (np.full((900, 2), np.nan), {}, "not finite at row 0"),
        ("Z.npy", {}, "cannot read numbers"),
        (np.full((900, 1), 1e-60), {}, "rescale"),
        (np.ones((900, 1)), {"p": 0.5}, "p is 0.5"),
        (np.ones((900, 1)), {"eps": 0}, "eps is 0"),
    ],
)
def test_bad_input_is_refused(Z, options, message):
    with pytest.raises(ds.SchattenError, match=message):
        ds.regress(A.astype(np.float32), Z, **options)
