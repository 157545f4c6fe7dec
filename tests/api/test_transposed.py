"""Wide matrices, and those stored by columns, are factored transposed and give a result of the usual form."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense, store_sparse
from numpy.testing import assert_allclose
from oracle import assert_same_factors, dense, singular_values, standardised, true_excess

import dask_schatten as ds
from dask_schatten._methods import sketch, transposition

WIDE = power_law(4200, 90).T + 3


@pytest.fixture(autouse=True)
def small_matrices_count(monkeypatch):
    monkeypatch.setattr(transposition, "_LARGE", 0)


def assert_usual_form(A, result):
    Y, Z = dense(result.Y.compute()), dense(result.Z)
    tolerance = 300 * np.finfo(result.Z.dtype).eps
    assert Y.shape == (A.shape[0], result.k) and result.converged
    assert_allclose(Z.conj().T @ Z, np.eye(result.k), atol=tolerance)
    assert (Z[np.abs(Z).argmax(axis=0), range(result.k)].real > 0).all()
    top = result.singular_values[0]
    assert_allclose(Y.conj().T @ Y / top**2, np.diag(result.singular_values / top) ** 2, atol=tolerance)
    assert_allclose(A @ Z, Y, atol=1e-3 * top)
    assert true_excess(A, result) <= result.error_estimate + 1e-12 <= result.eps


@given(
    method=st.sampled_from(["sketch", "exact"]),
    dtype=st.sampled_from(["f4", "f8", "c16"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    k=st.integers(1, 12),
    p=st.sampled_from([1, 2, np.inf]),
)
def test_any_request(method, dtype, flags, k, p):
    sparse, center, scale = flags
    A = (sp.csr_array(counts(4100, 60, 0.1).T) if sparse else WIDE).astype(dtype)
    A = A * (1 + 1j) if dtype == "c16" else A
    options = {"p": p, "eps": 1e-4, "method": method, "center": center, "scale": scale}
    assert ds.plan(A, k, **options).transposed
    result = ds.low_rank(A, k, **options)
    assert_usual_form(standardised(A, center, scale), result)
    assert not center or np.allclose(result.mean, dense(A).mean(axis=0))
    assert_allclose(result.transform(A), result.Y.compute(), atol=1e-3 * result.singular_values[0])


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("kind", ["rows", "tiles", "csc"])
def test_any_storage_on_workers(kind, client, tmp_path):
    A = counts(3000, 200) if kind == "csc" else WIDE
    if kind == "csc":
        paths = [store_sparse(tmp_path / f"{chunk}", A.tocsc(), chunk) for chunk in (700, 10**5)]
    else:
        paths = [store_dense(tmp_path / "A", A, (7, 4200) if kind == "rows" else (50, 300)), A]
    options = {"center": True, "eps": 1e-5, "method": "sketch"}
    plan = ds.plan(paths[0], 5, client=client, **options)
    assert plan.transposed and plan.tasks_per_pass > 1
    assert ("stored by columns" if kind == "csc" else "transpose") in plan.why
    result = ds.low_rank(paths[0], 5, client=client, out=tmp_path / "out", **options)
    assert_usual_form(standardised(A), result)
    assert_same_factors(result, ds.low_rank(paths[1], 5, **options))


def test_a_bad_entry_is_named_the_right_way_up():
    A = WIDE.copy()
    A[7, 4000] = np.nan
    with pytest.raises(ds.SchattenError, match="NaN at row 7, column 4000"):
        ds.low_rank(A, 3, center=True)


def test_a_rank_below_k_leaves_z_orthonormal():
    A = np.random.default_rng(0).standard_normal((40, 3)) @ WIDE[:3]
    result = ds.low_rank(A, 6)
    assert_allclose(result.Z.T @ result.Z, np.eye(6), atol=1e-12)
    assert_allclose(result.singular_values, singular_values(A)[:6], atol=1e-9 * result.singular_values[0])


@pytest.mark.parametrize("earlier", [(transposition, "_LONG", 10**9), (transposition, "_LONG", 0)])
def test_a_job_resumes_on_the_route_that_it_began(earlier, tmp_path, monkeypatch):
    def stop(stage, done, total):
        if stage.startswith("pass 2"):
            raise KeyboardInterrupt

    job, stages = {"k": 4, "method": "sketch", "eps": 1e-8, "out": tmp_path / "out", "resume": True}, []
    with monkeypatch.context() as patch:
        patch.setattr(*earlier)
        patch.setattr(sketch, "_SKETCH_ENTRIES", 2**19)
        expected = ds.low_rank(WIDE, 4, method="sketch", eps=1e-8)
        with pytest.raises(KeyboardInterrupt):
            ds.low_rank(WIDE, **job, progress=stop)
    monkeypatch.setattr(sketch, "_SKETCH_ENTRIES", 2**18)
    assert_same_factors(ds.low_rank(WIDE, **job, progress=lambda stage, *_: stages.append(stage)), expected)
    assert not any(stage.startswith("pass 1") for stage in stages)
