"""The paper's lemmas and theorems, judged by LAPACK."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import power_law, with_spectrum
from oracle import dense, norm, product, singular_values, true_excess

import dask_schatten as ds
from dask_schatten._kernels.embeddings import CountSketch
from dask_schatten._kernels.hashing import generator
from dask_schatten._kernels.leverage import Ridge
from dask_schatten._kernels.samples import Sample
from dask_schatten._methods.paper import leading
from dask_schatten._methods.paper.sizes import Target

pytestmark = pytest.mark.filterwarnings("ignore::dask_schatten.ConvergenceWarning")


def algorithm_1(A, k, **options):
    return ds.low_rank(A, k, method="li-woodruff", **options)


@pytest.fixture
def sketches(monkeypatch):
    """SA, T and W′ of each run."""
    seen, original = [], leading.left_vectors

    def spy(SA, T, *arguments):
        seen.append((SA, T, original(SA, T, *arguments)))
        return seen[-1][2]

    monkeypatch.setattr(leading, "left_vectors", spy)
    return seen


@pytest.fixture(scope="module")
def wide():
    """A sparse matrix with uneven rows, its Gram matrix on the short side, and its singular values."""
    random, m = np.random.default_rng(0), 200

    def sparse(shape, density):
        return sp.random_array(shape, density=density, rng=random, data_sampler=random.standard_normal)

    signal = sparse((m, 2), 0.2) @ sp.diags_array([6.0, 5.0]) @ sparse((2, 1000), 0.05)
    A = sp.csr_array(sp.diags_array(1 + 4 / np.arange(1, m + 1)) @ sparse((m, 1000), 0.01) + signal)
    return A, dense(A @ A.T), singular_values(A)


@pytest.mark.parametrize("eps", [0.1, 0.3])
@pytest.mark.parametrize("p", [1, 1.5, 2, 3, 4])
def test_the_excess_is_within_eps_for_nine_seeds_in_ten(wide, p, eps):
    (A, gram, values), excesses = wide, []
    for seed in range(50):
        result = algorithm_1(A, 2, p=p, eps=eps, seed=seed)
        assert result.sizes["identity"] == []
        AZ = A @ result.Z
        allowance = result.Y.compute(scheduler="sync") - AZ
        error = np.sqrt(np.linalg.eigvalsh(gram - AZ @ AZ.T + allowance @ allowance.T).clip(min=0))
        excesses.append(norm(error, p) / norm(values[2:], p) - 1)
    assert excesses[-1] == pytest.approx(true_excess(A, result), abs=1e-7)
    assert np.sum(np.array(excesses) <= eps) >= 45
    assert norm(values, p) / norm(values[2:], p) - 1 > eps  # finding nothing would not pass


def heavy_rows(m=20_000, n=24):
    """Six directions are each held by one row, and two by a few dozen."""
    random = np.random.default_rng(1)
    A = random.standard_normal((m, n)) * (np.arange(n) >= 8)
    where = random.choice(m, 66, replace=False)
    A[where[:6], np.arange(6)] = [1e5, 1e4, 3e3, 1e3, 700, 500]
    A[where[6:], 6 + np.arange(60) % 2] = 100
    return A @ np.linalg.qr(random.standard_normal((n, n)))[0]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_S_meets_the_two_sided_inequality_where_uniform_sampling_fails(sketches, form):
    A, k, eps = heavy_rows(), 4, 0.3
    eta, G = Target(k, eps, 2, 24).etas[0], A.T @ A
    slack, K = eta * np.sum(singular_values(A)[k:] ** 2), k + eps / eta
    s = math.ceil(K * math.log(K) / eps**2)  # the lemma's size

    def holds(SA):
        sides = (1 + eps) * G - SA.T @ SA, SA.T @ SA - (1 - eps) * G
        return all(np.linalg.eigvalsh(side)[0] >= -slack for side in sides)

    for seed in range(10):
        result = algorithm_1(form(A), k, p=2, eps=eps, seed=seed, sizes={"sample_rows": s})
        SA = sketches[-1][0]
        assert len(np.unique(SA.indices)) == len(SA) == s < len(A) / 30
        assert sp.issparse(SA.rows) == (form is sp.csr_array)
        assert holds(A[SA.indices] * SA.weights[:, None])
        assert not holds(
            A[np.random.default_rng(seed).choice(len(A), s, replace=False)] * (len(A) / s) ** 0.5
        )
        assert result.passes == 3


def test_several_scoring_passes_keep_the_heavy_rows_and_the_scale(sketches):
    A = heavy_rows()
    result = algorithm_1(A, 4, p=2, eps=0.1, sizes={"gathered_rows": 400})
    SA = sketches[-1][0]
    assert (
        result.passes
        == ds.plan(A, 4, p=2, eps=0.1, method="li-woodruff", sizes={"gathered_rows": 400}).passes
    )
    assert result.passes == 5
    assert true_excess(A, result) <= 0.1
    sampled = singular_values(A[SA.indices] * SA.weights[:, None])
    assert norm(sampled[8:], 2) == pytest.approx(norm(singular_values(A)[8:], 2), rel=0.2)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_scores_are_ridge_leverage_scores(dtype):
    C, k = power_law(60, 30, dtype=dtype), 3
    mean = C[:5].sum(axis=0)
    sample = Sample(np.arange(60), np.full(60, 2.0), sp.csr_array(C / 2 + mean), mean)
    ridge = np.sum(singular_values(C)[k:] ** 2) / k
    exact = np.diag(C @ np.linalg.solve(C.conj().T @ C + ridge * np.eye(30), C.conj().T)).real
    np.testing.assert_allclose(Ridge.of(sample, k, np.eye(30)).scores(sample), exact, rtol=1e-9)


def test_T_embeds_a_subspace_of_coordinates():
    T = leading.subspace_embedding(5000, 800, seed=0)
    values = singular_values(T[generator(0, "test").choice(5000, 60, replace=False)])
    assert 0.6 < values.min() <= values.max() < 1.4


@pytest.mark.parametrize("rows", [60, 400], ids=["direct", "lanczos"])
def test_Z_spans_the_rows_of_W_S_A(sketches, rows):
    A = power_law(700, 600)
    result = algorithm_1(A, 3, eps=1e-6, sizes={"sample_rows": rows, "embedding_columns": 450})
    sample, T, _ = sketches[-1]
    SA = A[sample.indices] * sample.weights[:, None]
    Z = np.linalg.qr(SA.T @ np.linalg.svd(SA @ T, full_matrices=False)[0][:, :3])[0]
    np.testing.assert_allclose(result.Z @ result.Z.T, Z @ Z.T, atol=1e-7)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_Y_is_as_close_to_AZ_as_the_lemma_says(wide, p):
    A, k, eps = wide[0], 2, 0.3
    eta = Target(k, eps, p, 200).etas[1]
    sizes = {"regression_columns": math.ceil(3 * k / eta)}
    for seed in range(5):
        result = algorithm_1(A, k, p=p, eps=eps, seed=seed, sizes=sizes)
        AZ = A @ result.Z
        bound = math.sqrt(eta) * np.linalg.norm(dense(A) - AZ @ result.Z.T)
        assert bound / 10 < np.linalg.norm(AZ - result.Y.compute()) <= bound


@pytest.mark.parametrize("method", ["li-woodruff", "sketch"])
def test_the_two_spectra_of_the_introduction(method):
    k = 6
    first = np.concatenate([[1], np.full(2 * k, k**-0.5), np.zeros(100)])
    second = np.concatenate([np.ones(k), 1 / np.arange(1, 108)])
    for values, lenient, strict in ((first, 2, 1), (second, 1, 2)):
        # Keeping only the top direction looks better in one norm than in the other.
        ratios = {p: norm(values[1:], p) / norm(values[k:], p) for p in (1, 2)}
        assert 1.1 < ratios[lenient] < ratios[strict]
        A = with_spectrum(values, 1000)
        for p in (1, 2):
            assert true_excess(A, ds.low_rank(A, k, p=p, eps=0.1, method=method)) <= 0.1


def test_the_etas_follow_both_branches_and_have_a_limit():
    A = sp.csr_array((10**5, 10**4))

    def etas(p):
        sizes = ds.plan(A, 4, p=p, eps=0.5, method="li-woodruff").sizes
        return sizes["eta1"], sizes["eta2"]

    assert etas(1) == pytest.approx((1 / 256, 1 / 16))
    assert etas(2) == pytest.approx((1 / 16, 1 / 4)) == etas(2 - 1e-9)
    assert etas(4) == pytest.approx((0.5**1.5 / 200, 1 / 400))
    assert etas(math.inf) == pytest.approx((0.5e-4, 0.25e-4)) == etas(1e12)


@pytest.mark.parametrize("p", [8, math.inf])
@pytest.mark.parametrize("step", [1.5, 3])
def test_large_p_is_met_while_S_reduces(p, step):
    A = with_spectrum(np.where(np.arange(60) < 3, step, 1.0), 6000)
    result = algorithm_1(A, 3, p=p, eps=0.3)
    assert "S" not in result.sizes["identity"]
    assert true_excess(A, result) <= 0.3


def test_countsketch_is_the_variant_of_the_experiments():
    A = power_law(300, 80)
    result = ds.low_rank(A, 5, method="countsketch")
    assert result.sizes == {"sketch_rows": 25, "identity": ["T", "R"]}
    V = np.linalg.svd(CountSketch(25, 0).matrix(0, 300, A.dtype) @ A)[2][:5]
    np.testing.assert_allclose(product(result), A @ V.T @ V, atol=1e-12)
