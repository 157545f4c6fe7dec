"""`confidence=`: the proof that rides in a job's own passes, judged by LAPACK."""

import json
import pickle

import numpy as np
import pytest
import zoo
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense, with_spectrum
from oracle import assert_same_factors, standardised, true_excess

import dask_schatten as ds
from dask_schatten._cli import main
from dask_schatten._methods import METHODS, proof, sketch
from dask_schatten._methods.bounds.lanczos import Lanczos, gaussian

JOB = {"method": "sketch", "confidence": 0.999}
FLAT = np.random.default_rng(0).standard_normal((500, 260))


def assert_proved(A, result):
    found = result.certificate
    assert result.converged and (found.p, found.k, found.passes) == (result.p, result.k, result.passes)
    assert found.lower - 1e-12 <= 1 + true_excess(A, result) <= found.upper <= 1 + result.eps


@given(
    kind=st.sampled_from(["steep", "flat", "sparse", "wide", "complex", "single"]),
    p=st.sampled_from([1, 1.5, 2, 3, np.inf]),
    eps=st.sampled_from([0.1, 0.01, 1e-4]),
    k=st.integers(1, 15),
    method=st.sampled_from(["sketch", "sketch", "exact"]),
    center=st.booleans(),
    exact_y=st.booleans(),
)
def test_any_request(kind, p, eps, k, method, center, exact_y):
    A = {
        "steep": power_law,
        "flat": lambda: FLAT,
        "sparse": lambda: counts(600, 200),
        "wide": lambda: power_law(4100, 70).T,
        "complex": lambda: power_law(400, 120, dtype=np.complex128),
        "single": lambda: power_law(dtype=np.float32) + 2,
    }[kind]()
    result = ds.low_rank(A, k, p=p, eps=eps, method=method, center=center, exact_y=exact_y, confidence=0.999)
    assert_proved(standardised(A, center), result)
    assert result.certificate.exact or method != "exact"
    assert (
        result.Z.dtype == A.dtype or not center
    )  # beside a large mean, rounding the factors can spoil the proof


@pytest.mark.parametrize("name", ["KOS", "pbmc68k", "illc1850"])
def test_the_passes_on_public_matrices(name, public_data, monkeypatch):
    monkeypatch.setenv("DASK_SCHATTEN_DATA", str(public_data))
    A = zoo.MATRICES[name]()
    for p, most in (1, 10), (2, 10), (np.inf, 20):
        result = ds.low_rank(A, 10, p=p, **JOB)
        assert result.passes <= most and result.certificate.upper <= 1.01


@pytest.mark.filterwarnings("ignore::dask_schatten.ConvergenceWarning")
@pytest.mark.parametrize("confidence", [0.02, 0.6])
def test_failures_at_a_low_confidence_are_counted(confidence, monkeypatch):
    """The sketch is made to miss the one large direction. The bound on it is then sharp, and so can fail."""
    A, leading = np.diag(np.append(1.0, np.full(59, 0.01))), sketch.leading_triplets
    monkeypatch.setattr(sketch, "leading_triplets", lambda X, l: leading(X * (np.arange(60) > 0)[:, None], l))
    job = {"p": np.inf, "method": "sketch", "confidence": confidence, "max_passes": 2}
    runs = [ds.low_rank(A, 1, seed=seed, **job) for seed in range(120)]
    failed = np.mean([1 + true_excess(A, run) > run.certificate.upper for run in runs])
    assert (
        (1 - confidence) / 10 < failed < (1 - confidence) / 2
    )  # the first wave has under a quarter of the risk


def test_the_floor_on_a_trace_fails_no_more_often_than_its_risk():
    random, values, above = np.random.default_rng(0), np.append(np.ones(30), np.zeros(70)), []
    for _ in range(400):
        run = Lanczos(gaussian(random, (100, 8), np.dtype(float)))
        for _ in range(2):
            run.absorb(values[:, None] * run.pending)
        above.append(run.trace_floor(0.5, 1.0, 0.9, 1e-14) / 30)
    assert 0 < np.mean(np.array(above) > 1) <= 0.9 and np.median(above) > 0.9


