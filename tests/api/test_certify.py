import gzip
import json
import math
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense, store_sparse, with_spectrum
from oracle import dense, norm, singular_values, standardised, true_excess

import dask_schatten as ds
from dask_schatten._cli import main

ORDERS = [1, 2, 4, math.inf]
both_routes = pytest.mark.parametrize("exact", [True, False])
i = np.arange(1, 201)
SPECTRA = {
    "power law": i**-0.5,
    "geometric": 0.9**i,
    "flat": np.linspace(1, 0.7, 200),
    "low step": np.where(i <= 5, 1.3, 1),
    "weak k-th value": np.concatenate([[1000, 300, 100, 50, 1.05], np.ones(195)]),
    "repeated": np.repeat(0.7 ** np.arange(50), 4) + 0.02,
}


def ratio(A, Y, Z, p):
    A, Y, Z = dense(A), dense(Y), dense(Z)
    return norm(singular_values(A - Y @ Z.conj().T), p) / norm(singular_values(A)[Z.shape[1] :], p)


def assert_holds(found, truth, within=0.1):
    assert found.lower * (1 - 1e-10) <= truth <= found.upper * (1 + 1e-10)
    assert found.upper - found.lower <= (1e-3 if found.exact else within) * max(truth, 1)
    if found.exact:
        assert found.upper - found.lower <= max(1e-6, 1e-3 * (truth - 1))


def rough_factors(A, k, seed=0):
    """One step of a randomised range finder, with the scale shared unevenly and Z far from orthonormal."""
    random, A = np.random.default_rng(seed), dense(A)
    Q = np.linalg.qr(A @ (A.conj().T @ random.standard_normal((len(A), k))))[0]
    mix = (np.eye(k) + 0.3 * np.triu(random.random((k, k)))) * np.geomspace(1e-9, 1e9, k)
    return Q @ np.linalg.inv(mix).T, A.conj().T @ Q @ mix


@pytest.mark.parametrize("name", SPECTRA)
def test_our_results_are_bracketed_tightly(name):
    A = with_spectrum(SPECTRA[name], 300)
    for seed, p in enumerate(ORDERS):
        result = ds.low_rank(A, 5, p=p, method="sketch", seed=seed)
        truth = 1 + true_excess(A, result)
        for exact in None, False:
            found = ds.certify(A, result, exact=exact, seed=seed)
            assert (found.p, found.k, found.exact) == (p, 5, exact is None)
            assert_holds(found, truth, within=0.05)


@pytest.mark.parametrize("p", [*ORDERS, 5000])
def test_bad_factors_are_shown_to_be_bad(p):
    A = power_law(300, 200)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    factors = U[:, 1:6], s[1:6], Vh[1:6]  # without the first component
    truth, found = ratio(A, U[:, 1:6] * s[1:6], Vh[1:6].T, p), ds.certify(A, factors, p=p, exact=False)
    assert_holds(found, truth)
    assert found.lower - 1 > 0.7 * (truth - 1) > 0.1


@settings(max_examples=40)
@given(
    m=st.integers(2, 70),
    n=st.integers(2, 70),
    seed=st.integers(0, 99),
    p=st.sampled_from([1, 1.3, 2, 3, 60, math.inf]),
    kinds=st.sampled_from(["ff", "dd", "dD", "Dd", "FF", "DD"]),
    sparse=st.booleans(),
    exact=st.booleans(),
    center=st.booleans(),
    scale=st.booleans(),
)
def test_any_shape_dtype_and_frame(m, n, seed, p, kinds, sparse, exact, center, scale):
    random, k = np.random.default_rng(seed), 1 + seed % max(1, min(m, n, 8) - 2)

    def draw(shape, kind):
        X = random.standard_normal(shape)
        return (X + 1j * random.standard_normal(shape) if kind.isupper() else X).astype(kind)

    center = center and m > 2
    A = draw((m, n), kinds[0]) + np.where(np.arange(n) % 3, 1, 300).astype(kinds[0])
    framed = standardised(A, center, scale)
    Y, Z = rough_factors(framed, k, seed)
    Z = Z + np.abs(Z).max(axis=0) * draw((n, k), kinds[1]) / 30
    A = sp.csr_array(A) if sparse else A
    found = ds.certify(A, (Y, Z), p=p, exact=exact, center=center, scale=scale, seed=seed)
    assert_holds(found, ratio(framed, Y, Z, p), within=0.5)


@both_routes
@pytest.mark.parametrize("shape", [(300, 120), (120, 300)])
def test_a_result_brings_its_centring_and_scaling(shape, exact):
    A = (dense(counts(*shape)) + 10_000 * (np.arange(shape[1]) % 2)).astype(np.float32)
    for stored in A, sp.csr_array(A):
        result = ds.low_rank(stored, 4, center=True, scale=True, method="sketch")
        truth = 1 + true_excess(standardised(A, scale=True), result)
        assert_holds(ds.certify(stored, result, exact=exact), truth)


