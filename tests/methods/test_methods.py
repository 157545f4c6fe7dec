"""Each method on a NumPy array, judged by LAPACK."""

import subprocess
import sys

import numpy as np
import one_pass_coverage
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import power_law, with_spectrum
from numpy.testing import assert_allclose
from numpy_operator import excess, opener, solve

import dask_schatten as ds
from dask_schatten._methods import METHODS, certificate, norm_estimates
from dask_schatten._methods.full_spectrum import measurements

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@given(
    st.tuples(st.integers(60, 900), st.integers(30, 150)),
    st.integers(1, 12),
    st.sampled_from([1, 2, 4, np.inf]),
    st.sampled_from([np.float64, np.complex128]),
    st.integers(0, 999),
)
def test_the_estimate_covers_the_true_excess(method, shape, k, p, dtype, seed):
    A = power_law(max(shape), min(shape), seed, dtype)
    A = A if shape[0] >= shape[1] else A.T.copy()
    solution, _ = solve(method, A, k, p=p, eps=0.1, seed=seed)
    assert_allclose(solution.Z.conj().T @ solution.Z, np.eye(k), atol=1e-10)
    assert excess(A, solution, p) <= solution.estimate + 1e-12
    assert (solution.limit is None) == (solution.estimate <= 0.1)
    assert solution.limit is None or method in ("li-woodruff", "countsketch")


@every_method
def test_the_passes_over_blocks_give_the_same_factors(method, small_tasks):
    A = power_law(3000, 150)
    solution, passes = solve(method, A, 4, eps=0.2, seed=5)
    result = ds.low_rank(A, 4, eps=0.2, seed=5, method=method)
    assert (result.passes, result.error_estimate) == (
        passes,
        pytest.approx(solution.estimate, rel=1e-3, abs=1e-12),
    )
    assert_allclose(result.Z, solution.Z, atol=1e-9)
    assert_allclose(result.Y.compute(), solution.Y, atol=1e-9)


@every_method
def test_a_rank_below_k(method):
    A = with_spectrum([3, 2, 1, *[0] * 97], 500)
    solution, _ = solve(method, A, 6)
    assert solution.estimate == 0 and not solution.values[3:].any()
    assert_allclose(solution.Y @ solution.Z.T, A, atol=1e-12)


def test_one_pass_where_a_sample_of_rows_is_enough():
    A = with_spectrum(np.arange(1, 121.0) ** -1.5, 3000)
    with one_pass_coverage.sampling(False):
        solution, passes = solve("sketch", A, 5)
    assert passes == 1 and excess(A, solution, 1) <= solution.estimate <= 0.01


def test_y_takes_a_pass_of_its_own_after_a_restart():
    A = np.random.default_rng(0).standard_normal((700, 300))
    solution, passes = solve("sketch", A, 3, p=np.inf, eps=1e-3, block=16, basis=48)
    assert passes == solution.history[-1][0] + 1 and excess(A, solution, np.inf) <= 1e-3


def test_both_measurements_of_the_whole_spectrum_enclose_it():
    A, Y, Z = power_law(200, 30), np.ones((200, 2)) / 100, np.eye(30, 2)
    rounds = list(measurements(opener(np.hstack([A, Y])), A.dtype, [0 * Z, Z]))
    assert len(rounds) == 2
    for found, M in (pair for both in rounds for pair in zip(both, (A, A - Y @ Z.T), strict=True)):
        squares = (np.linalg.svdvals(M) / found.unit) ** 2
        assert (found.spectrum.low <= squares).all() and (squares <= found.spectrum.high).all()
        assert_allclose(found.values**2, squares, rtol=1e-9)


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_certificates_enclose_the_ratio(p):
    A = power_law(400, 150)
    solution, _ = solve("countsketch", A, 4)
    pair = opener(np.hstack([A, solution.Y]))
    claim = certificate.Claim(A.shape, A.dtype, 2e-16, 0.0, solution.Z, p, opener(A), pair, None)
    for lower, upper in certificate.exactly(claim), certificate.enclosed(claim, 1e-3, 0, 20):
        assert lower <= 1 + excess(A, solution, p) <= upper < lower + 0.2


def test_norm_estimates_lie_within_their_errors():
    A = power_law(400, 300)
    values, matrix = np.linalg.svdvals(A), (opener(A), 300, A.dtype)
    whole, leading = norm_estimates.whole(*matrix, 1, 0, 40), norm_estimates.leading(*matrix, 1, 5, 0, 40)
    for (value, error), truth in (whole, values.sum()), (leading, values[:5].sum()):
        assert abs(value - truth) <= 4 * error < 0.05 * truth


def test_the_methods_load_neither_dask_nor_zarr():
    script = (
        "import sys, dask_schatten._methods.certificate; sys.exit(bool({'dask', 'zarr'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