def test_restarts_keep_the_proof():
    result = ds.low_rank(FLAT, 4, p=np.inf, sizes={"block": 16, "basis": 48}, max_passes=80, **JOB)
    assert result.passes > 6 and not result.certificate.exact
    assert_proved(FLAT, result)


def test_max_passes_gives_the_bound_so_far():
    with pytest.warns(ds.ConvergenceWarning, match="proved excess .* max_passes=3 was reached"):
        result = ds.low_rank(FLAT, 5, p=2, eps=0.02, max_passes=3, **JOB)
    assert not result.converged and result.passes == 3
    assert max(1.02, 1 + true_excess(FLAT, result)) < result.certificate.upper < np.inf


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    assert_proved(A := power_law(), ds.low_rank(A, 4, eps=0.5, method=method, confidence=0.99))


@pytest.mark.parametrize("method", ["sketch", "exact"])
def test_an_optimum_too_small_for_squares_goes_on_to_certify(method):
    options = {"method": method, "confidence": 0.999}
    assert ds.low_rank(with_spectrum(np.arange(80) < 3, 300), 3, **options).certificate.at_rounding
    A = with_spectrum(np.where(np.arange(80) < 3, 1, 1e-7), 300)
    result = ds.low_rank(A, 3, **options)
    assert result.converged and 1 + true_excess(A, result) <= result.certificate.upper <= 1.01


@pytest.mark.usefixtures("small_tasks")
def test_on_workers_and_stored(client, tmp_path):
    A = power_law()
    path = store_dense(tmp_path / "A", A)
    result = ds.low_rank(path, 5, p=np.inf, client=client, out=tmp_path / "out", **JOB)
    assert_proved(A, result)
    assert_same_factors(result, ds.low_rank(A, 5, p=np.inf, **JOB))
    assert ds.open_result(tmp_path / "out").certificate == result.certificate
    assert "error / optimum" in result._repr_html_() and result.truncate(2).certificate is None
    assert ds.low_rank(A, 5).certificate is None


def test_the_estimators_the_plan_and_the_command(tmp_path):
    A = power_law()
    model = pickle.loads(pickle.dumps(ds.SchattenPCA(3, confidence=0.99).fit(A)))
    assert model.certificate_.upper <= 1 + model.eps and ds.SchattenSVD(3).fit(A).certificate_ is None
    assert ds.plan(A, 3, **JOB).passes > ds.plan(A, 3, method="sketch").passes
    path, out = store_dense(tmp_path / "A", A), str(tmp_path / "out")
    ds.low_rank(A, 2, out=tmp_path / "earlier")
    flags = ["-k", "3", "--confidence", "0.99", "--start", str(tmp_path / "earlier"), "--method", "sketch"]
    done = CliRunner().invoke(main, ["approximate", path, out, *flags, "--workers", "1", "--json"])
    assert json.loads(done.stdout)["certificate"]["confidence"] == 0.99
    assert CliRunner().invoke(main, ["plan", path, *flags]).exit_code == 0


def test_the_waves_of_probes_share_the_risk(monkeypatch):
    risks, ceiling = set(), Lanczos.ceiling
    monkeypatch.setattr(
        Lanczos, "ceiling", lambda self, risk, noise: risks.add(risk) or ceiling(self, risk, noise)
    )
    ds.low_rank(FLAT, 4, p=np.inf, **JOB)
    assert len(risks) > proof._WAVES and 2 * sum(risks) < 1 - JOB["confidence"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"confidence": 1}, "confidence is 1"), ({"confidence": 0.9, "loss": ds.L1L2()}, "not a loss")],
)
def test_bad_requests(options, message):
    with pytest.raises(ds.SchattenError, match=message):
        ds.low_rank(FLAT, 2, **options)
