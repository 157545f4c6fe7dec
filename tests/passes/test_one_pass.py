"""A large dense matrix in one pass. The least size is lifted, so that small matrices are sampled too."""

import warnings
from unittest import mock

import anndata
import dask.array as da
import numpy as np
import one_pass_coverage
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matrices import power_law, store_dense, with_spectrum
from oracle import assert_same_factors, singular_values, standardised, true_excess

import dask_schatten as ds
from dask_schatten._methods import one_pass
from dask_schatten._passes.block_cache import BlockCache
from dask_schatten._storage.rows import RowReader

M, N, K = 3000, 150, 5
SAMPLE = int(M * one_pass_coverage.SAMPLED)


def solve(A, k=K, always=False, **options):
    with one_pass_coverage.sampling(always):
        return ds.low_rank(A, k, method="sketch", **options)


def unsampled(A, **options):
    return ds.low_rank(A, K, method="sketch", **options)


def uneven(dtype=np.float64, seed=0):
    """Columns of unlike means and spreads, some far from zero and one constant, which drift down the rows."""
    random = np.random.default_rng(seed)
    A = power_law(M, N, seed, dtype) * 1000 * random.uniform(0.5, 2, N)
    A += random.standard_normal(N) * A.std(axis=0) * np.where(np.arange(N) % 9, 1, 50)
    A += np.linspace(0, 0.3, M)[:, None] * A.std(axis=0)
    A[:, 4] = 7
    return A.astype(dtype)