def test_an_optimum_that_a_gram_matrix_loses():
    A = with_spectrum(np.maximum(10.0 ** -np.arange(60), 1e-12), 200)
    result = ds.low_rank(A, 8)
    Y, Z = result.Y.compute() + 1e-9, result.Z
    truth, found = ratio(A, Y, Z, 1), ds.certify(A, (Y, Z))
    assert 2 < found.lower <= truth <= found.upper < 1.01 * found.lower
    found = ds.certify(A, (Y, Z), exact=False)
    assert (found.lower, found.upper, found.at_rounding) == (1, math.inf, False)


@both_routes
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rank_of_at_most_k(dtype, exact):
    A = with_spectrum(np.append([3, 2, 1], np.zeros(97)), 150, dtype=dtype)
    result = ds.low_rank(A, 5)
    found = ds.certify(A, result, exact=exact)
    assert (found.lower, found.upper, found.at_rounding) == (1, 1, True)
    spoilt = ds.certify(A, (result.Y * 1.01, result.Z), exact=exact, p=2)
    assert spoilt.lower > 100
    assert not spoilt.at_rounding


@both_routes
def test_zeros_and_full_rank(exact):
    A, zeros = power_law(30, 6), (np.zeros((30, 2)), np.zeros((6, 2)))
    assert ds.certify(0 * A, zeros, exact=exact).at_rounding
    assert ds.certify(0 * A, (A[:, :2], A[:6, :2]), exact=exact).lower > 1000
    assert_holds(ds.certify(A, zeros, exact=exact), ratio(A, *zeros, 1))
    assert ds.certify(A, (A, np.eye(6)), exact=exact).at_rounding
    assert ds.certify(A, (A / 2, np.eye(6)), exact=exact).lower == math.inf


@both_routes
@pytest.mark.parametrize("size", [1e-130, 1e130])
def test_the_scale_of_the_matrix_does_not_matter(size, exact):
    A = power_law(120, 80)
    Y, Z = rough_factors(A, 3)
    assert_holds(ds.certify(A * size, (Y, Z * size), exact=exact, p=7), ratio(A, Y, Z, 7))


def test_fewer_passes_only_loosen_the_bounds():
    A = with_spectrum(SPECTRA["flat"], 300)
    factors = rough_factors(A, 5)
    few, many = (ds.certify(A, factors, p=math.inf, exact=False, max_passes=most) for most in (3, 30))
    assert few.passes == 3 < many.passes <= 30
    assert_holds(few, ratio(A, *factors, math.inf), within=math.inf)
    assert many.upper < few.upper


def test_two_long_sides_form_nothing_square():
    n = 20_000
    values = np.append([9, 8, 7], np.linspace(1, 0, n - 3))
    A, Z = sp.diags_array(values).tocsr(), np.eye(n, 3)
    ds.certify(A[:50, :50], (Z[:50], Z[:50]), exact=False)  # compiling is not what is measured
    tracemalloc.start()
    try:
        found = ds.certify(A, (Z * [9, 8, 4], Z), p=math.inf)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not found.exact
    assert_holds(found, 3)
    assert peak < n * n * 8 / 30
    with (
        dask.config.set({"schatten.memory-limit": "4GB"}),
        pytest.raises(MemoryError, match="needs about.*exact"),
    ):
        ds.certify(A, (Z, Z), exact=True)


@both_routes
def test_on_workers_from_any_mix_of_sources(client, small_tasks, tmp_path, exact):
    A = counts(500, 80)
    result = ds.low_rank(A, 4, method="countsketch", eps=1, client=client)
    Y, Z = client.compute(result.Y).result(), result.Z
    truth, local = ratio(A, Y, Z, 1), ds.certify(A, (Y, Z), exact=exact)
    stored = store_sparse(tmp_path / "A.zarr", A)
    ds.low_rank(A, 4, method="countsketch", eps=1, out=tmp_path / "result.zarr")
    for matrix, factors in [
        (A, result),
        (stored, tmp_path / "result.zarr"),
        (
            da.from_array(dense(A), (170, 60)),
            (store_dense(tmp_path / "Y.zarr", Y, (111, 3)), da.from_array(Z)),
        ),
        (stored, (Y, Z)),
    ]:
        # A result that the workers hold brings its client.
        found = ds.certify(matrix, factors, exact=exact, client=None if factors is result else client)
        assert_holds(found, truth)
        assert found.upper == pytest.approx(local.upper, rel=1e-6)
    wide = store_sparse(tmp_path / "wide.zarr", A.T.tocsr())
    assert_holds(ds.certify(wide, (da.from_array(Z, 30), Y), exact=exact, client=client), truth)


@both_routes
def test_y_is_computed_only_on_the_workers_and_in_pieces(client, small_tasks, exact):
    A = power_law(800, 60)
    Y, Z = rough_factors(A, 3)

    def on_a_worker(block):
        from distributed import get_worker

        assert get_worker().address
        return block

    class Guarded(da.Array):
        def __dask_postcompute__(self):
            return lambda *_: 1 / 0, ()  # gathering Y fails

    lazy = da.from_array(Y, (90, 2)).map_blocks(on_a_worker, meta=Y[:0])
    guarded = Guarded(lazy.dask, lazy.name, lazy.chunks, meta=Y[:0])
    with pytest.raises(ZeroDivisionError):
        guarded.compute(scheduler=client)
    assert_holds(ds.certify(A, (guarded, Z), exact=exact, client=client), ratio(A, Y, Z, 1))


