"""A loss governs the effort and the reported error."""

import math

import numpy as np
import pytest
from matrices import power_law, with_spectrum
from oracle import true_excess

import dask_schatten as ds

both = pytest.mark.parametrize("method", ["sketch", "li-woodruff"])


@pytest.fixture(scope="module")
def A():
    return 50 * power_law(700, 120)


def test_the_losses_have_the_paper_s_values():
    x = np.array([0.0, 1, 4])
    np.testing.assert_allclose(ds.Huber(2)(x), [0, 0.5, 6])
    np.testing.assert_allclose(ds.Tukey(2, p=3)(x), [0, 1, 8])
    np.testing.assert_allclose(ds.L1L2()(x), [0, 2 * (1.5**0.5 - 1), 4])


@both
@pytest.mark.parametrize("loss", [ds.Huber(2), ds.Tukey(2), ds.Tukey(20, p=3), ds.L1L2(), np.log1p], ids=repr)
def test_the_estimate_covers_the_excess_in_that_loss(A, method, loss):
    result = ds.low_rank(A, 4, loss=loss, eps=0.1, method=method)
    assert 0 < true_excess(A, result) <= result.error_estimate <= 0.1
    assert "S" not in result.sizes["identity"]


@both
def test_a_function_of_one_number_will_do(A, method):
    one, many = (ds.low_rank(A, 4, loss=f, eps=0.1, method=method) for f in (math.log1p, np.log1p))
    assert one.error_estimate == pytest.approx(many.error_estimate)


@both
def test_the_same_factors_are_judged_by_the_loss(A, method):
    sizes = {"sample_rows": 60, "embedding_columns": 120} if method == "li-woodruff" else None
    options = {"eps": 1, "method": method, "sizes": sizes, "exact_y": True}
    squares, norm = ds.low_rank(A, 4, loss=ds.Huber(1e3), **options), ds.low_rank(A, 4, p=2, **options)
    np.testing.assert_array_equal(squares.Z, norm.Z)
    assert squares.error_estimate == pytest.approx((1 + norm.error_estimate) ** 2 - 1, rel=0.1)


def test_algorithm_1_works_harder_where_the_loss_is_steeper(A):
    def rows(B, loss):
        result = ds.low_rank(B, 4, loss=loss, eps=0.1, method="li-woodruff")
        np.testing.assert_allclose(result.Y.compute(), B @ result.Z, atol=1e-9 * np.abs(B).max())
        return result.sizes["sample_rows"]

    linear, quadratic = rows(A, ds.Huber(1e-3)), rows(A, ds.Huber(1e3))
    assert 1.5 * linear < quadratic < rows(A, lambda x: x**8)
    assert rows(A * 1e-6, ds.Huber(1e-3)) == quadratic  # tau is in the units of A
    assert rows(A, ds.Tukey(1e-3)) == linear < rows(A, ds.Tukey(1e3))


def test_the_default_method_takes_more_passes_where_the_loss_is_steeper():
    A = with_spectrum(np.concatenate([np.full(5, 1.1), np.linspace(1, 0.5, 195)]), 800)
    losses = ds.Tukey(0.4), ds.Tukey(2, p=16)
    flat, steep = (ds.low_rank(A, 5, loss=loss, eps=1e-3, method="sketch") for loss in losses)
    assert flat.passes < steep.passes
    assert true_excess(A, steep) <= 1e-3 and true_excess(A, flat) <= 1e-3


@pytest.mark.parametrize("method", ["sketch", "li-woodruff", "countsketch"])
@pytest.mark.parametrize(
    "loss",
    [lambda x: 1 / (1 + x), lambda x: np.sin(x) ** 2, lambda x: 0 * x + 1, lambda x: x * np.exp(-x / 1e7)],
    ids=["falling", "waving", "constant", "falling only at the scale of A"],
)
def test_a_loss_that_is_not_increasing_is_refused(A, method, loss):
    with pytest.raises(ds.SchattenError, match="not increasing"):
        ds.low_rank(A * 1e7, 4, loss=loss, eps=0.3, method=method)
