import json
import math
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_sparse, with_spectrum
from oracle import dense, norm, singular_values

import dask_schatten as ds

i = np.arange(1, 161)
SPECTRA = {"power law": 1 / i, "geometric": 0.9**i, "flat": np.sqrt(np.linspace(1, 0, 160))}


@given(
    m=st.integers(1, 60),
    n=st.integers(1, 60),
    p=st.sampled_from([1, 1.5, 2, 3, 1e6, math.inf]),
    dtype=st.sampled_from("fdFD"),
    sparse=st.booleans(),
    r=st.integers(1, 60),
)
def test_any_small_matrix(m, n, p, dtype, sparse, r):
    A = with_spectrum(1 / np.arange(1, min(m, n) + 1), max(m, n), dtype=dtype)
    A, r = A if m >= n else A.T, min(r, m, n)
    values, A = singular_values(A), sp.csr_array(A) if sparse else A
    for found, truth in (
        (ds.schatten_norm(A, p), norm(values, p)),
        (ds.ky_fan_norm(A, p, r), norm(values[:r], p)),
    ):
        assert (found, found.exact, found.standard_error) == (pytest.approx(truth, rel=1e-11), True, 0)
    estimate = ds.ky_fan_norm(A, p, r, exact=False)
    assert abs(estimate - truth) <= 4 * estimate.standard_error + 1e-13 * truth


def test_the_nuclear_norm_of_a_low_rank_matrix_has_no_gram_noise():
    A = with_spectrum(np.append([3, 2, 1], np.zeros(197)), 300)
    assert ds.schatten_norm(A, 1) == pytest.approx(6, rel=1e-12)


def test_the_frobenius_norm_is_exact_in_one_pass():
    stages = set()
    A = sp.diags_array(np.full(10_000, 3, np.float32)).tocsr()
    found = ds.schatten_norm(A, 2, exact=False, progress=lambda stage, *_: stages.add(stage))
    assert (found, found.exact, len(stages)) == (300, True, 1)


@pytest.mark.parametrize("max_passes", [5, 40])
def test_the_standard_error_covers_the_truth(max_passes):
    """With five passes the quadrature is far from done, and the error has to say so."""
    scores = []
    for values in SPECTRA.values():
        A = with_spectrum(values, 170)
        for seed in range(3):
            for p, r in (1, 160), (3, 160), (300, 160), (math.inf, 160), (1, 12):
                found = ds.ky_fan_norm(A, p, r, exact=False, seed=seed, max_passes=max_passes)
                truth = norm(values[:r], p)
                assert not found.exact
                assert found.standard_error < (0.02 if max_passes == 40 else 0.25) * truth
                scores.append((abs(found - truth) - 1e-14 * truth) / found.standard_error)
    assert np.mean(np.array(scores) <= 2) >= 0.93
    assert 0.5 < max(scores) <= 4


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("size", [0, 1e-120, 1e120])
def test_nothing_overflows(size, exact):
    A = power_law(100, 70) * size
    for p in 400, 1e300:
        assert ds.schatten_norm(A, p, exact=exact) == pytest.approx(size, rel=1e-9, abs=0)
        assert ds.ky_fan_norm(A, p, 3, exact=exact) == pytest.approx(size, rel=1e-9, abs=0)


@pytest.mark.parametrize("exact", [True, False])
def test_on_workers(client, small_tasks, tmp_path, exact):
    A = counts(500, 80)
    nuclear, leading = ds.schatten_norm(A, 1, exact=exact), singular_values(A)[:5].sum()
    for matrix in store_sparse(tmp_path / "A.zarr", A), da.from_array(dense(A), (200, 60)):
        assert ds.schatten_norm(matrix, 1, exact=exact, client=client) == pytest.approx(nuclear, rel=1e-5)
        assert ds.ky_fan_norm(matrix, 1, 5, exact=exact, client=client) == pytest.approx(leading, rel=1e-6)


def test_two_long_sides_are_estimated():
    values = np.linspace(2, 1, 5000)
    found = ds.schatten_norm(sp.diags_array(values).tocsr()[::-1], 1)
    assert not found.exact
    assert abs(found - values.sum()) <= 4 * found.standard_error < 0.002 * found


def test_a_norm_is_a_float():
    found = ds.schatten_norm(power_law(100, 70), 1, exact=False)
    again = pickle.loads(pickle.dumps(found))
    assert (again, again.standard_error, again.exact) == (found, found.standard_error, False)
    assert json.loads(json.dumps(found)) == float(str(found)) == float(f"{found}") == found
    assert " ± " in repr(found)


def test_bad_input():
    A = power_law(30, 10)
    for r in 0, 11, 2.0:
        with pytest.raises(ds.SchattenError, match="r is .* from 1 to 10"):
            ds.ky_fan_norm(A, 1, r)
    with pytest.raises(ds.SchattenError, match="p is 0.5"):
        ds.schatten_norm(A, 0.5)
    A[2, 5] = np.inf
    for matrix, place in (A, "row 2, column 5"), (A.T, "row 5, column 2"):
        for exact in True, False:
            with pytest.raises(ds.SchattenError, match=f"infinity at {place}"):
                ds.schatten_norm(matrix, 1, exact=exact)