@pytest.fixture
def three_runs(monkeypatch):
    monkeypatch.setattr(one_pass, "_RUN_ENTRIES", M * N // 3)


def test_a_large_store_is_read_once_with_nothing_lifted(tmp_path, monkeypatch):
    m, n = 2**18, 512
    A = np.random.default_rng(0).standard_normal((m, n), np.float32)
    A /= np.arange(1, n + 1, dtype=np.float32)
    path, counts, read = store_dense(tmp_path / "a", A, (2**14, n), compressors=None), [], RowReader.read
    monkeypatch.setattr(RowReader, "read", lambda self, a, b, c: counts.append(b - a) or read(self, a, b, c))
    result = ds.low_rank(path, 10, p=2, eps=1e-3)
    assert result.passes == 1
    assert m < sum(counts) < 1.01 * m

    Y, error, gram = result.Y.compute(), 0, 0
    for i in range(0, m, 2**14):
        rows = A[i : i + 2**14].astype(float)
        error += np.sum((rows - Y[i : i + 2**14].astype(float) @ result.Z.T) ** 2)
        gram += rows.T @ rows
    assert 0 < np.sqrt(error / singular_values(gram)[10:].sum()) - 1 <= result.error_estimate <= 1e-3
    assert ds.low_rank(A[: m - 1], 10).passes == 2


@pytest.mark.parametrize("cycles", [5, 10, 20])
def test_the_sample_does_not_fall_in_step_with_a_cycle(monkeypatch, cycles):
    """Five directions take turns to be strong, and the ten runs have to meet them all."""
    monkeypatch.setattr(one_pass, "_RUN_ENTRIES", M * N // 10)
    A = np.random.default_rng(0).standard_normal((M, N)) / np.arange(1, N + 1) ** 2 / 100
    A[np.arange(M), np.arange(M) * cycles * K // M % K + 50] = 1
    result = solve(A)
    assert result.passes == 1 and true_excess(A, result) <= result.error_estimate <= 0.01


def test_two_runs_do_not_sample_a_repeated_half_twice(monkeypatch):
    monkeypatch.setattr(one_pass, "_RUN_ENTRIES", M * N // 2)
    half = np.random.default_rng(0).standard_normal((M // 2, N)) / np.arange(1, N + 1) ** 2
    with mock.patch.object(one_pass, "_leading", wraps=one_pass._leading) as leading:
        solve(np.vstack([half, half]))
    sample = leading.call_args.args[0]
    assert len(np.unique(sample, axis=0)) == len(sample)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize(("center", "scale"), [(False, False), (True, False), (False, True), (True, True)])
def test_one_pass_meets_eps(dtype, center, scale):
    A = uneven(dtype)
    if scale and not center:
        A[:, 4] = A[:, 5]  # a constant column has no spread to divide by
    result, framed = solve(A, center=center, scale=scale), standardised(A, center, scale)
    assert (result.passes, result.converged, result.Y.dtype) == (1, True, A.dtype)
    assert result.history == ((1, result.error_estimate),)
    assert true_excess(framed, result) <= result.error_estimate <= 0.01
    np.testing.assert_allclose(result.singular_values, singular_values(framed)[:K], rtol=3e-3)
    Y = result.Y.compute()
    np.testing.assert_allclose(Y.conj().T @ Y / result.singular_values**2, np.eye(K), atol=2e-2)
    if center:
        assert np.abs(Y.mean(axis=0)).max() < 1e-5 * Y.std()


@given(
    st.integers(0, 99),
    st.sampled_from([1, 2, 300]),
    st.floats(0.5, 30),
    st.sampled_from([1, 2, 4, np.inf]),
    st.sampled_from([0.3, 0.01]),
    st.booleans(),
)
@settings(max_examples=40)
def test_what_the_sample_cannot_see_is_not_missed(seed, rows, size, p, eps, center):
    random, A = np.random.default_rng(seed), with_spectrum(np.arange(1, N + 1) ** -1.5, M, seed)
    u, v = random.standard_normal(rows), random.standard_normal(N)
    A[-rows:] += size * K**-1.5 * np.outer(u / np.linalg.norm(u), v / np.linalg.norm(v))
    result = solve(A, always=True, p=p, eps=eps, seed=seed, center=center)
    assert true_excess(standardised(A, center), result) <= result.error_estimate + 1e-12
    assert result.error_estimate <= eps


def test_awkward_single_precision_input_is_not_misjudged():
    """Dominant means, steps, unlike scales and a faint sample, in any mixture."""
    i, accepted = np.arange(1, 71), 0
    spectra = i**-2.0, 0.8**i, (i <= K) + 1e-3, (i <= K + 2) / i, np.where(i == 1, 1e3, 1 / i)
    for seed in range(150):
        random, A = np.random.default_rng(seed), with_spectrum(spectra[seed % 5], 1200, seed)
        spread, (uneven_columns, offset, step, faint, center, scale) = A.std(), random.random(6) < 0.4
        A *= 10 ** (uneven_columns * random.uniform(-2, 2, 70))
        A += offset * spread * 10 ** random.uniform(-1, 3) * random.standard_normal(70)
        A[600:] += step * spread * 10 ** random.uniform(-2, 2) * random.standard_normal(70)
        A[:300] *= 10 ** (faint * random.uniform(-4, 0))
        A, options = A.astype("f4"), {"center": center, "scale": scale, "p": random.choice([1, 2, 3.5])}
        with warnings.catch_warnings(action="ignore", category=ds.ConvergenceWarning):
            result = solve(A, always=True, eps=0.3, seed=seed, max_passes=2, **options)
        if result.passes == 1:
            accepted += 1
            assert true_excess(standardised(A, center, scale), result) <= result.error_estimate, seed
    assert accepted > 50


def misleading():
    A = power_law(M, N)
    yield "other directions later", np.vstack([A[:SAMPLE], power_law(M - SAMPLE, N, 1)]), {}
    yield "a flat spectrum", with_spectrum(np.ones(N), M), {"p": 2, "eps": 1e-3}
    for name, first, later in ("zero", 0, 1), ("tiny", 1e-25, 1e25), ("subnormal", 1e-40, 1):
        yield f"{name} rows first", np.vstack([first * A[:SAMPLE], later * A[SAMPLE:]]).astype("f4"), {}
    yield "constant rows first", np.vstack([np.tile(A[0], (SAMPLE, 1)), A[SAMPLE:]]), {"center": True}
    quiet = A.copy()
    quiet[:SAMPLE, 3] *= 1e-30
    yield "a column that is quiet at first", quiet, {"scale": True}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("A", "options"), [pytest.param(*case[1:], id=case[0]) for case in misleading()])
def test_a_failed_guess_leaves_the_result_as_without_one(A, options):
    result, plain = solve(A, always=True, **options), unsampled(A, **options)
    assert result.passes == plain.passes >= 2
    assert_same_factors(result, plain, 0)


def test_a_guess_that_lost_digits_is_dropped(monkeypatch):
    """The first row hides that the columns are far from zero, so the first pass subtracts nothing."""
    A = power_law(20_000, N, dtype="f4") * 100 + 1
    A[0] = -6
    assert solve(A, always=True, center=True).passes == 2
    monkeypatch.setattr(one_pass, "_MOST_ROUNDING", np.inf)
    assert solve(A, always=True, center=True).passes == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_dominant_direction_that_the_sample_missed_costs_no_digits(seed):
    """Every guessed column then holds some of it, and the smaller directions come from their differences."""
    random, A = np.random.default_rng(seed), with_spectrum(np.where(np.arange(N) < 4, 1, 1e-3), M, seed)
    A[M // 2 :] += 0.3 * random.standard_normal(N)
    A = A.astype("f4")
    result = solve(A, 3, always=True, p=3.5, eps=1e-3)
    assert true_excess(A, result) <= result.error_estimate


@pytest.mark.parametrize("seed", range(4))
def test_misjudged_scales_beside_a_dominant_mean_cost_no_digits(seed):
    random, A = np.random.default_rng(seed), with_spectrum(np.where(np.arange(70) < 10, 1, 0), M, seed)
    A[M // 2 :] += 0.3 * A.std() * random.standard_normal(70)
    A = (A + 3e3 * A.std() * random.standard_normal(70)).astype("f4")
    with warnings.catch_warnings(action="ignore", category=ds.ConvergenceWarning):
        result = solve(A, 8, always=True, scale=True, eps=0.3)
    assert true_excess(standardised(A, False, True), result) <= result.error_estimate


@pytest.mark.parametrize("tau", np.geomspace(1.2e-3, 3e-3, 7))
def test_a_loss_that_levels_off_just_above_the_tail(tau):
    A = with_spectrum(np.where(np.arange(70) < K, 1, 1e-3), M)
    result = solve(A, always=True, loss=ds.Tukey(tau))
    assert result.passes == 1
    assert true_excess(A, result) <= result.error_estimate


def test_a_hopeless_guess_is_not_tried(monkeypatch):
    monkeypatch.setattr(one_pass, "accept", lambda *_: pytest.fail("the product was made"))
    assert solve(with_spectrum(np.ones(N), M)).passes == 2


def test_blocks_are_kept_only_if_another_pass_is_likely(tmp_path, monkeypatch):
    path, kept, reserve = store_dense(tmp_path / "a", power_law(M, N)), [], BlockCache.reserve
    monkeypatch.setattr(BlockCache, "reserve", lambda self, size: kept.append(size) or reserve(self, size))
    assert solve(path).passes == 1
    assert not kept
    assert solve(path, exact_y=True).passes == 2
    assert sum(kept) >= M * N * 8


def test_a_job_with_room_only_for_two_passes_is_not_refused(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(100_000, 2**15), dtype="f8", chunks=(64, 2**15))

    def peak(limit):
        cluster = {"workers": 2, "threads_per_worker": 4, "memory_limit": limit}
        return ds.plan(tmp_path / "a", 10, out=tmp_path / "out", **cluster).worker_memory

    assert peak("900MB") < 0.9 * 900e6 < peak("1100MB")
    with pytest.raises(MemoryError, match="each worker needs"):
        peak("700MB")


def test_one_pass_is_described_as_one():
    result = solve(power_law(M, N))
    assert ", 1 pass, " in repr(result)
    ax = result.plot_convergence(ax=Figure().subplots())
    assert ax.get_title() == "Converged after 1 pass"
    assert [tick for tick in ax.get_xticks() if 0.5 <= tick <= 1.5] == [1]


def test_sparse_rows_are_never_sampled():
    assert solve(sp.csr_array(power_law(M, N))).passes == 2


@pytest.mark.parametrize("rank", [1, K, 20])
def test_low_rank_input(rank):
    A = with_spectrum(np.where(np.arange(N) < rank, 1 / np.arange(1, N + 1), 0), M)
    result = solve(A)
    assert result.passes == 1 or rank <= K  # where all the rest is rounding, so is the decision
    np.testing.assert_allclose(result.singular_values, singular_values(A)[:K], atol=1e-12)
    np.testing.assert_allclose(result.Z.T @ result.Z, np.eye(K), atol=1e-12)
    np.testing.assert_allclose(result.Y.compute(), A @ result.Z, atol=1e-12)


def test_other_ways_to_ask():
    A = power_law(M, N)
    exact = solve(A, exact_y=True)
    assert exact.passes == 2
    np.testing.assert_allclose(exact.Y.compute(), A @ exact.Z, atol=1e-12)
    squares = singular_values(A) ** 2
    chosen = solve(A, None, variance=0.85, max_rank=10)
    assert (chosen.passes, chosen.k) == (1, np.searchsorted(squares.cumsum(), 0.85 * squares.sum()) + 1)
    for result in exact, solve(A, loss=ds.Huber(0.05)), solve(A).truncate(2):
        assert true_excess(A, result) <= result.error_estimate <= 0.01


@pytest.mark.usefixtures("three_runs", "small_tasks")
def test_the_factors_do_not_depend_on_the_input_or_the_cluster(tmp_path, client):
    A, options = uneven(), {"center": True, "scale": True}
    expected = solve(A, **options)
    assert expected.passes == 1
    anndata.AnnData(A).write_h5ad(tmp_path / "a.h5ad")
    inputs = [
        A,
        store_dense(tmp_path / "small", A, (70, 64)),
        store_dense(tmp_path / "tall", A, (M, 10)),
        store_dense(tmp_path / "sharded", A, (100, 50), shards=(300, 150)),
        ds.open_matrix(xr.DataArray(A.T, dims=("x", "time")).chunk(time=700), sample_dim="time"),
        da.from_array(A, (333, 100)),
        ds.open_matrix(xr.DataArray(A.reshape(M, 10, 15), dims=("time", "y", "x")), sample_dim="time"),
        tmp_path / "a.h5ad",
    ]
    for i, matrix in enumerate(inputs):
        result = solve(matrix, client=client, out=tmp_path / f"{i}.zarr" if i % 2 else None, **options)
        assert result.passes == 1
        assert_same_factors(result, expected)


@pytest.mark.usefixtures("three_runs")
def test_runs_are_spread_down_the_rows():
    A = np.vstack([with_spectrum(0.3 ** np.arange(N), M // 3, seed) for seed in range(3)])
    result = solve(A)
    assert result.passes == 1
    assert true_excess(A, result) <= result.error_estimate


@pytest.mark.parametrize("row", [3, M - 1])
def test_a_bad_value_is_named_in_or_out_of_the_sample(row):
    A = power_law(M, N)
    A[row, 7] = np.nan
    with pytest.raises(ValueError, match=f"NaN at row {row}, column 7"):
        solve(A)


def interrupted(run, A, stage, **options):
    def stop(name, done, total):
        if name.startswith(stage):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(A, resume=True, progress=stop, **options)


def test_a_resumed_job_uses_the_stored_guess(tmp_path, monkeypatch):
    A, options, stages = uneven(), {"center": True, "out": tmp_path / "out"}, set()
    expected = solve(A, center=True)
    interrupted(solve, A, "writing", **options)
    monkeypatch.setattr(one_pass, "_SPARE_COLUMNS", 3)  # as another machine might round: the guess differs
    result = solve(A, resume=True, progress=lambda name, *_: stages.add(name), **options)
    assert stages == {"pass 2: multiply", "writing Y"}
    assert_same_factors(result, expected)


def test_a_first_pass_stored_without_a_guess_is_resumed(tmp_path):
    A, stages = power_law(M, N), set()
    interrupted(unsampled, A, "pass 2", out=tmp_path / "out")
    result = solve(A, resume=True, out=tmp_path / "out", progress=lambda name, *_: stages.add(name))
    assert stages == {"pass 2: multiply", "writing Y"}
    assert_same_factors(result, unsampled(A))
