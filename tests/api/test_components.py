"""component_tol, component_errors, the choice of method, and a Gram matrix in single precision."""

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import power_law, with_spectrum
from oracle import singular_values, standardised, true_excess

import dask_schatten as ds
from dask_schatten._methods import METHODS, exact

NOISY = with_spectrum(np.append(np.linspace(3, 1.15, 8), np.linspace(1, 0.6, 392)), 1200)


def true_errors(A, result):
    return np.abs((result.singular_values / singular_values(A)[: result.k]) ** 2 - 1)


def test_eps_says_little_of_a_component_and_component_tol_does():
    loose = ds.low_rank(NOISY, 8, p=2, method="sketch")
    close = ds.low_rank(NOISY, 8, p=2, method="sketch", component_tol=1e-4)
    assert true_errors(NOISY, loose).max() > 1e-3 and loose.component_tol is None
    assert true_errors(NOISY, close).max() <= close.component_errors.max() <= 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::dask_schatten.ConvergenceWarning")
def test_each_error_is_covered_and_stored(method, tmp_path):
    A = power_law()
    result = ds.low_rank(A, 6, method=method, eps=0.1, out=tmp_path / "out")
    assert (true_errors(A, result) <= result.component_errors + 1e-13).all()
    assert np.allclose(result.component_errors, ds.low_rank(A, 6, method=method, eps=0.1).component_errors)
    assert np.allclose(result.truncate(3).component_errors, result.component_errors[:3])


def test_too_few_passes_name_the_component():
    with pytest.warns(ds.ConvergenceWarning, match="component 7 may be off .* above component_tol=1e-06"):
        result = ds.low_rank(NOISY, 8, p=2, eps=0.5, method="sketch", component_tol=1e-6, max_passes=3)
    assert not result.converged


@pytest.mark.parametrize("value", [0, 1, -0.1, "0.1", np.nan])
def test_a_bad_tolerance(value):
    with pytest.raises(ds.SchattenError, match="component_tol is"):
        ds.low_rank(NOISY, 2, component_tol=value)


def test_the_estimators_hold_components_by_default():
    model = ds.SchattenPCA(8, eps=0.5).fit(NOISY)
    assert np.allclose(model.singular_values_**2, singular_values(standardised(NOISY))[:8] ** 2, rtol=1e-3)


def test_the_spectrum_plot_marks_the_errors():
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    result = ds.low_rank(NOISY, 8, p=2, method="sketch")
    bars = np.array(result.plot_spectrum(ax=ax).containers[0].lines[2][0].get_segments())
    assert np.allclose((bars[:, 1, 1] / bars[:, 0, 1]) ** 2 - 1, result.component_errors)


@pytest.mark.parametrize(
    ("shape", "density", "k", "method"),
    [
        ((700, 765), 1, 50, "exact"),
        ((600_000, 768), 1, 128, "exact"),
        ((200_000, 2000), 1, 10, "sketch"),
        ((3430, 6906), 0.015, 20, "sketch"),
        ((100, 50_000), 0.01, 20, "exact"),
    ],
)
def test_auto_chooses_by_cost_and_says_why(shape, density, k, method):
    A = (
        np.broadcast_to(np.float32(1), shape)
        if density == 1
        else sp.random_array(shape, density=density, rng=0)
    )
    plan = ds.plan(A, k, p=2, eps=1e-4, component_tol=1e-3, workers=8, memory_limit="16GB")
    assert plan.method == method and "times as long" in plan.why and plan.why in repr(plan)


@pytest.mark.parametrize(
    ("values", "offset", "passes"),
    [
        (np.arange(1, 201) ** -0.4, 50, 2),
        (0.5 ** np.arange(200) + 1e-5, 0, 3),  # the squares span more than single precision does
        (np.append(1e3, np.linspace(1, 0.9, 199)), 1, 3),
    ],
)
def test_a_rough_gram_matrix_knows_when_it_is_too_coarse(values, offset, passes, monkeypatch):
    monkeypatch.setattr(exact, "_ROUGH_FROM", 0)
    A = (with_spectrum(values, 3000) + offset / 1000).astype(np.float32)
    result = ds.low_rank(A, 10, p=2, eps=1e-4, component_tol=1e-3, center=True, method="exact")
    assert result.passes == passes
    assert true_excess(standardised(A), result) <= result.error_estimate <= 1e-4
    assert (true_errors(standardised(A), result) <= result.component_errors).all()


def test_a_rough_gram_matrix_invents_no_component(monkeypatch):
    monkeypatch.setattr(exact, "_ROUGH_FROM", 0)
    random = np.random.default_rng(0)
    A = (random.integers(-4, 5, (2000, 3)) @ random.integers(-4, 5, (3, 150)) + 285).astype(np.float32)
    result = ds.low_rank(A, 5, center=True, method="exact")
    assert np.allclose(result.singular_values[:3], singular_values(standardised(A))[:3], rtol=1e-5)
    assert not result.singular_values[3:].any()
