"""The cases of benchmarks/jobs.py whose inputs are far larger than their workers, which have 1 GB each."""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import harness
import job_data
import numpy as np
import psutil
import report
import workloads
import zarr
from report import megabytes

import dask_schatten as ds

K, COPIES = 20, 50


def _distinct_columns(width):
    return np.hstack(list(job_data.field_blocks(20, width // COPIES // 20)))


def _orders(width):
    """The wide field is 50 copies of the distinct columns. Each is shuffled, or Zstd would find the repeats."""
    random = np.random.default_rng(0)
    return [random.permutation(width // COPIES) for _ in range(COPIES)]


def _write_wide(path, width):
    distinct, order = _distinct_columns(width), np.concatenate(_orders(width))
    quick = zarr.codecs.ZstdCodec(level=1)  # the same size as the default level, in a fifth of the time
    array = zarr.create_array(
        path, shape=(1200, width), chunks=(24, width), dtype=np.float32, compressors=quick
    )

    def write(first):
        array[first : first + 24] = distinct[first : first + 24].take(order, axis=1)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(0, 1200, 24)))


def _judged(Y, Z, variances):
    """The worst error of a variance, and the excess at p = 2, in double precision."""
    A = _distinct_columns(len(Z)).astype(float)
    A -= A.mean(axis=0)
    squares = COPIES * np.linalg.eigvalsh(A @ A.T)[::-1]
    Y, folded, overlap = Y.astype(float), np.zeros((A.shape[1], K)), 0
    for order, part in zip(_orders(len(Z)), np.split(Z, COPIES), strict=True):
        part = part.astype(float)
        folded[order] += part
        overlap += part.T @ part
    error = squares.sum() - 2 * np.sum((A @ folded) * Y) + np.sum((Y.T @ Y) * overlap)
    return np.abs(variances * 1199 / squares[:K] - 1).max(), np.sqrt(error / squares[K:].sum()) - 1


def _by_low_rank(path):
    result = ds.low_rank(path, K, p=2, eps=1e-4, center=True)
    return result.Y.compute(), result.Z, result.singular_values.astype(float) ** 2 / 1199, result.passes


def _by_estimator(model, path):
    scores = np.asarray(model.fit_transform(path))
    return scores, model.components_.T, model.explained_variance_, model.n_passes_


def _wide_run(path, estimator):
    job = partial(_by_estimator, ds.SchattenPCA(K)) if estimator else _by_low_rank
    with harness.cluster("1GB") as client:
        job(np.random.default_rng(0).standard_normal((100, 5000), np.float32))  # the imports
        idle = psutil.Process().memory_info().rss
        with harness.watched(client) as seen:
            seconds, (Y, Z, variances, passes) = harness.timed(partial(job, path))
    return [
        f"{'`SchattenPCA`' if estimator else '`low_rank`'}, {len(Z):,} columns",
        f"{seconds:.0f}",
        passes,
        megabytes(seen["worker"]),
        f"{megabytes(seen['driver'])} ({megabytes(idle)})",
        megabytes(Z.nbytes),
        "**some**" if seen["restarted"] else "none",
        *(f"{error:.0e}" for error in _judged(Y, Z, variances)),
    ]


def wide(given):
    width = given.width
    if width <= 0 or width % (20 * COPIES):
        raise SystemExit(f"--width is {width}; give a positive multiple of {20 * COPIES}")
    path = workloads.once(given.folder, f"wide-{width}", partial(_write_wide, width=width))
    header = ["Job", "Seconds", "Passes", "Peak on a worker, MB", "Peak on the driver (and before), MB"]
    header += ["Z, MB", "Restarts", "Worst variance error", "True excess"]
    try:
        row = harness.in_new_driver(_wide_run, path, given.estimator)
    finally:
        if not given.keep:
            shutil.rmtree(path)
    report.publish_rows("performance.md", "wide", header, [row], given.write)


def _tenfold_run(copies, exact, rounds):
    rows, found = [], []
    for count in 1, 10:
        with harness.cluster("1GB") as client, tempfile.TemporaryDirectory(dir=copies[0].parent) as scratch:

            def job(files):
                options = {"eps": 1e-4, "out": f"{scratch}/out.zarr", "overwrite": True}
                return ds.low_rank(job_data.prepared(files), 50, p=2, center=True, **options)

            cells = job(copies[:1]).shape[0]
            with harness.watched(client) as seen:
                laps = [harness.timed(partial(job, copies[:count])) for _ in range(rounds)]
            assert not seen["restarted"]
            variances = laps[0][1].singular_values.astype(float) ** 2 / (count * (cells - 1))
        found.append([np.median([seconds for seconds, _ in laps]), seen["worker"], seen["driver"]])
        rows.append([f"{count * cells:,}", f"{found[-1][0]:.1f}", *map(megabytes, found[-1][1:])])
        assert np.abs(variances / exact[:50] - 1).max() < 1e-3, rows
    rows.append(["Ratio", *(f"{ratio:.2f}" for ratio in np.divide(found[1], found[0]))])
    return report.table(["Cells", "Seconds", "Peak on a worker, MB", "Peak on the driver, MB"], rows)


def tenfold(given):
    path, exact = job_data.cells(given.folder, given.variant)
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        copies = [Path(shutil.copy(path, f"{scratch}/{i}.h5ad")) for i in range(10)]
        text = harness.in_new_driver(_tenfold_run, copies, exact, given.rounds or 3)
    report.publish("performance.md", "tenfold", text, given.write)