def holed(X):
    X = X.copy()
    X[7, 1] = np.nan
    return X


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda A, Y, Z: (A, (Y, Z.T)), r"shapes \(40, 3\), \(3, 20\) but the matrix is 40 × 20"),
        (lambda A, Y, Z: (A, (Y[1:], Z)), "m × k and n × k"),
        (lambda A, Y, Z: (A, np.linalg.svd(A)), "with k at most 20"),
        (lambda A, Y, Z: (A[1:], ds.low_rank(A, 2)), "the matrix that the result was made from"),
        (lambda A, Y, Z: (A, Y), "cannot read factors from this ndarray"),
        (lambda A, Y, Z: (A, (Y[:, 0], Z)), "Y: .* not 2-D"),
        (lambda A, Y, Z: (A, (Y, None)), "cannot read numbers from Z"),
        (lambda A, Y, Z: (A, (holed(Y), Z)), "left factor has NaN at row 7, column 1"),
        (lambda A, Y, Z: (A, (Y, holed(Z))), r"Z is not finite at \(7, 1\)"),
        (lambda A, Y, Z: (holed(A), (Y, Z)), "matrix has NaN at row 7, column 1"),
        (lambda A, Y, Z: (holed(A.T), (Z, Y)), "matrix has NaN at row 7, column 1"),
        (lambda A, Y, Z: (A, ("absent.npy", Z)), "does not exist"),
    ],
)
@both_routes
def test_bad_input(change, message, exact):
    A = power_law(40, 20)
    with pytest.raises(ds.SchattenError, match=message):
        ds.certify(*change(A, *rough_factors(A, 3)), exact=exact)


@pytest.mark.parametrize(
    "option",
    [{"p": 0.5}, {"confidence": 1}, {"exact": "no"}, {"max_passes": 2}, {"seed": -1}, {"center": True}],
)
def test_bad_options(option):
    A = power_law(40, 20)
    with pytest.raises(ds.SchattenError, match=next(iter(option))):
        ds.certify(A, ds.low_rank(A, 2), **option)


def test_printed_bounds_are_rounded_outwards():
    facts = {"p": 1, "k": 2, "confidence": 0.9, "exact": False, "at_rounding": False, "passes": 3}
    assert "1.0000001 to 1.0000003 " in repr(ds.Certificate(lower=1.00000019, upper=1.00000021, **facts))
    assert "1 to inf " in repr(ds.Certificate(lower=1.0, upper=math.inf, **facts))


def test_the_command(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = power_law(200, 80)
    result = ds.low_rank(store_dense("A.zarr", A), 3, p=2, out="result.zarr")
    u, s, vh = np.linalg.svd(A, full_matrices=False)
    store_dense("u.zarr", u[:, 1:4])
    zarr.create_array("s.zarr", data=s[1:4])
    np.save("vh.npy", vh[1:4])
    np.save("A.npy", A)
    np.save("objects.npy", np.array([{}]), allow_pickle=True)

    def run(*arguments):
        return CliRunner().invoke(main, ["certify", *arguments, "--scheduler", client.scheduler.address])

    found = json.loads(run("A.zarr", "result.zarr", "--json").stdout)
    assert (found.pop("kind"), found["p"], found["exact"]) == ("certificate", 2, True)
    assert_holds(ds.Certificate(**found), 1 + true_excess(A, result))
    found = json.loads(run("A.npy", "u.zarr", "s.zarr", "vh.npy", "-p", "inf", "--no-exact", "--json").stdout)
    assert (found["p"], found["lower"], found["upper"]) == ("inf", pytest.approx(4), pytest.approx(4))
    assert "error / optimum     1" in run("A.zarr", "result.zarr").stdout
    for arguments, code, message in [
        (["A.zarr", "A.zarr"], 1, "not a dask-schatten result"),
        (["A.zarr", "u.zarr", "vh.npy"], 1, "shapes"),
        (["A.zarr", "u.zarr", "objects.npy"], 1, "not a whole .npy file of numbers"),
        (["A.zarr", "a", "b", "c", "d"], 2, "4 paths"),
    ]:
        failed = run(*arguments)
        assert (failed.exit_code, len(failed.stderr.splitlines())) == (code, 1)
        assert message in failed.stderr


def test_kos_is_certified_within_five_percent(public_data):
    with gzip.open(public_data / "bagofwords/docword.kos.txt.gz", "rt") as file:
        rows, columns, values = np.loadtxt(file, dtype=np.int64, skiprows=3).T
    A = sp.csr_array((values.astype(float), (rows - 1, columns - 1)))
    for p in 1, 2, math.inf:
        found = ds.certify(A, ds.low_rank(A, 10, p=p), exact=False)
        assert found.upper <= 1.05
