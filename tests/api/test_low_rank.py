"""The answer is right, for every kind of input and both default methods."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense, store_sparse, with_spectrum
from oracle import assert_same_factors, dense, product, singular_values, standardised, true_excess

import dask_schatten as ds

METHODS = ["sketch", "exact"]
A = counts()
FORMS = {
    "numpy": lambda _: A.toarray(),
    "fortran order": lambda _: np.asfortranarray(A.toarray()),
    "big-endian": lambda _: A.toarray().astype(">f8"),
    "integers": lambda _: A.toarray().astype(np.int16),
    "csr": lambda _: A,
    "csr_matrix of integers": lambda _: sp.csr_matrix(A).astype(np.uint8),
    "coo": lambda _: A.tocoo(),
    "sparse.COO": lambda _: sparse.COO.from_scipy_sparse(A),
    "sparse.GCXS": lambda _: sparse.GCXS.from_scipy_sparse(A),
    "dask": lambda _: da.from_array(A.toarray(), (170, 70)),
    "zarr v3": lambda path: store_dense(path, A.toarray()),
    "zarr v2": lambda path: store_dense(path, A.toarray(), (97, 300), zarr_format=2),
    "zarr sharded": lambda path: store_dense(path, A.toarray(), (50, 100), shards=(200, 300)),
    "zarr one chunk": lambda path: store_dense(path, A.toarray(), A.shape),
    "zarr by columns": lambda path: store_dense(path, A.toarray(), (1200, 2)),
    "zarr object": lambda path: zarr.open_array(store_dense(path, A.toarray()), mode="r"),
    "zarr csr": lambda path: store_sparse(path, A),
    "zarr csr v2": lambda path: store_sparse(path, A, 333, zarr_format=2),
    "zarr csr sharded": lambda path: store_sparse(path, A, 500, shards=(2000,)),
    "zarr csc": lambda path: store_sparse(path, A.tocsc()),
}


@pytest.fixture(scope="module")
def references():
    return {method: ds.low_rank(A.toarray(), 6, method=method, eps=1e-5) for method in METHODS}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_chunking_and_scheduler_gives_the_same_factors(
    form, references, tmp_path, client, small_tasks
):
    source = FORMS[form](tmp_path / "A.zarr")
    for method, reference in references.items():
        assert_same_factors(ds.low_rank(source, 6, method=method, eps=1e-5), reference)
    result = ds.low_rank(source, 6, method="sketch", eps=1e-5, client=client)
    assert result.passes == references["sketch"].passes > 2
    with client.as_current(), dask.config.set(scheduler=client):
        result = result.truncate(5)
        Y = result.Y.compute()
    np.testing.assert_allclose(Y, references["sketch"].Y[:, :5].compute(), atol=1e-6)
    np.testing.assert_allclose(result.Z, references["sketch"].Z[:, :5], atol=1e-8)


def test_the_seed_matters(references):
    other = ds.low_rank(A, 6, method="sketch", seed=1)
    assert not np.allclose(other.Z, ds.low_rank(A, 6, method="sketch").Z, atol=1e-8)
    assert true_excess(A, other) <= 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("wide", [False, True])
def test_the_result_keeps_its_promises(method, layout, dtype, wide):
    M = power_law(500, 150, dtype=dtype)
    M = M.T if wide else M
    result = ds.low_rank(layout(M), 7, method=method, eps=1e-3)
    Y, Z, tolerance = result.Y.compute(), result.Z, 200 * np.finfo(dtype).eps
    assert (Y.dtype, Z.dtype, Y.shape, Z.shape) == (dtype, dtype, (M.shape[0], 7), (M.shape[1], 7))
    assert result.converged and true_excess(M, result) <= result.error_estimate <= 1e-3
    np.testing.assert_allclose(Z.conj().T @ Z, np.eye(7), atol=tolerance)
    np.testing.assert_allclose(Y.conj().T @ Y, np.diag(result.singular_values**2), atol=tolerance)
    np.testing.assert_allclose(result.singular_values, 1 / np.arange(1, 8), rtol=1e-3)
    largest = Z[np.abs(Z).argmax(axis=0), np.arange(7)]
    np.testing.assert_allclose(largest, np.abs(largest), atol=tolerance)


@given(
    m=st.integers(1, 500),
    n=st.integers(1, 90),
    share=st.floats(0, 1),
    decay=st.sampled_from([0, 0.5, 1, 3]),
    p=st.sampled_from([1, 1.5, 2, 7, 300, np.inf]),
    method=st.sampled_from(METHODS),
    is_sparse=st.booleans(),
    center=st.booleans(),
    seed=st.integers(0, 2**70),
)
def test_any_small_problem_is_solved_to_eps(m, n, share, decay, p, method, is_sparse, center, seed):
    random = np.random.default_rng(seed)
    M = random.standard_normal((m, n)) * np.arange(1, n + 1) ** -float(decay) * (random.random((m, n)) < 0.4)
    k = max(1, round(share * min(m, n)))
    result = ds.low_rank(sp.csr_array(M) if is_sparse else M, k, p=p, method=method, center=center, seed=seed)
    M = standardised(M, center)
    values = singular_values(M)
    if k < len(values) and values[k] > 1e-12 * values[0]:
        assert true_excess(M, result) <= 0.01
    else:
        np.testing.assert_allclose(product(result), M, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [0, 3])
def test_rank_below_k(method, layout, dtype, rank):
    M = with_spectrum(np.pad([5.0, 2.0, 1.0][:rank], (0, 120 - rank)), 700, dtype=dtype)
    result = ds.low_rank(layout(M), 8, method=method)
    tolerance = 100 * np.finfo(dtype).eps
    assert result.error_estimate == 0 and not result.singular_values[rank:].any()
    np.testing.assert_allclose(product(result), M, atol=tolerance)
    np.testing.assert_allclose(result.Z.T @ result.Z, np.eye(8), atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "values, dtype",
    [
        (np.maximum(10.0 ** -np.arange(200), 1e-14), np.float64),
        (np.concatenate([[1e9, 1e8], np.linspace(2, 1, 198)]), np.float64),
        (np.concatenate([[3e3, 1e3], np.linspace(2, 1, 198)]), np.float32),
        (0.4 ** np.arange(200), np.float32),
    ],
)
def test_the_condition_number_is_not_squared(method, layout, values, dtype):
    M = with_spectrum(values, 800, dtype=dtype)
    for p in 1, np.inf:
        result = ds.low_rank(layout(M), 9, p=p, method=method)
        assert true_excess(M, result) <= result.error_estimate <= 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype, size", [("f4", 1e-24), ("f4", 1e25), ("f8", 1e-120), ("f8", 1e120)])
def test_very_large_and_very_small_values(method, dtype, size):
    M = (power_law(500, 100) * size).astype(dtype)
    assert true_excess(dense(M), ds.low_rank(M, 5, p=4, method=method)) <= 0.01


def test_single_precision_sums_do_not_drift():
    M = np.tile(np.float32([[0.1, 0.7, 0.3]]), (3_000_000, 1))
    for source in M, sp.csr_array(M):
        value = ds.low_rank(source, 1, method="sketch").singular_values[0]
        assert value == pytest.approx(np.sqrt(len(M)) * np.linalg.norm(dense(M[0])), rel=1e-4)


def test_a_sparse_matrix_too_large_to_densify():
    m, n = 300_000, 200_000
    diagonal = 1 / np.arange(1, n + 1, dtype=np.float32)
    result = ds.low_rank(sp.diags_array(diagonal, shape=(m, n)).tocsr(), 3, p=2)
    np.testing.assert_allclose(result.singular_values, diagonal[:3], rtol=1e-3)


def test_the_input_is_not_changed():
    M = sp.csr_array(([1.0, 2, 3, 4], [2, 0, 2, 1], [0, 3, 4]), shape=(2, 3))
    for method in METHODS:
        result = ds.low_rank(M, 2, method=method, center=True)
        np.testing.assert_allclose(product(result) + result.mean, [[2, 0, 4], [0, 4, 0]], atol=1e-12)
    assert (M.indices.tolist(), M.data.tolist()) == ([2, 0, 2, 1], [1, 2, 3, 4])


def test_exact_y():
    M = power_law()
    usual, exact = (ds.low_rank(M, 5, method="sketch", exact_y=choice) for choice in (False, True))
    np.testing.assert_allclose(exact.Y.compute(), M @ exact.Z, atol=1e-14)
    assert exact.passes == usual.passes + 1 and true_excess(M, exact) < true_excess(M, usual)


def test_progress_is_reported_by_pass(client, small_tasks, capsys):
    events = []
    ds.low_rank(power_law(), 5, method="sketch", client=client, progress=lambda *event: events.append(event))
    assert [stage for stage, done, total in events if done == total > 1] == [
        "pass 1: sketch",
        "pass 2: multiply",
    ]
    ds.low_rank(power_law(), 5, method="sketch")
    assert not capsys.readouterr().err
    ds.low_rank(power_law(), 5, method="sketch", progress=True)
    assert "pass 2: multiply: 100%" in capsys.readouterr().err


def test_kos_in_two_passes(public_data, tmp_path):
    import json

    from click.testing import CliRunner

    from dask_schatten._cli import main

    kos, out = str(tmp_path / "kos.zarr"), str(tmp_path / "out.zarr")
    assert (
        CliRunner()
        .invoke(main, ["convert", str(public_data / "bagofwords/docword.kos.txt.gz"), kos])
        .exit_code
        == 0
    )
    printed = json.loads(CliRunner().invoke(main, ["approximate", kos, out, "-k", "10", "--json"]).stdout)
    group, result = zarr.open_group(kos, mode="r"), ds.open_result(out)
    M = dense(
        sp.csr_array(tuple(group[name][...] for name in ("data", "indices", "indptr")), shape=(3430, 6906))
    )
    E = M - product(result)
    error, whole = (np.sqrt(np.linalg.eigvalsh(X @ X.T).clip(min=0)) for X in (E, M))
    assert printed["passes"] == 2 and error.sum() / whole[:-10].sum() - 1 <= 0.003
