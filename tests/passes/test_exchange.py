"""A wide store that fits in memory is decoded once, and gives the factors that scanning it does."""

import dask.config
import numpy as np
import pytest
from matrices import power_law, store_dense
from oracle import assert_same_factors, standardised, true_excess

import dask_schatten as ds
from dask_schatten._passes import exchange, layout
from dask_schatten._storage import rows

pytestmark = pytest.mark.usefixtures("small_tasks")

M, N = 91, 4201
WIDE, WEIGHTS, KEPT = power_law(N, M).T + 3, np.linspace(1, 2, N), np.arange(N) % 50 > 0
JOB = {"k": 5, "eps": 1e-5, "method": "sketch", "center": True}
# Each as it is opened, and in NumPy.
INPUTS = {
    "plain": (lambda paths: paths[0], lambda A: A[:49]),
    "stack": (lambda paths: paths, lambda A: A),
    "columns": (lambda paths: ds.open_matrix(paths[0], columns=KEPT), lambda A: A[:49] * KEPT),
    "steps": (
        lambda paths: ds.open_matrix(paths).standardize().weight(columns=WEIGHTS).select(rows=slice(3, 80)),
        lambda A: (standardised(A, scale=True) * WEIGHTS)[3:80],
    ),
    "mixing": (
        lambda paths: ds.open_matrix(paths).normalize_rows(),
        lambda A: A / A.sum(axis=1, keepdims=True),
    ),
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(exchange, "_TILE_BYTES", 2**14)
    monkeypatch.setattr(exchange, "_MOST_BANDS", 3)
    monkeypatch.setattr("dask_schatten._methods.transposition._LARGE", 10**9)
    with dask.config.set(num_workers=4):
        yield


def stored(folder, A=WIDE):
    return [store_dense(folder / f"{i}.zarr", part, (7, N)) for i, part in enumerate([A[:49], A[49:]])]


def run(A, **options):
    """The result, and whether the matrix was exchanged."""
    stages = []
    result = ds.low_rank(A, **JOB | options, progress=lambda stage, *_: stages.append(stage))
    return result, "transposing" in stages


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("name", INPUTS)
def test_any_input(name, remote, client, tmp_path, monkeypatch):
    opened, in_numpy = INPUTS[name]
    A = opened(stored(tmp_path))
    result, exchanged = run(A, client=client if remote else None)
    assert exchanged and true_excess(standardised(in_numpy(WIDE)), result) <= JOB["eps"]
    monkeypatch.setattr(layout, "_CACHE_UP_TO", 0)
    scanned, exchanged = run(A)
    assert not exchanged
    assert_same_factors(result, scanned)


@pytest.mark.parametrize("dtype", ["f2", "f4", "i2", "c16"])
@pytest.mark.parametrize("method", ["sketch", "exact"])
def test_any_dtype(dtype, method, tmp_path):
    A = (WIDE * 1000 - 3000).round().astype(dtype) * (1 + 1j if dtype == "c16" else 1)
    result, exchanged = run(stored(tmp_path, A), method=method, eps=1e-3)
    assert exchanged and true_excess(standardised(A), result) <= 1e-3


def test_each_row_is_decoded_once_as_planned(tmp_path, monkeypatch):
    paths, decoded, read_into = stored(tmp_path), [], rows._Chunk.read_into

    def counted(self, out, position):
        decoded.append(out.nbytes)
        read_into(self, out, position)

    monkeypatch.setattr(rows._Chunk, "read_into", counted)
    plan, _ = ds.plan(paths, **JOB), run(paths)
    assert sum(decoded) == pytest.approx(plan.bytes_read, rel=0.1) == WIDE.nbytes


def test_a_bad_entry_is_named_the_right_way_up(tmp_path):
    A = WIDE.copy()
    A[7, 4000] = np.nan
    with pytest.raises(ds.SchattenError, match="NaN at row 7, column 4000"):
        run(stored(tmp_path, A)[0])


@pytest.mark.parametrize("name", ["stack", "steps"])
def test_a_job_resumes_where_memory_is_too_short_for_it(name, tmp_path, monkeypatch):
    def stop(stage, done, total):
        if stage.endswith("multiply"):
            raise KeyboardInterrupt

    A, kept = INPUTS[name][0](stored(tmp_path)), {"out": tmp_path / "out", "resume": True}
    expected, _ = run(A)
    with pytest.raises(KeyboardInterrupt):
        ds.low_rank(A, **JOB, **kept, progress=stop)
    monkeypatch.setattr(layout, "_CACHE_UP_TO", 0)
    assert_same_factors(run(A, **kept)[0], expected)
