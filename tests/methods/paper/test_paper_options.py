"""Every option of `low_rank`, with the paper's two methods."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense, store_sparse, with_spectrum
from oracle import assert_same_factors, dense, product, singular_values, standardised, true_excess

import dask_schatten as ds
from dask_schatten._kernels.leverage import Gather
from dask_schatten._kernels.reductions import Sketch
from dask_schatten._kernels.regression import Regress

pytestmark = pytest.mark.filterwarnings("ignore::dask_schatten.ConvergenceWarning")

ALGORITHM_1 = {"method": "li-woodruff", "p": 2, "eps": 0.3}  # S, T and R all reduce a 600 × 160 matrix
COUNTSKETCH = {"method": "countsketch", "p": 2, "eps": 0.3}
both = pytest.mark.parametrize("options", [ALGORITHM_1, COUNTSKETCH], ids=["li-woodruff", "countsketch"])


def matrix(dtype=np.float64):
    A = counts(600, 160, density=0.1)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * counts(600, 160, density=0.1, seed=1)
    return A.astype(dtype)


def check_form(result, tolerance):
    Y, Z, values = dense(result.Y.compute()), dense(result.Z), result.singular_values.astype(float)
    np.testing.assert_allclose(Z.conj().T @ Z, np.eye(result.k), atol=tolerance)
    np.testing.assert_allclose(Y.conj().T @ Y, np.diag(values**2), atol=tolerance * values[0] ** 2)
    assert (np.diff(values) <= 0).all()
    assert (Z[np.abs(Z).argmax(axis=0), np.arange(result.k)].real > 0).all()


@both
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
@pytest.mark.parametrize(("center", "scale"), [(False, False), (True, False), (False, True), (True, True)])
def test_sparse_and_dense_equal_the_matrix_standardised_by_hand(options, dtype, center, scale):
    A = matrix(dtype).tolil()
    A[:, [7]] = 1000 + A[:, [7]].toarray()  # a column that is shifted before it is multiplied
    A = A.tocsr()
    B, tolerance = standardised(A, center, scale), 2000 * np.finfo(dtype).eps ** 0.9
    wanted = ds.low_rank(B, 4, **options)
    for form in (A, A.toarray()):
        result = ds.low_rank(form, 4, center=center, scale=scale, **options)
        assert result.Z.dtype == result.Y.dtype == result.Y.compute().dtype == dtype
        assert_same_factors(result, wanted, tolerance)
        check_form(result, tolerance)
    assert true_excess(B, result) <= min(0.3, result.error_estimate)
    assert result.sizes["identity"] == ([] if options is ALGORITHM_1 else ["T", "R"])


@both
@pytest.mark.parametrize("sparse", [False, True])
def test_workers_and_chunks_do_not_change_the_factors(options, sparse, client, tmp_path, request):
    A = matrix() if sparse else matrix().toarray()
    wanted = ds.low_rank(A, 4, center=True, **options)
    request.getfixturevalue("small_tasks")
    path = (store_sparse if sparse else store_dense)(tmp_path / "A.zarr", A)
    assert ds.plan(path, 4, client=client, **options).tasks_per_pass > 1
    stored = ds.low_rank(path, 4, center=True, client=client, out=tmp_path / "out.zarr", **options)
    chunked = ds.low_rank(da.from_array(dense(A), chunks=(37, 50)), 4, center=True, **options)
    for result in (stored, chunked):
        assert_same_factors(result, wanted)
        assert result.sizes == wanted.sizes
        assert result.truncate(2).error_estimate == pytest.approx(wanted.truncate(2).error_estimate, rel=1e-4)
    assert np.abs(ds.low_rank(A, 4, center=True, seed=1, **options).Z - wanted.Z).max() > 1e-3


def test_the_driver_holds_a_bounded_number_of_rows(monkeypatch, small_tasks):
    held, original = [], Gather.sample
    monkeypatch.setattr(
        Gather, "sample", lambda *given: held.append(len(given[1]["rows"])) or original(*given)
    )
    result = ds.low_rank(counts(60_000, 20), 2, **ALGORITHM_1)
    assert len(held) == result.passes - 1 == 3
    assert all(0.5 < count / result.sizes["gathered_rows"] < 1.2 for count in held)
    assert result.sizes["gathered_rows"] == 1024


@both
@pytest.mark.parametrize("sparse", [False, True])
def test_resuming_repeats_only_the_last_pass(options, sparse, tmp_path, monkeypatch):
    A, out = matrix() if sparse else matrix().toarray(), tmp_path / "out.zarr"
    wanted = ds.low_rank(A, 4, center=True, **options)

    def crash(*_):
        raise RuntimeError("crashed")

    with monkeypatch.context() as patch:
        patch.setattr(Regress, "fold", crash)
        with pytest.raises(RuntimeError, match="crashed"):
            ds.low_rank(A, 4, center=True, out=out, **options)
    monkeypatch.setattr(Gather, "fold", crash)
    monkeypatch.setattr(Sketch, "fold", crash)
    assert_same_factors(ds.low_rank(A, 4, center=True, out=out, resume=True, **options), wanted)


@both
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("rank", [0, 3])
def test_a_rank_below_k_is_exact(options, form, rank):
    A = with_spectrum(np.where(np.arange(300) < rank, 0.1 ** np.arange(300), 0), 500)
    result = ds.low_rank(form(A), 6, **options)
    np.testing.assert_allclose(product(result), A, atol=1e-13)
    assert np.count_nonzero(result.singular_values) == rank
    assert result.converged
    check_form(result, 1e-12)


def test_rows_that_the_uniform_sample_cannot_see_are_found():
    A = sp.csr_array(([5.0, 4, 3, 2, 1], ([11, 7000, 7001, 15000, 19999], range(5))), shape=(20_000, 30))
    np.testing.assert_allclose(ds.low_rank(A, 3, exact_y=True, **ALGORITHM_1).singular_values, [5, 4, 3])


@both
@pytest.mark.parametrize(("dtype", "factor"), [(float, 1e-130), (float, 1e130), ("f4", 1e-25), ("f4", 1e25)])
def test_the_scale_of_A_does_not_matter(options, dtype, factor):
    wanted, result = (ds.low_rank((matrix() * f).astype(dtype), 4, **options) for f in (1, factor))
    np.testing.assert_allclose(result.Z, wanted.Z, atol=1e-4)
    assert result.error_estimate == pytest.approx(wanted.error_estimate, rel=0.01)


@both
@given(m=st.integers(1, 90), n=st.integers(1, 90), data=st.data())
def test_any_shape_gives_well_formed_factors_and_an_honest_verdict(options, m, n, data):
    k, center = data.draw(st.integers(1, min(m, n))), data.draw(st.booleans())
    A = np.random.default_rng(m * n).standard_normal((m, n)) / np.arange(1, n + 1)
    result = ds.low_rank(data.draw(st.sampled_from([A, sp.csr_array(A)])), k, center=center, **options)
    check_form(result, 1e-10)
    B = standardised(A, center)
    optimum = np.linalg.norm(singular_values(B)[k:])
    assert result.error_estimate < np.inf
    assert np.linalg.norm(B - product(result)) <= (1 + result.error_estimate) * optimum + 1e-10


@both
def test_truncation_is_judged_on_its_own_factors(options):
    A = power_law(600, 160)
    result = ds.low_rank(A, 4, **options)
    for k in (1, 2, 4):
        excess = true_excess(A, result.truncate(k))
        assert excess <= result.truncate(k).error_estimate <= 3 * excess


@both
def test_exact_y_and_variance_give_A_times_Z(options):
    A = power_law(600, 160)
    exact, chosen = (
        ds.low_rank(A, **given, **options)
        for given in ({"k": 4, "exact_y": True}, {"variance": 0.9, "max_rank": 12})
    )
    for result in (exact, chosen):
        np.testing.assert_allclose(result.Y.compute(), A @ result.Z, atol=1e-13)
    kept = 1 - np.sum((A - product(chosen)) ** 2) / np.sum(A**2)
    assert kept >= 0.9 > kept - chosen.variance_ratio[-1]


@pytest.mark.parametrize(
    "options",
    [{"method": "countsketch"}, {"method": "li-woodruff", "sizes": {"sample_rows": 8}}],
    ids=["countsketch", "li-woodruff"],
)
def test_sizes_too_small_for_eps_are_reported(options):
    A = power_law(600, 160)
    with pytest.warns(ds.ConvergenceWarning, match="does not refine"):
        result = ds.low_rank(A, 4, **options)
    assert not result.converged
    assert result.error_estimate >= true_excess(A, result) > 0.01


def test_sizes_can_be_set_and_identities_are_named():
    A = power_law(600, 160)
    sizes = {"sample_rows": 70, "embedding_columns": 90, "regression_columns": 80}
    sizes |= {"gathered_rows": 400, "scoring_rows": 50}
    assert ds.low_rank(A, 4, sizes=sizes, **ALGORITHM_1).sizes.items() >= sizes.items()
    whole = ds.low_rank(A, 4, method="li-woodruff", eps=1e-3)
    assert (whole.sizes["identity"], whole.sizes["sample_rows"], whole.passes) == (["S", "T", "R"], 600, 2)
    assert true_excess(A, whole) < 1e-10


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_passes": 2}, "takes 3 passes.*raise max_passes"),
        ({"sizes": {"sample_rows": 3}}, "sample_rows.*at least 4"),
        ({"sizes": {"gathered_rows": 10}}, "gathered_rows.*at least 70"),
        ({"sizes": {"regression_columns": 50}, "exact_y": True}, "leave out"),
    ],
)
def test_impossible_requests_are_refused(given, message):
    with pytest.raises(ds.SchattenError, match=message):
        ds.low_rank(matrix(), 4, **ALGORITHM_1, **given)


@both
def test_a_NaN_outside_the_sample_is_named(options):
    A = matrix().toarray()
    A[431, 17] = np.nan
    with pytest.raises(ds.SchattenError, match="row 431, column 17"):
        ds.low_rank(A, 4, **options)
