"""eps governs the passes, the estimate is honest, and k can be chosen or lowered."""

import numpy as np
import pytest
from calibration import figures, runs_on
from matrices import power_law, with_spectrum
from oracle import product, singular_values, true_excess
from zoo import synthetic

import dask_schatten as ds

FLAT = np.random.default_rng(0).standard_normal((1000, 400))


def test_a_slice_of_the_calibration():
    runs = [run for name, make in synthetic(600, 300).items() for run in runs_on(name, make(), seeds=[100])]
    assert len({run.matrix for run in runs}) >= 12
    assert all(run.converged and run.truth <= run.estimate <= run.eps for run in runs)
    assert figures(runs)[-1][3]


def test_p_and_eps_govern_the_passes():
    step = with_spectrum(np.concatenate([np.full(10, 1.3), np.ones(790)]), 1000)
    assert [ds.low_rank(step, 10, p=p).passes for p in (1, np.inf)] == [2, 3]
    passes = [ds.low_rank(FLAT, 5, eps=eps, method="sketch").passes for eps in (1e-1, 1e-3, 1e-6)]
    assert passes[0] < passes[1] < passes[2]


@pytest.mark.parametrize("max_passes", [2, 3, 5, 6])
def test_running_out_of_passes_returns_the_best_factors_with_a_warning(max_passes):
    with pytest.warns(ds.ConvergenceWarning, match="raise max_passes"):
        result = ds.low_rank(FLAT, 5, p=np.inf, eps=1e-6, max_passes=max_passes, sizes={"basis": 96})
    assert not result.converged and max_passes - 1 <= result.passes <= max_passes
    assert true_excess(FLAT, result) <= result.error_estimate


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_restarts_bound_the_basis_and_still_converge(dtype):
    A = FLAT.astype(dtype) * np.float32([1000] + [1] * 399)
    result = ds.low_rank(A, 5, p=np.inf, eps=1e-3, max_passes=60, sizes={"block": 16, "basis": 64})
    assert result.passes > 6 and true_excess(A, result) <= 1e-3
    assert result._model.outside.shape[1] <= 64 + 16


@pytest.mark.parametrize("method", ["sketch", "exact"])
def test_precision_that_cannot_reach_eps(method):
    A = with_spectrum(0.35 ** np.arange(150), 600, dtype=np.float32)
    with pytest.warns(ds.ConvergenceWarning, match="use double precision"):
        result = ds.low_rank(A, 10, eps=1e-6, method=method)
    assert (
        not result.converged and result.passes <= 4 and 1e-6 < true_excess(A, result) <= result.error_estimate
    )


@pytest.mark.parametrize("method", ["sketch", "exact"])
@pytest.mark.parametrize("target", [{"variance": 0.95}, {"relative_error": 0.05**0.5}])
def test_choosing_k(method, target):
    A = power_law()
    shares = np.cumsum(singular_values(A) ** 2) / np.sum(A**2)
    result = ds.low_rank(A, method=method, max_rank=40, **target)
    assert result.k == np.searchsorted(shares, 0.95) + 1 == result.Y.shape[1]
    assert np.linalg.norm(A - product(result)) ** 2 <= 0.05 * np.sum(A**2)
    assert true_excess(A, result) <= result.error_estimate


def test_the_cap_on_a_chosen_rank():
    with pytest.warns(ds.ConvergenceWarning, match="raise max_rank"):
        result = ds.low_rank(FLAT, variance=0.9, max_rank=7, eps=0.1)
    assert result.k == 7 and not result.converged


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_truncation_has_its_own_estimate(p, tmp_path):
    A = power_law(dtype=np.float32)
    full = ds.low_rank(A, 12, p=p, eps=0.05, method="sketch", out=tmp_path / "out")
    for k in 1, 5, 11:
        small = full.truncate(k)
        assert (
            small.Y.shape == (900, k) and true_excess(A, small) <= small.error_estimate < full.error_estimate
        )
    with pytest.raises(ValueError, match="from 1 to 12"):
        full.truncate(13)
