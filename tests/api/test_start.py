"""`start=`: earlier components save passes, and never cost accuracy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import counts, power_law, store_dense
from oracle import assert_same_factors, standardised, true_excess

import dask_schatten as ds

pd = pytest.importorskip("pandas")
GROWN = power_law(2200, 400)
OLD = GROWN[:2000]


def run(A, k=10, **options):
    return ds.low_rank(A, k, method="sketch", **options)


def assert_honest(A, result):
    assert result.converged and true_excess(A, result) <= result.error_estimate <= result.eps


@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "scale": True}])
def test_a_tenth_more_rows(options):
    A, judged = GROWN + 5 * bool(options), standardised(GROWN, "center" in options, "scale" in options)
    for eps in 0.01, 1e-5:
        warm = run(A, eps=eps, start=run(A[:2000], eps=eps, **options), **options)
        assert_honest(judged, warm)
        assert warm.passes < run(A, eps=eps, **options).passes


def test_the_exact_method_gives_a_start_and_needs_none():
    assert run(GROWN, start=ds.low_rank(OLD, 10, method="exact")).passes == 1
    assert "start is of no use" in ds.plan(GROWN, 10, method="exact", start=run(OLD)).why


@given(
    kind=st.sampled_from(
        ["noise", "subset", "lower rank", "higher rank", "zeros", "tiny", "huge", "complex"]
    ),
    p=st.sampled_from([1, 2, np.inf]),
    eps=st.sampled_from([0.05, 1e-4]),
    sparse=st.booleans(),
)
def test_any_start_costs_at_most_a_pass(kind, p, eps, sparse):
    A = (counts(900, 200) if sparse else power_law()).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((50, 200))
    earlier, k = {
        "noise": (noise, 6),
        "subset": (A[:100], 6),
        "lower rank": (A, 2),
        "higher rank": (A, 40),
        "zeros": (0 * noise, 6),
        "tiny": (A.astype(float) * 1e-60, 6),
        "huge": (A.astype(float) * 1e45, 6),
        "complex": (noise * 1j, 6),
    }[kind]
    warm = run(A, 6, p=p, eps=eps, start=ds.low_rank(earlier, k))
    assert_honest(A, warm)
    assert warm.passes <= run(A, 6, p=p, eps=eps).passes + 1


@pytest.mark.parametrize("rows", [1, 200])
def test_new_rows_with_a_new_direction_are_found(rows):
    A = GROWN.copy()
    A[-rows:] += np.random.default_rng(1).standard_normal(400) * 0.15 / (400 * rows) ** 0.5
    assert_honest(A, run(A, p=np.inf, start=run(OLD)))


def test_columns_are_matched_by_name(tmp_path):
    names, order = np.array([f"gene {j}" for j in range(400)]), np.random.default_rng(0).permutation(400)
    run(pd.DataFrame(OLD[:, 2:], columns=names[2:]), out=tmp_path / "old")
    grown = ds.open_matrix(pd.DataFrame(GROWN[:, order], columns=names[order]), columns=order != 7)
    warm = run(grown, eps=0.05, start=tmp_path / "old")
    assert warm.passes == 1
    assert_honest(GROWN[:, order] * (order != 7), warm)
    assert_honest(GROWN, run(pd.DataFrame(GROWN).add_prefix("other "), start=tmp_path / "old"))


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("options", [{}, {"eps": 1e-6}, {"confidence": 0.99}, {"exact_y": True}])
def test_on_workers(options, client, tmp_path):
    earlier = run(OLD, client=client)
    warm = run(
        store_dense(tmp_path / "A", GROWN), start=earlier, client=client, out=tmp_path / "out", **options
    )
    assert_honest(GROWN, warm)
    assert_same_factors(warm, run(GROWN, start=earlier, **options))


def test_each_generation_is_judged_by_a_new_sketch():
    from dask_schatten._api.options import Options
    from dask_schatten._sources.opening import open_source

    result, seeds = None, set()
    for _ in range(4):
        seeds.add(Options(k=10, start=result).pose(open_source(GROWN)).seed)
        result = run(GROWN, start=result)
    assert len(seeds) == 4


@pytest.mark.parametrize(
    ("start", "message"),
    [(lambda: OLD, "start is a ndarray"), (lambda: run(OLD[:, :50]), "start has 50 columns, not 400")],
)
def test_a_bad_start(start, message):
    with pytest.raises(ds.SchattenError, match=message):
        run(GROWN, start=start())
